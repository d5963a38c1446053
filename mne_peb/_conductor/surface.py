"""A closed surface of the head: its skull or its scalp."""

import functools
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from .._common.typing import Array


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

    def along_rays(self, origin: Array, directions: Array) -> Array:
        """Give the distance at which each ray leaves the surface for the last time."""
        first, second, third = (
            self.points[self.triangles[:, i]] - origin for i in range(3)
        )
        # A ray meets a triangle if it is a sum of its corners with positive weights.
        duals = np.array(
            [np.cross(second, third), np.cross(third, first), np.cross(first, second)]
        )
        weights = duals @ directions.T / np.vecdot(first, duals[0])[:, None]
        hits = np.all(weights >= -1e-9, axis=0)
        return np.max(
            np.where(hits, 1 / np.where(hits, weights.sum(axis=0), 1), 0), axis=0
        )
