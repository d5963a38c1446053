"""The surfaces of a head, and MNE's solution of their BEM for all triangles at once.

It is linear collocation (de Munck 1992), with the isolated skull approach of Hämäläinen and
Sarvas (1989). :func:`mne.make_bem_solution` gives the same numbers, triangle by triangle.
"""

import functools
from dataclasses import dataclass
from functools import partial

import mne
import numpy as np
from mne.io.constants import FIFF
from scipy import sparse
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from .._base.mne_types import Conductor
from .._base.parallel import in_threads
from .._base.recent import Recent
from .._base.typing import Array

_POINTS_AT_ONCE = 32  # points at a time, so that their solid angles stay in cache

_BLOCK = 2**15  # pairs of a point and a triangle at a time, so that they stay in cache
# A triangle that is seen under half a solid angle of less than this is seen edge-on.
_EDGE_ON = np.pi / 1e6
# A skull that conducts at most this share of what the brain does counts as isolating.
_ISOLATING = 0.1
_SMALL_SYSTEM = 128
_SOLUTIONS: Recent[Array] = Recent(2)


@dataclass(frozen=True)
class Surface:
    """A closed surface, with outward normals at its points."""

    points: Array
    normals: Array
    triangles: Array

    @functools.cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.points)

    def heights(self, points: Array) -> Array:
        """Give how far points lie above the surface, smoothly between its vertices."""
        distances, nearest = self._tree.query(points, 4)
        above = np.vecdot(points[:, None] - self.points[nearest], self.normals[nearest])
        return np.average(above, axis=1, weights=1 / (distances**2 + 1e-6))

    def distances(self, points: Array) -> Array:
        """Give how far points are from the nearest vertex."""
        return self._tree.query(points)[0]

    def contains(self, points: Array) -> Array:
        """Tell which points are inside: from there, the surface fills the whole view."""
        corners = self.points[self.triangles]
        edge = np.linalg.norm(corners[:, 0] - corners[:, 1], axis=1).mean()
        is_near = self.distances(points) < edge
        angles = np.empty(len(points))
        for picks, function in (
            (is_near, self._exact_angles),
            (~is_near, self._far_angles),
        ):
            blocks = np.array_split(points[picks], picks.sum() // _POINTS_AT_ONCE + 1)
            angles[picks] = np.concatenate([function(block) for block in blocks])
        return np.abs(angles) > 2 * np.pi

    @functools.cached_property
    def _triangle_areas(self) -> Array:
        """Each triangle's normal, as long as its area."""
        first, second, third = self.points[self.triangles.T]
        return np.cross(second - first, third - first) / 2

    @functools.cached_property
    def _vertex_areas(self) -> Array:
        """The same, shared out among the vertices."""
        areas = np.zeros_like(self.points)
        np.add.at(areas, self.triangles, self._triangle_areas[:, None] / 3)
        return areas

    def _far_angles(self, points: Array) -> Array:
        """Give the surface's solid angle from points that are not near it."""
        areas = self._vertex_areas
        facing = np.vecdot(areas, self.points) - points @ areas.T
        distances = cdist(points, self.points)
        return np.sum(facing / (distances * distances * distances), axis=1)

    def _exact_angles(self, points: Array) -> Array:
        """Give the solid angle by the formula of Van Oosterom and Strackee (1983)."""
        areas = self._triangle_areas
        corners = self.points[self.triangles.T]
        triple = 2 * (np.vecdot(areas, corners[0]) - points @ areas.T)
        distances = cdist(points, self.points)
        a, b, c = (distances[:, corner] for corner in self.triangles.T)
        ab, bc, ca = np.sum((corners - np.roll(corners, -1, axis=0)) ** 2, axis=2)
        # By the law of cosines, the usual scalar products follow from the lengths.
        below = ((a + b) * (b + c) * (c + a) - a * bc - b * ca - c * ab) / 2
        return 2 * np.arctan2(triple, below).sum(axis=1)


class _Triangles:
    """What a surface's triangles need for their solid angles from any point.

    Edge ``k`` of a triangle runs from its corner ``k`` to the next. Arrays have the
    corners or the edges on their first axis, and the triangles on their second.
    """

    def __init__(self, surface: dict) -> None:
        self.vertices = surface["rr"]
        self.corners = surface["tris"].T
        points = self.vertices[self.corners]
        edges = np.roll(points, -1, axis=0) - points
        self.lengths = np.linalg.norm(edges, axis=2, keepdims=True)
        normals = np.cross(edges[0], edges[1])
        squares = np.sum(normals**2, axis=1, keepdims=True)
        # These two are linear in a point (x, y, z, 1): six times the volume between it and
        # the triangle, and the barycentric coordinates of its foot on the triangle.
        self.volumes = np.column_stack([-normals, np.vecdot(normals, points[0])])
        opposite = np.roll(edges, -1, axis=0)
        slopes = np.cross(normals, opposite) / squares
        offsets = -np.vecdot(slopes, np.roll(points, -1, axis=0))
        self.feet = np.concatenate([slopes, offsets[..., None]], axis=2)
        # How much the integral along each edge adds to each corner.
        products = np.einsum("kti,eti->ket", opposite, edges / self.lengths)
        self.of_edges = products[..., None] / squares
        count = self.corners.size
        self.to_vertices = sparse.csr_array(
            (np.ones(count), (self.corners.ravel(), np.arange(count)))
        )

    def weighted_angles(self, points: Array) -> Array:
        """Give the solid angle of each vertex's hat function, (n_points, n_vertices)."""
        homogeneous = np.vstack([points.T, np.ones(len(points))])
        here = cdist(self.vertices, points)[self.corners]
        sums = here + here[[1, 2, 0]]
        volumes = self.volumes @ homogeneous
        # The formula of Van Oosterom and Strackee, with the law of cosines.
        below = sums[0] * sums[1] * sums[2]
        for edge in range(3):
            below -= here[edge - 1] * self.lengths[edge] ** 2
        half_angles = np.arctan2(volumes, below / 2)
        is_seen = (np.abs(half_angles) >= _EDGE_ON) & here.all(axis=0)
        along = np.log((sums + self.lengths) / np.maximum(sums - self.lengths, 1e-300))

        angles = self.feet @ homogeneous * (2 * half_angles)
        for edge in range(3):
            angles += self.of_edges[:, edge] * (volumes * along[edge])
        angles *= is_seen
        return (self.to_vertices @ angles.reshape(-1, len(points))).T


def _coefficients(surfaces: list[dict]) -> Array:
    """Give the weighted solid angles between all vertices of all surfaces."""
    points = np.vstack([surface["rr"] for surface in surfaces])
    angles = np.empty((len(points), len(points)))
    first = 0
    for surface in surfaces:
        own = slice(first, first + len(surface["rr"]))
        step = max(8, _BLOCK // len(surface["tris"]))
        blocks = np.split(points, range(step, len(points), step))
        seen = in_threads(_Triangles(surface).weighted_angles, blocks)
        np.concatenate(seen, out=angles[:, own])
        _complete_own_angles(angles[own, own], surface["tris"])
        first = own.stop
    return angles


def _complete_own_angles(angles: Array, triangles: Array) -> None:
    """Share what a vertex's angles lack of 2π: half to itself, half to its neighbours."""
    missing = 2 * np.pi - angles.sum(axis=1)
    np.fill_diagonal(angles, missing / 2)
    shares = missing / (4 * np.bincount(triangles.ravel()))
    for turn in 1, 2:
        np.add.at(
            angles, (triangles, np.roll(triangles, turn, axis=1)), shares[triangles]
        )


def _inverse(angles: Array) -> Array:
    """Invert the system. A constant fixes the potentials' reference."""
    system = angles / (-2 * np.pi) + 1 / len(angles)
    system[np.diag_indices_from(system)] += 1
    return _invert_by_halves(system)


def _invert_by_halves(matrix: Array) -> Array:
    """Invert through Schur's complement: in matrix products, which are twice as fast.

    The equations are of the second kind, so every leading block is well conditioned.
    """
    if len(matrix) <= _SMALL_SYSTEM:
        return np.linalg.inv(matrix)
    one, two = slice(len(matrix) // 2), slice(len(matrix) // 2, None)
    first = _invert_by_halves(matrix[one, one])
    right, below = first @ matrix[one, two], matrix[two, one] @ first
    second = _invert_by_halves(matrix[two, two] - matrix[two, one] @ right)
    corner = -(right @ second)
    return np.block([[first - corner @ below, corner], [-(second @ below), second]])


def _solution(surfaces: list[dict], sigma: Array, gamma: Array) -> Array:
    sizes = [len(surface["rr"]) for surface in surfaces]
    angles = _coefficients(surfaces)
    solution = _inverse(angles * gamma.repeat(sizes, axis=0).repeat(sizes, axis=1))
    if len(surfaces) == 3 and (ratio := sigma[1] / sigma[2]) <= _ISOLATING:
        inner = slice(-sizes[-1], None)
        isolated = _inverse(angles[inner, inner])
        solution[:, inner] -= 2 * solution[:, inner] @ isolated
        solution[inner, inner] += (1 + ratio) / ratio * isolated
        solution *= ratio
    return solution


def _geometry(surfaces: list[dict]) -> list[object]:
    return [surface[key] for surface in surfaces for key in ("rr", "tris", "sigma")]


def was_solved_here(bem: Conductor) -> bool:
    """Tell whether a conductor's solution is one that :func:`solve_bem` has just given."""
    if bem.get("solution") is None:
        return False
    known = _SOLUTIONS.find(_geometry(bem["surfs"]))
    return known is not None and np.array_equal(known, bem["solution"])


def solve_bem(surfaces: list[dict]) -> Conductor:
    """Solve one surface or three, which are complete and ordered from the outside in."""
    sigma = np.array([surface["sigma"] for surface in surfaces])
    outside = np.r_[0, sigma[:-1]]
    gamma = (sigma - outside) / (sigma + outside)[:, None]
    solve = partial(_solution, surfaces, sigma, gamma)
    solution = _SOLUTIONS.get(_geometry(surfaces), solve).copy()
    return mne.bem.ConductorModel(
        is_sphere=False,
        surfs=surfaces,
        sigma=sigma,
        source_mult=2 / (sigma + outside),
        field_mult=sigma - outside,
        gamma=gamma,
        nsol=len(solution),
        solution=solution,
        bem_method=FIFF.FIFFV_BEM_APPROX_LINEAR,
        solver="mne",
    )
