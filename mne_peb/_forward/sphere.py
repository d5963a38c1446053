"""MNE's lead fields of free dipoles in a sphere, for many sources at once.

Positions are in head coordinates, and gains have the shape (n_channels, 3 * n_sources).
"""

import numpy as np
from scipy.spatial.distance import cdist

from .._base.mne_private import Coils
from .._base.mne_types import Conductor
from .._base.typing import Array
from .lead_field import MU

_BLOCK = 2**15  # pairs of a point and a source at a time, so that they stay in cache


def meg_gain(sphere: Conductor, coils: Coils, positions: Array) -> Array:
    """Give the gain of MEG channels, by the formula of Sarvas (1987)."""
    points, normals = coils.points - sphere["r0"], coils.normals
    radius = np.linalg.norm(points, axis=1, keepdims=True)
    outward = np.vecdot(points, normals)[:, None]
    by_normal, by_point = (
        [coils.summing * axis for axis in each.T] for each in (normals, points)
    )
    gains = []
    n_blocks = len(points) * len(positions) // _BLOCK + 1
    for block in np.array_split(
        positions - sphere["r0"], min(n_blocks, len(positions))
    ):
        distance = cdist(points, block)
        towards = (radius**2 - points @ block.T) / distance
        inverse = 1 / (distance**2 * (radius + towards))  # of Sarvas's F
        common = distance + 2 * radius + towards
        slope = (common + distance**2 / radius + distance) * outward
        slope = (slope - common * (normals @ block.T)) * inverse**2
        pairs = zip(by_normal, by_point, strict=True)
        weights = np.stack([a @ inverse - b @ slope for a, b in pairs], axis=-1)
        gains.append(np.cross(block, weights).reshape(len(weights), -1))
    return MU * coils.mixing @ np.hstack(gains)


def eeg_gain(sphere: Conductor, electrodes: Array, positions: Array) -> Array:
    """Give the gain of electrodes, from a few dipoles in a homogeneous sphere.

    Those stand for the layers (Berg and Scherg 1994), and each has the potential of Zhang
    (1995).
    """
    points = electrodes - sphere["r0"]
    radius = np.linalg.norm(points, axis=1, keepdims=True)
    gain = np.zeros((len(points), len(positions), 3))
    for shrinking, weight in zip(sphere["mu"], sphere["lambda"], strict=True):
        dipoles = shrinking * (positions - sphere["r0"])
        squares, along = np.sum(dipoles**2, axis=1), points @ dipoles.T
        distance = cdist(points, dipoles)
        near = 2 / distance**3
        first = near * (along - squares) + 1 / distance - 1 / radius
        size = distance * (radius * distance + radius**2 - along)
        second = near + (distance + radius) / (radius * size)
        gain += weight * ((first - second * along) / squares)[..., None] * dipoles
        gain += weight * second[..., None] * points[:, None]
    # As in MNE, a dipole beyond the brain's layer has no field.
    gain[:, cdist(positions, [sphere["r0"]])[:, 0] >= sphere["layers"][0]["rad"]] = 0
    return gain.reshape(len(points), -1) / (4 * np.pi)
