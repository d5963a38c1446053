"""Scalar LCMV filters, one set per state (Woolrich et al. 2013, eq. 12 to 15)."""

import numpy as np

from .._common.typing import Array
from .._evidence.groups import group_power, has_field, times


def loaded_inverse(covariance: Array, loading: float) -> Array:
    """Invert a covariance after adding ``loading`` times its trace to the diagonal."""
    return np.linalg.inv(
        covariance + loading * np.trace(covariance) * np.eye(len(covariance))
    )


def best_orientations(gain: Array, precision: Array, weakest: float) -> Array:
    """Give each source's direction of most output power over noise (Sekihara 2004).

    ``gain`` has shape (n_sources, 3, n_modes). Directions whose field has under
    ``weakest`` of the strongest one's power are left out. As in MNE, the directions
    point upwards.
    """
    values, axes = np.linalg.eigh(gain @ gain.transpose(0, 2, 1))
    axes = axes * (values > weakest * values[:, -1:])[:, None]
    filtered = times(gain, precision)
    inside = axes.transpose(0, 2, 1) @ filtered
    values, turns = np.linalg.eigh(inside @ inside.transpose(0, 2, 1))
    seen = values > 1e-13 * values[:, -1:]
    axes = axes @ turns * (seen / np.sqrt(np.where(seen, values, 1)))[:, None]
    ratio = axes.transpose(0, 2, 1) @ (gain @ filtered.transpose(0, 2, 1)) @ axes
    directions = (axes @ np.linalg.eigh(ratio)[1][:, :, -1:])[:, :, 0]
    norms = np.linalg.norm(directions, axis=1, keepdims=True)
    return (
        directions
        / np.where(norms > 0, norms, 1)
        * np.where(directions[:, 2:] < 0, -1, 1)
    )


def unit_gain_filters(gain: Array, precision: Array) -> Array:
    """Give ``(hᵀ C⁻¹ h)⁻¹ hᵀ C⁻¹`` for the rows of ``gain``; zero for silent sources."""
    filtered = gain @ precision
    power = group_power(gain[:, None])
    response = np.where(has_field(power), np.vecdot(filtered, gain), np.inf)
    return filtered / response[:, None]


def output_variances(filters: Array, covariances: Array) -> Array:
    """Give ``w C wᵀ`` (eq. 14) for filters (n_states, n_sources, n_modes)."""
    return np.maximum(np.vecdot(filters @ covariances, filters), 0)


def without_leakage(filters: Array, seed: Array, moments: Array) -> Array:
    """Regress the seed's signal out of every source's, separately in each state.

    ``seed`` holds the seed's filters, shape (n_states, n_modes). What is left of the
    seed itself is rounding, and is set to zero.
    """
    shared = (moments @ seed[..., None])[..., 0]
    power = np.vecdot(shared, seed)
    slopes = (
        np.vecdot(filters, shared[:, None])
        / np.where(power > 0, power, np.inf)[:, None]
    )
    cleaned = filters - slopes[..., None] * seed[:, None]
    return (
        cleaned
        * (np.vecdot(cleaned, cleaned) > 1e-12 * np.vecdot(filters, filters))[..., None]
    )
