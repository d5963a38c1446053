"""A pose: how the head has moved from where the given transform puts it.

It is six numbers in the given head frame: a shift in metres along x, y and z, and a
rotation vector in degrees about the frame's origin, between the ears.
"""

import numpy as np
from scipy.spatial.transform import Rotation

from .._common.typing import Array

AXES = ("x", "y", "z", "rx", "ry", "rz")


def pose_matrix(pose: Array) -> Array:
    """Give the 4 × 4 matrix that moves points of the head."""
    matrix = np.eye(4)
    matrix[:3, :3] = Rotation.from_rotvec(
        np.array(pose[3:], float), degrees=True
    ).as_matrix()
    matrix[:3, 3] = pose[:3]
    return matrix


def move(matrix: Array, points: Array) -> Array:
    """Apply a 4 × 4 matrix to points of shape (..., 3)."""
    return points @ matrix[:3, :3].T + matrix[:3, 3]


def inverse_derivatives(pose: Array) -> Array:
    """Give the derivatives (6, 4, 4) of the matrix that moves the sensors instead."""
    sizes = np.repeat([1e-6, 1e-4], 3)
    return np.array(
        [
            np.linalg.inv(pose_matrix(pose + step))
            - np.linalg.inv(pose_matrix(pose - step))
            for step in np.diag(sizes)
        ]
    ) / (2 * sizes[:, None, None])


def displacements(poses: Array, other: Array, points: Array) -> Array:
    """Give the mean distance between where each pose and one other put some points."""
    rotations = Rotation.from_rotvec(np.array(poses[:, 3:], float), degrees=True)
    moved = rotations.as_matrix() @ points.T + poses[:, :3, None]
    distances = np.linalg.norm(moved - move(pose_matrix(other), points).T, axis=1)
    return distances.mean(axis=1)


def displacement(first: Array, second: Array, points: Array) -> float:
    """Give that distance for one pose, in metres."""
    return float(displacements(np.asarray(first)[None], second, points)[0])


def displacement_metrics(points: Array) -> tuple[Array, Array]:
    """Give the ``M`` for which ``δᵀ M δ`` is the points' mean squared displacement.

    The second counts only displacement towards or away from their centre.
    """
    shifts = np.array([move(each, points) for each in inverse_derivatives(np.zeros(6))])
    outward = points - points.mean(axis=0)
    outward /= np.maximum(np.linalg.norm(outward, axis=1, keepdims=True), 1e-9)
    whole = shifts.reshape(6, -1)
    radial = np.vecdot(shifts, outward)
    return whole @ whole.T / len(points), radial @ radial.T / len(points)
