"""Which sources are neighbours, for every kind of source space."""

from typing import Any

import mne
import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra
from scipy.spatial import KDTree

from .._common.typing import Array

# One space of an mne.SourceSpaces.
_Space = dict[str, Any]


def source_edges(src: mne.SourceSpaces) -> Array:
    """List the pairs of neighbouring sources.

    Parameters
    ----------
    src : mne.SourceSpaces
        No edge joins two of its spaces, or spans a hole left by dropped vertices.

    Returns
    -------
    edges : array of int, shape (n_edges, 2)
        Each pair once, as indices into the sources in use.
    """
    edges = [np.zeros((0, 2), int)]
    offset = 0
    for space in src:
        if space["nuse"] > 1:
            find = _surface_edges if space["type"] == "surf" else _point_edges
            edges.append(find(space) + offset)
        offset += int(space["nuse"])
    return _unique(np.concatenate(edges))


def adjacency(
    edges: Array, n_sources: int, values: Array | None = None
) -> sparse.csr_array:
    """Make the symmetric sparse matrix of a list of edges."""
    values = np.ones(len(edges)) if values is None else values
    half = sparse.coo_array((values, tuple(edges.T)), shape=(n_sources, n_sources))
    return sparse.csr_array(half + half.T)


def mesh_edges(triangles: Array) -> Array:
    """List each edge of a mesh once, as a pair of vertices with the lower one first."""
    return _unique(_sides(triangles))


def _unique(edges: Array) -> Array:
    edges = edges.astype(np.int64)
    base = edges.max(initial=0) + 1
    low = np.minimum(*edges.T)
    high = np.maximum(*edges.T)
    codes = np.sort((low * base + high)[low != high])
    return np.column_stack(np.divmod(codes[np.diff(codes, prepend=-1) > 0], base))


def _sides(triangles: Array) -> Array:
    return np.column_stack([triangles.ravel(), np.roll(triangles, 1, axis=1).ravel()])


def _surface_edges(space: _Space) -> Array:
    index = np.full(space["np"], -1)
    index[space["vertno"]] = np.arange(space["nuse"])
    decimated = space["use_tris"] is not None and np.size(space["use_tris"]) > 0
    if not decimated and space["tris"] is None:
        return _point_edges(space)
    triangles = index[space["use_tris"] if decimated else space["tris"]]
    # As in SPM, a dropped vertex takes its triangles with it.
    triangles = triangles[np.all(triangles >= 0, axis=1)]
    if decimated or len(triangles) >= space["nuse"] / 4:
        return _sides(triangles)
    return _cell_edges(space, index)


def _cell_edges(space: _Space, index: Array) -> Array:
    """Join sources whose cells on the full mesh touch, where no triangles are kept."""
    sides = mesh_edges(space["tris"])
    lengths = np.linalg.norm(np.subtract(*space["rr"][sides.T]), axis=1) + 1e-12
    mesh = adjacency(sides, space["np"], lengths)
    mesh.indices = mesh.indices.astype("i4")
    mesh.indptr = mesh.indptr.astype("i4")
    reach, _, owner = dijkstra(
        mesh, indices=space["vertno"], min_only=True, return_predecessors=True
    )
    owners = owner[sides]
    border = (owners[:, 0] != owners[:, 1]) & np.all(owners >= 0, axis=1)
    edges = index[owners[border]]
    paths = (reach[sides].sum(axis=1) + lengths)[border]
    nearest = np.full(space["nuse"], np.inf)
    np.minimum.at(nearest, edges.ravel(), np.repeat(paths, 2))
    # Cells at the rim of a hole or a label reach far; they are no neighbours.
    return edges[paths <= 2.5 * np.median(nearest)]


def _point_edges(space: _Space) -> Array:
    """Join the six nearest points: on a grid, only those one step away."""
    points = space["rr"][space["vertno"]]
    distances, others = KDTree(points).query(points, min(7, len(points)))
    step = np.median(distances[:, 1])
    on_grid = np.mean(np.abs(distances[:, 1] - step) < 1e-3 * step) > 0.9
    reach = 1.01 * step if on_grid else 2 * np.maximum(distances[:, 1:2], 1.5 * step)
    rows, columns = np.nonzero(distances <= reach)
    return np.column_stack([rows, others[rows, columns]])
