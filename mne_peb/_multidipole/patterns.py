"""Data without a time axis: a few fields, each with the covariance of its noise.

They are the patterns whose power changes (``power_changes``), or the Fourier coefficients
of a steady response (``steady_state``). A source has a moment in each, in place of a time
course.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from .._base.typing import Array
from .background import Background
from .whitening import TRIAL_EXCESS, Whitened

# Whitening by precisely known noise would magnify the lead field's error from sensor to
# sensor. So that much of each field's amplitude counts as noise too.
SENSOR_ERROR = 0.1


@dataclass(frozen=True)
class Patterns:
    """Some fields in the caller's modes.

    Attributes
    ----------
    values : array, shape (n_modes, n_columns)
        The fields.
    noise : array, shape (n_columns, n_modes, n_modes)
        The covariance of each one's error.
    groups : array of int, shape (n_columns,)
        The columns of one number belong together, as a frequency's two phases do.
    probabilities : callable
        Takes some sources' fields, filters and positions, each with a row for a source.
        Gives the probabilities that the trials bear them out.
    axes : array, shape (n_axes, n_modes)
        The orthonormal directions along which the fields are known.
    """

    values: Array
    noise: Array
    groups: Array
    probabilities: Callable[[Array, Array, Array], Array]
    axes: Array

    @property
    def moment(self) -> Array:
        """The second moment of a column, with its noise."""
        return self.values @ self.values.T / len(self.noise) + self.noise.mean(axis=0)


def whiten_patterns(patterns: Patterns, gram: Array) -> Whitened:
    """Whiten by the columns' mean noise. Each keeps its own variance along the axes."""
    leading = patterns.axes
    values, noise = leading @ patterns.values, leading @ patterns.noise @ leading.T
    sums = np.bincount(patterns.groups, np.mean(values**2, axis=0))
    powers = (sums / np.bincount(patterns.groups))[patterns.groups]
    noise += SENSOR_ERROR**2 * powers[:, None, None] * np.eye(len(leading))

    levels = np.einsum("kii->k", noise)
    # The columns that stand out most are those that place the sources.
    shapes = noise / levels[:, None, None]
    variances, axes = np.linalg.eigh(np.average(shapes, 0, powers / levels + 1e-300))
    whitener = (axes / np.sqrt(variances)).T
    seen = whitener @ leading @ gram @ leading.T @ whitener.T
    whitener = np.linalg.eigh(seen)[1][:, ::-1].T @ whitener

    spatial, scales = whitener @ leading, np.sqrt(levels)
    data = (whitener @ values / scales)[None]
    variances = np.sum(whitener @ shapes * whitener, axis=2).T
    gram = spatial @ gram @ spatial.T
    background = Background.of(data, variances, np.diag(gram) / np.trace(gram))
    if not background.n_signals:
        background = replace(background, noise=TRIAL_EXCESS * variances)
    return Whitened(
        data,
        background.fitted_to(data),
        spatial,
        np.eye(len(scales)),
        np.diag(scales),
        None,
        gram,
        groups=patterns.groups,
    )
