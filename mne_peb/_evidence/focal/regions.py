"""From the sampler's draws to a short list of sources.

An extended source may take two or three slots, and a faint one wanders. Both are one row
of a report, so the probable vertices are gathered into regions.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from ..._common.typing import Array
from .sampler import Draws

# In metres: sources this near each other are one, and a region grows from the densest
# ball of the second radius.
MERGED = 0.020
_CORE = 0.008
# Regions up to this far apart are one wandering source if they are rarely both occupied.
_WANDERING = 0.045
_RARELY = 0.15
_LEAST_PROBABILITY = 0.05


@dataclass(frozen=True)
class SourceRegion:
    """One source of the report.

    Attributes
    ----------
    vertices : array of int
        Where it may be.
    weights : array
        Each vertex's share of its field. They sum to one.
    probability : float
        That it exists.
    """

    vertices: Array
    weights: Array
    probability: float


def count_probabilities(draws: Draws, positions: Array, n_slots: int) -> Array:
    """Give the probability of no source, one, two and so on. Near ones count as one."""
    counts = [
        connected_components(cdist(positions[each], positions[each]) < MERGED)[0]
        for each in draws.configurations
    ]
    return np.bincount(counts, minlength=n_slots + 1) / len(counts)


def find_regions(
    draws: Draws, positions: Array, strengths: Array
) -> list[SourceRegion]:
    """Gather the probable vertices. ``strengths`` is the size of each one's mean field."""
    merged: list[Array] = []
    for ball in _balls(draws.inclusion, positions):
        for index, region in enumerate(merged):
            if _is_one_source(draws, positions, region, ball):
                merged[index] = np.union1d(region, ball)
                break
        else:
            merged.append(ball)
    return [
        SourceRegion(
            vertices,
            strengths[vertices] / strengths[vertices].sum(),
            float(_occupied(draws, vertices).mean()),
        )
        for vertices in merged
    ]


def _balls(inclusion: Array, positions: Array) -> list[Array]:
    """Take the vertices about the densest place, then about the densest left, and so on."""
    support = np.flatnonzero(inclusion)
    points = positions[support]
    tree = KDTree(points)
    cores = tree.query_ball_point(points, _CORE)
    left = inclusion[support].copy()
    balls = []
    while left.any():
        density = np.array([left[core].sum() for core in cores]) * (left > 0)
        near = np.array(tree.query_ball_point(points[density.argmax()], MERGED))
        members = near[left[near] > 0]
        if left[members].sum() < _LEAST_PROBABILITY:
            break
        balls.append(np.sort(support[members]))
        left[members] = 0
    return balls


def _occupied(draws: Draws, vertices: Array) -> Array:
    """Give, for each sweep, the probability that some slot has its source in a region."""
    inside = np.zeros(len(draws.inclusion))
    inside[vertices] = 1
    by_slot = [
        [visit.probabilities @ inside[visit.vertices] for visit in visits]
        for visits in draws.visits
    ]
    return 1 - np.prod(1 - np.minimum(by_slot, 1), axis=1)


def _is_one_source(draws: Draws, positions: Array, first: Array, second: Array) -> bool:
    """Tell whether two regions are alternative places of one source."""
    centres = [
        np.average(positions[each], 0, draws.inclusion[each])
        for each in (first, second)
    ]
    distance = np.linalg.norm(centres[0] - centres[1])
    if distance > _WANDERING:
        return False
    occupied = [
        [np.isin(vertices, region).any() for vertices in draws.configurations]
        for region in (first, second)
    ]
    both = np.all(occupied, axis=0).sum()
    return bool(distance < MERGED or both <= _RARELY * np.sum(occupied, axis=1).min())
