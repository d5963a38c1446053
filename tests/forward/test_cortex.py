import mne
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import expm
from scipy.sparse.csgraph import connected_components, laplacian
from scipy.spatial import KDTree

from mne_peb._forward.estimates import label_indices
from mne_peb._forward.green import Green
from mne_peb._forward.neighbours import adjacency, source_edges, spread_evenly
from mne_peb._forward.sources import Orientation, read_gain, read_sources
from tests.helpers import assert_close, write_coarse_subject


@given(st.integers(0, 99), st.floats(0, 3))
def test_green_equals_the_matrix_exponential(seed, smoothness):
    rng = np.random.default_rng(seed)
    edges = np.argwhere(np.triu(rng.random((60, 60)) < 0.06, 1))  # some are isolated
    dense = expm(-smoothness * laplacian(adjacency(edges, 60).toarray()))
    green, values = Green(edges, 60, smoothness), rng.standard_normal((60, 3, 4))
    assert_close(green.smooth(values), np.tensordot(dense, values, 1), 1e-5)
    np.testing.assert_allclose(
        green.patches([3, 9]).toarray(), dense[[3, 9]], atol=2e-4
    )
    np.testing.assert_allclose(green.diagonal(), np.diag(dense), atol=1e-4)


@pytest.mark.parametrize("spacing", ["oct4", "ico3", "all", 10])
def test_surface_neighbourhoods(tmp_path, spacing):
    subject = write_coarse_subject(tmp_path)
    src = mne.setup_source_space(
        subject, spacing, subjects_dir=tmp_path, add_dist=False
    )
    graph = adjacency(source_edges(src), sum(space["nuse"] for space in src))
    assert connected_components(graph)[0] == 2
    assert 5 < graph.sum(axis=1).mean() < 6.1
    if spacing in ("oct4", "ico3"):
        theirs = mne.spatial_src_adjacency(src).toarray()
        np.fill_diagonal(theirs, 0)
        np.testing.assert_array_equal(graph.toarray(), theirs > 0)


def test_volume_and_discrete_neighbourhoods(volume_forward, off_mesh):
    sources, _ = read_sources(volume_forward)
    lengths = np.linalg.norm(np.subtract(*sources.positions[sources.edges.T]), axis=1)
    np.testing.assert_allclose(lengths, 0.018, 1e-4)
    assert len(lengths) == len(KDTree(sources.positions).query_pairs(0.0181))
    sources, _ = read_sources(off_mesh)
    assert np.bincount(sources.edges.ravel(), minlength=len(sources)).min() >= 1


def test_no_edge_spans_the_gap_between_labels(forward):
    src = forward["src"][0]
    y = src["rr"][:, 1]
    ends = [
        mne.Label(np.flatnonzero(side), hemi="lh") for side in (y < -0.03, y > 0.06)
    ]
    sources, _ = read_sources(mne.forward.restrict_forward_to_label(forward, ends))
    front = sources.positions[:, 1] > 0
    assert len(sources.vertices[1]) == 0 and len(sources.edges) > len(sources)
    np.testing.assert_array_equal(*front[sources.edges.T])


def test_every_orientation_of_a_forward_gives_the_same_gain(forward):
    names, eye = forward.ch_names, np.eye(forward["nchan"])
    variants = [
        mne.convert_forward_solution(forward, **options)
        for options in ({}, dict(surf_ori=True), dict(force_fixed=True))
    ]
    before = mne.utils.object_hash(forward["sol"])
    cartesian = forward["sol"]["data"].T.reshape(-1, 3, len(names))
    for variant in [forward, *variants]:
        assert_close(read_gain(read_sources(variant, "free")[1], names, eye), cartesian)
        sources, fixed = read_sources(variant, "fixed")
        assert_close(read_gain(fixed, names, eye), sources.normals[:, None] @ cartesian)
    assert mne.utils.object_hash(forward["sol"]) == before


def test_patches_cover_the_cortex_better_than_chance(forward):
    points = forward["source_rr"]
    even = spread_evenly(points, 100)
    chance = np.random.default_rng(0).choice(len(points), 100, replace=False)
    gaps = [KDTree(points[each]).query(points)[0].max() for each in (even, chance)]
    assert len(set(even)) == 100 and gaps[0] < 0.7 * gaps[1]


@pytest.mark.parametrize(
    ("label", "error", "match"),
    [
        (mne.Label([10000], hemi="lh"), ValueError, "none of the forward's"),
        (mne.Label([1], hemi="lh", subject="other"), ValueError, "morph"),
        ([10**6], ValueError, "must lie in"),
        ("occipital", TypeError, "must be a Label"),
    ],
)
def test_bad_labels(forward, label, error, match):
    with pytest.raises(error, match=match):
        label_indices(read_sources(forward)[0], label)


def test_free_sources_know_the_normals_of_mnes_patches(head):
    src = head.src.copy()
    mne.add_source_space_distances(src, dist_limit=0)
    forward = head.make_forward(src)
    expected = mne.convert_forward_solution(forward, force_fixed=True)["source_nn"]
    sources, _ = read_sources(forward, "free")
    np.testing.assert_allclose(sources.surface_normals, expected, atol=1e-5)
    frames = Orientation(loose=1.0).frames(sources.surface_normals)
    np.testing.assert_allclose(frames @ frames.mT - np.eye(3), 0, atol=1e-9)
    left = mne.forward.restrict_forward_to_label(
        forward, mne.Label(np.arange(90), hemi="lh")
    )
    found = read_sources(left, "free")[0].surface_normals
    np.testing.assert_allclose(found, expected[: len(found)], atol=1e-5)
