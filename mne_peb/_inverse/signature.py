"""Tell whether two fits saw the same data, so that their free energies compare."""

from dataclasses import dataclass

import numpy as np

from .._common.typing import Array
from .._evidence.reml import Moment
from .._whitening import SensorSpace


@dataclass(frozen=True)
class Signature:
    """A fingerprint of the data as a fit saw them, whatever the channel order.

    Attributes
    ----------
    ch_names : list of str
        The channels, sorted.
    n_samples : float
        The independent samples.
    metric, power : array, shape (n_channels,)
        The diagonals of ``Wᵀ W`` and ``Wᵀ C W``, for the whitener ``W`` with its
        spatial modes and the whitened second moment ``C``.
    """

    ch_names: list[str]
    n_samples: float
    metric: Array
    power: Array

    @classmethod
    def of(cls, space: SensorSpace, moment: Moment) -> "Signature":
        """Take the fingerprint."""
        whitener = space.whitener[:, np.argsort(space.ch_names)]
        power = np.sum(whitener * (moment.matrix @ whitener), axis=0)
        metric = np.sum(whitener**2, axis=0)
        return cls(sorted(space.ch_names), moment.n_samples, metric, power)

    def difference(self, other: "Signature") -> str | None:
        """Say what differs, if anything does."""
        if self.ch_names != other.ch_names:
            return "channels"
        if not np.allclose(self.metric, other.metric, 1e-6, 0):
            return "data, whitener or spatial modes"
        if not np.isclose(self.n_samples, other.n_samples, 1e-9):
            return "number of samples or temporal modes"
        return None if np.allclose(self.power, other.power, 1e-6, 0) else "data"
