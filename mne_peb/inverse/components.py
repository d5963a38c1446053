"""Components ``Qᵢ`` of the source covariance, and the lead field that they act on.

A lead field is held transposed, as ``gain`` of shape (n_sources, n_orient, n_modes).
A component treats the orientations of a source alike, and as independent.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from scipy import sparse

from .._typing import Array
from ..cortex import Green
from ..evidence.reml import Moment
from ..evidence.sparse import group_power, is_audible, outer_sum, times


@dataclass(frozen=True)
class LeadField:
    """A whitened lead field, with what priors derive from it once.

    Attributes
    ----------
    gain : array, shape (n_sources, n_orient, n_modes)
        ``Lᵀ``.
    green : Green
        The Green's function ``G`` of its sources.
    """

    gain: Array
    green: Green

    @cached_property
    def smoothed(self) -> Array:
        """``G Lᵀ``."""
        return self.green.smooth(self.gain)

    @cached_property
    def gram(self) -> Array:
        """``L Lᵀ``."""
        return _contract(self.gain, self.gain)

    @cached_property
    def smoothed_gram(self) -> Array:
        """``L G Lᵀ``."""
        return _contract(self.gain, self.smoothed)


def _contract(left: Array, right: Array) -> Array:
    n_modes = left.shape[-1]
    return left.reshape(-1, n_modes).T @ right.reshape(-1, n_modes)


def mix(matrix: Any, gain: Array) -> Array:
    """Multiply the source axis of a lead field by a dense or sparse matrix."""
    flat = matrix @ gain.reshape(len(gain), -1)
    return np.asarray(flat).reshape(-1, *gain.shape[1:])


class Component(Protocol):
    """A source covariance ``Q``, known by what it does."""

    def sensor(self, lead: LeadField) -> Array:
        """Give ``L Q Lᵀ``."""

    def spread(self, lead: LeadField) -> Array:
        """Give ``Q Lᵀ``, shaped like the gain."""

    def diagonal(self) -> Array | float:
        """Give the diagonal of ``Q``."""


@dataclass(frozen=True)
class Diagonal:
    """Independent sources. With ``variances=None`` all have unit variance."""

    variances: Array | None = None

    def sensor(self, lead: LeadField) -> Array:
        """Give ``L Q Lᵀ``."""
        if self.variances is None:
            return lead.gram
        active = np.flatnonzero(self.variances)
        gain = lead.gain if len(active) == len(lead.gain) else lead.gain[active]
        return outer_sum(gain, self.variances[active])

    def spread(self, lead: LeadField) -> Array:
        """Give ``Q Lᵀ``."""
        if self.variances is None:
            return lead.gain
        return lead.gain * self.variances[:, None, None]

    def diagonal(self) -> Array | float:
        """Give the diagonal of ``Q``."""
        return 1.0 if self.variances is None else self.variances


class Smooth:
    """The Green's function itself, the second component of LORETA."""

    def sensor(self, lead: LeadField) -> Array:
        """Give ``L G Lᵀ``."""
        return lead.smoothed_gram

    def spread(self, lead: LeadField) -> Array:
        """Give ``G Lᵀ``."""
        return lead.smoothed

    def diagonal(self) -> float:
        """Give zero: the true diagonal is slow, so it is added only when asked for."""
        return 0.0


@dataclass(frozen=True)
class Patches:
    """``Σⱼ γⱼ qⱼ qⱼᵀ`` for the sparse rows ``qⱼ`` of ``shapes``."""

    shapes: Any
    variances: Array

    def sensor(self, lead: LeadField) -> Array:
        """Give ``L Q Lᵀ``."""
        return outer_sum(mix(self.shapes, lead.gain), self.variances)

    def spread(self, lead: LeadField) -> Array:
        """Give ``Q Lᵀ``."""
        patterns = mix(self.shapes, lead.gain) * self.variances[:, None, None]
        return mix(self.shapes.T, patterns)

    def diagonal(self) -> Array:
        """Give the diagonal of ``Q``."""
        return self.variances @ self.shapes.power(2)


@dataclass(frozen=True)
class Matrix:
    """A user's own covariance, dense or sparse."""

    matrix: Any

    def sensor(self, lead: LeadField) -> Array:
        """Give ``L Q Lᵀ``."""
        result = _contract(lead.gain, self.spread(lead))
        values = np.linalg.eigvalsh(result)
        if values[0] < -1e-6 * abs(values[-1]):
            raise ValueError("A prior matrix must be positive semi-definite.")
        return result

    def spread(self, lead: LeadField) -> Array:
        """Give ``Q Lᵀ``."""
        return mix(self.matrix, lead.gain)

    def diagonal(self) -> Array:
        """Give the diagonal of ``Q``."""
        return self.matrix.diagonal()

    def is_symmetric(self) -> bool:
        """Tell whether the matrix is finite and equals its transpose."""
        values = self.matrix.data if sparse.issparse(self.matrix) else self.matrix
        if not np.isfinite(values).all():
            return False
        return abs(self.matrix - self.matrix.T).max() <= 1e-6 * abs(self.matrix).max()


def beamformer_variances(lead: LeadField, moment: Moment) -> Array:
    """Give EBB's prior, ``(lᵀ l) / (lᵀ C⁻¹ l)`` for the columns ``l`` of ``L G``.

    A singular ``C`` gets a faint ridge. Its null space then decides, as in SPM; a
    pseudo-inverse would ignore that space and give quite another map. With free
    orientations, each source takes the direction that maximises the ratio.
    """
    patterns = lead.smoothed
    ridged = moment.matrix / moment.scale + 1e-7 * np.eye(len(moment.matrix))
    filtered = times(patterns, np.linalg.inv(ridged))
    power = group_power(patterns)
    audible = is_audible(power)
    if patterns.shape[1] == 1:
        passed = np.einsum("ijk,ijk->i", patterns, filtered)
        return np.divide(power, passed, out=np.zeros_like(power), where=audible)
    values, axes = np.linalg.eigh(patterns @ patterns.transpose(0, 2, 1))
    # Directions that the sensors barely see, such as radial ones in MEG, stay out.
    seen = (values > 1e-2 * values[:, -1:]) & audible[:, None]
    axes = axes * (seen / np.sqrt(np.where(seen, values, 1)))[:, None]
    passed = axes.transpose(0, 2, 1) @ (patterns @ filtered.transpose(0, 2, 1)) @ axes
    least = np.take_along_axis(
        np.linalg.eigvalsh(passed), np.minimum((~seen).sum(axis=1), 2)[:, None], 1
    )[:, 0]
    return np.divide(1, least, out=np.zeros_like(least), where=audible)
