"""Fit the default method to patterns, and keep what is measured at each of its sources."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ..._base.arrays import source_products
from ..._base.covariances import Moment
from ..._base.mne_types import Estimate
from ..._base.typing import Array
from ..._data.whitening.modes import DataMoments
from ..._forward.estimates import make_map
from ..._multidipole import FoundSource, Patterns
from ..estimator import PEBInverse
from ..fitting import Whitened
from ..joint import JointPosterior
from ..model import SourceModel


@dataclass(frozen=True, eq=False)
class Measures:
    """What a change of power or a steady response comes to.

    Attributes
    ----------
    table : pandas.DataFrame
        For each source: ``x``, ``y`` and ``z``, and the columns that its row gains.
    moment : array, shape (n_modes, n_modes)
        The whitened second moment of the response, or the change of that moment.
    frequencies : array, shape (n_frequencies,)
        In Hz.
    times : array, shape (n_times,) | None
        In seconds. None for a steady response.
    spectra : array, shape (n_sources, n_frequencies[, n_times])
        The amplitude in A m of each source's filter, or the change of its power in dB.
    marked : array, shape (n,) or (2, 2)
        The fitted frequencies, or the window and the band.
    filters : array, shape (n_sources, n_modes)
        From whitened data to each source's moment.
    """

    table: pd.DataFrame
    moment: Array
    frequencies: Array
    times: Array | None
    spectra: Array
    marked: Array
    filters: Array

    def estimate(self, inverse: PEBInverse) -> Estimate:
        """Map the root of the mean square current, or of its change with the sign."""
        fit = inverse.record_
        powers = source_products(fit.kernel(0), self.moment)
        return make_map(
            fit.sources, (np.sign(powers) * np.sqrt(np.abs(powers)))[:, None]
        )


def sources_of(inverse: PEBInverse) -> list[FoundSource]:
    """Give all the sources of a fit without states, the improbable ones too."""
    (posterior,) = inverse.record_.posteriors
    return posterior.found if isinstance(posterior, JointPosterior) else []


def positions_of(sources: list[FoundSource]) -> pd.DataFrame:
    """Begin a table of some sources."""
    positions = np.reshape([source.position for source in sources], (-1, 3))
    return pd.DataFrame(positions, columns=["x", "y", "z"])


def topographies_of(sources: list[FoundSource], n_modes: int) -> Array:
    """Give their whitened fields for a unit moment, shape (n_sources, n_modes)."""
    return np.array([source.topography for source in sources]).reshape(-1, n_modes)


def fit_patterns(
    inverse: PEBInverse, data: Whitened, model: SourceModel, patterns: Patterns
) -> list[FoundSource]:
    """Fit an inversion to patterns, in place of the data that they were taken from."""
    moment = Moment(patterns.moment, len(patterns.noise))
    moments = DataMoments([moment], moment.matrix[None])
    data = replace(
        data,
        moments=moments,
        response=None,
        patterns=patterns,
        is_ongoing=True,
        nave=1.0,
    )
    return sources_of(inverse._learn(data, model))
