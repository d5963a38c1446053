"""An atlas of fsaverage reaches an own cortex through its spherical registration."""

import mne
import numpy as np

from mne_peb import Atlas
from mne_peb._forward.parcellation import read_parcellation
from mne_peb._forward.template import N_FINE, write_surfaces


def test_labels_follow_the_sphere_and_not_the_vertices_numbers(tmp_path):
    write_surfaces(folder := tmp_path / "own")
    order = np.random.default_rng(0).permutation(N_FINE)
    for hemi in "lh", "rh":
        for name in "white", "sphere", "sphere.reg":
            points, triangles = mne.read_surface(path := folder / f"surf/{hemi}.{name}")
            mne.write_surface(
                path, points[order], np.argsort(order)[triangles], overwrite=True
            )
    src = mne.setup_source_space("own", "ico3", subjects_dir=tmp_path, add_dist=False)
    label = mne.Label(
        np.arange(0, N_FINE, 3), hemi="lh", name="third", subject="fsaverage"
    )
    atlas = Atlas(src, **read_parcellation([label], Atlas(src), folder))
    expected = np.flatnonzero(order[src[0]["vertno"]] % 3 == 0)
    np.testing.assert_array_equal(atlas.regions["third"], expected)
