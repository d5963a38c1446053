"""Correct a test on the group's mesh over space and time: by clusters, or by TFCE."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from .._common.typing import Array
from .clusters import Clusters
from .design import ALPHA
from .flips import FlipTest, share_as_large
from .mesh import group_mesh

# The uncorrected p below which points form clusters.
THRESHOLD = 0.1
# TFCE (Smith and Nichols 2009) adds up extent^0.5 × height² in steps of this height.
_TFCE_STEP = 0.25


class Graph:
    """The mesh's vertices in each window: the points of a map (n_windows, n_vertices)."""

    def __init__(self, n_windows: int) -> None:
        mesh = group_mesh()
        in_time = sparse.eye_array(n_windows, k=1)
        both = sparse.kronsum(sparse.triu(mesh.neighbours, 1) * 1.0, in_time, "coo")
        self._first, self._second = both.coords

    def labels(self, mask: Array) -> Array:
        """Give a number to each point within a flat mask, the same for those that touch."""
        kept = np.flatnonzero(mask[self._first] & mask[self._second])
        index = np.cumsum(mask) - 1
        ends = index[self._first[kept]], index[self._second[kept]]
        graph = sparse.csr_array((np.ones(len(kept)), ends), (index[-1] + 1,) * 2)
        return connected_components(graph, directed=False)[1]

    def masses(self, statistic: Array, threshold: float) -> Array:
        """Give each point the sum over its cluster, and zero below the threshold."""
        mask = statistic > threshold
        labels = self.labels(mask)
        found = np.zeros(len(mask))
        found[mask] = np.bincount(labels, statistic[mask])[labels]
        return found

    def enhanced(self, statistic: Array) -> Array:
        """Give each point its threshold-free cluster enhancement."""
        heights = np.sqrt(statistic)
        found = np.zeros(len(heights))
        for height in np.arange(2 * _TFCE_STEP, heights.max(), _TFCE_STEP):
            labels = self.labels(mask := heights > height)
            found[mask] += np.sqrt(np.bincount(labels))[labels] * height**2
        return found


def corrected_clusters(
    test: FlipTest, flips: Array, tfce: bool
) -> tuple[Clusters, Array, Array]:
    """Give the clusters, their p values, and each point's p.

    With TFCE a cluster is a piece of the significant points, or else the best point.
    """
    shape = test.t.shape
    graph, threshold = Graph(shape[0]), test.threshold(THRESHOLD)
    scores = (
        graph.enhanced(each.ravel()) if tfce else graph.masses(each.ravel(), threshold)
        for each in test.statistics(flips)
    )
    observed = next(scores)
    p = share_as_large(
        np.array([observed.max(), *(each.max() for each in scores)]), observed
    )
    mask = observed > 0
    if tfce:
        mask &= (p < ALPHA) | (observed == observed.max())
    points, labels = np.flatnonzero(mask), graph.labels(mask)
    members = [points[labels == label] for label in np.unique(labels)]
    clusters = [np.divmod(each, shape[1]) for each in members]
    return clusters, np.array([p[each].min() for each in members]), p.reshape(shape)
