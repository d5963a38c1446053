import mne
import numpy as np
import pytest
from scipy.special import sph_harm_y

from mne_peb import MeshLibrary
from mne_peb._forward.harmonics import fourier_series, vertex_normals
from mne_peb._model_selection.anatomy import library as library_module
from tests.helpers import assert_close, write_coarse_subject


def test_reproduces_known_harmonics():
    rng = np.random.default_rng(0)
    sphere = rng.standard_normal((1500, 3))
    polar = np.arccos(sphere[:, 2] / np.linalg.norm(sphere, axis=1))
    azimuth = np.arctan2(sphere[:, 1], sphere[:, 0])
    terms = {(0, 0): 1, (1, -1): 2 + 1j, (5, 3): 1j, (12, -12): 1 - 1j, (12, 7): 3}
    parts = [
        np.outer((c * sph_harm_y(*key, polar, azimuth)).real, rng.standard_normal(3))
        for key, c in terms.items()
    ]
    assert_close(fourier_series(sum(parts), sphere, [12, 20], 0), [sum(parts)] * 2)
    weights = [np.exp(-degree * (degree + 1) * 0.01) for degree, _ in terms]
    assert_close(
        fourier_series(sum(parts), sphere, [12], 0.01)[0],
        np.tensordot(weights, parts, 1),
    )


def test_library_shares_vertices_and_is_cached(tmp_path, monkeypatch):
    subject = write_coarse_subject(tmp_path)
    settings = dict(spacing="ico3", orders=[1, 6, 15], cache=tmp_path / "cache")
    library = MeshLibrary(subject, tmp_path, **settings)
    true, smooth = library["true"][0], library[1][0]
    assert list(library) == [1, 6, 15, "true"]
    np.testing.assert_array_equal(smooth["vertno"], true["vertno"])
    assert_close(vertex_normals(true["rr"], true["tris"]), true["nn"])
    outward = smooth["rr"] - smooth["rr"].mean(axis=0)
    assert np.vecdot(outward, smooth["nn"]).min() > 0  # order one is an ellipsoid
    assert np.all(np.diff(library.distances()[["mean", "p95"]], axis=0) < 0)
    library[6].save(tmp_path / "six-src.fif")
    assert_close(
        mne.read_source_spaces(tmp_path / "six-src.fif")[0]["rr"], library[6][0]["rr"]
    )

    monkeypatch.setattr(library_module, "fourier_series", None)
    assert (
        MeshLibrary(subject, tmp_path, **settings)
        .distances()
        .equals(library.distances())
    )
    with pytest.raises(TypeError, match="not callable"):
        MeshLibrary(subject, tmp_path, surface="pial", **settings)


def test_the_individual_cortex(data):
    table = MeshLibrary(
        "individual", data, spacing="oct4", orders=range(1, 9)
    ).distances()
    assert np.all(np.diff(table["mean"]) < 0) and 0.003 < table["mean"].iloc[-1] < 0.01
