import shutil

import mne
import numpy as np
import pytest

from mne_peb import FsaverageMorph
from tests.helpers import assert_close, write_coarse_subject


@pytest.fixture(scope="module")
def surf(tmp_path_factory):
    folder = tmp_path_factory.mktemp("subjects")
    return folder / write_coarse_subject(folder) / "surf"


def keeping(src, rule):
    src = src.copy()
    for space in src:
        space["vertno"] = space["vertno"][rule(space["rr"][space["vertno"]])]
    return src


def estimate(src):
    vertices = [space["vertno"] for space in src]
    values = np.random.default_rng(0).uniform(1, 2, (sum(map(len, vertices)), 2))
    return mne.SourceEstimate(values, vertices, 0, 1, "fsaverage5")


def test_small_holes_are_filled_as_in_mne(template, surf, tmp_path):
    src = keeping(template.src, lambda points: np.arange(len(points)) % 7 > 0)
    subject = write_coarse_subject(tmp_path)
    stc = estimate(src)
    morph = mne.compute_source_morph(stc, subject, subject, tmp_path, spacing=None)
    assert_close(FsaverageMorph(src, surf).apply(stc).data, morph.apply(stc).data)


def test_zero_beyond_a_label(template, surf):
    src = keeping(
        template.src, lambda points: (points[:, 1] < -0.06) & (points[:, 0] < 0)
    )
    src[1]["vertno"] = src[1]["vertno"][:0]
    values = FsaverageMorph(src, surf).apply(estimate(src)).data[:, 0]
    left, right = values.reshape(2, -1)
    depth = template.src[0]["rr"][:, 1]
    assert not right.any() and not left[depth > -0.045].any()
    assert np.all(left[depth < -0.07] >= 1)


def test_surfaces_of_another_reconstruction(template, volume_forward, surf, tmp_path):
    other = shutil.copytree(surf, tmp_path / "surf")
    points, triangles = mne.read_surface(surf / "rh.sphere.reg")
    order = np.random.default_rng(0).permutation(len(points))
    for mesh, match in [
        ((np.vstack([points, points[:1]]), triangles), "10243 vertices.* 10242"),
        ((points[np.argsort(order)], order[triangles]), "other triangles"),
    ]:
        mne.write_surface(other / "rh.sphere.reg", *mesh, overwrite=True)
        with pytest.raises(ValueError, match=f"{match}.*another reconstruction"):
            FsaverageMorph(template.src, other)
    with pytest.raises(ValueError, match="Only surfaces"):
        FsaverageMorph(volume_forward["src"], surf)
