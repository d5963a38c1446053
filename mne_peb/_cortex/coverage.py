"""Which part of a surface its sources stand for."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from .._common.typing import Array
from .graph import mesh_edges

# A source stands for the surface within this share of the spacing of the sources.
_REACH = 0.8
# A gap that nowhere lies farther from a source than this many spacings, or these metres,
# is a hole such as mindist leaves. A deeper one is outside the sources.
_HOLE = 3.0, 0.02


def nearest_sources(points: Array, triangles: Array, vertno: Array) -> Array:
    """Give each vertex the position in ``vertno`` of its nearest source, along the mesh.

    Vertices beyond the part of the surface that the sources cover get -1.
    """
    if not len(vertno):
        return np.full(len(points), -1)
    edges = mesh_edges(triangles)
    lengths = np.linalg.norm(points[edges[:, 0]] - points[edges[:, 1]], axis=1)
    mesh = sparse.csr_matrix((lengths + 1e-12, edges.T), (len(points),) * 2)
    distances, _, nearest = csgraph.dijkstra(
        mesh, False, vertno, return_predecessors=True, min_only=True
    )
    # Two sources are neighbours if their cells share an edge, and the shortest way from a
    # source to a neighbour is its spacing.
    ends = nearest[edges]
    border = ends[:, 0] != ends[:, 1]
    spacings = np.full(len(points), np.inf)
    across = distances[edges[border]].sum(axis=1) + lengths[border]
    for side in 0, 1:
        np.minimum.at(spacings, ends[border, side], across)
    known = spacings[np.isfinite(spacings)]
    spacing = np.quantile(known, 0.75) if len(known) else np.median(lengths)

    far = np.flatnonzero(distances > _REACH * spacing)
    _, gap = csgraph.connected_components(mesh[far][:, far], directed=False)
    deep = distances[far] > max(_HOLE[0] * spacing, _HOLE[1])
    positions = np.full(len(points), -1)
    positions[vertno] = np.arange(len(vertno))
    result = np.where(nearest >= 0, positions[nearest.clip(0)], -1)
    result[far[np.isin(gap, gap[deep])]] = -1
    return result
