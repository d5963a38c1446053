"""Statistics of windows that are correlated in time.

An effect is a weighted sum of windows. Its variance depends on how strong the noise is at
the frequencies of those weights, so both are taken to their cosine transforms.
"""

import numpy as np
from scipy import fft

from .._common.typing import Array

# The noise at a frequency is the residual's mean power from 0.6 to 1.5 times that
# frequency. This range is unbiased, or too high, for any spectrum that falls as a power.
_NEIGHBOURHOOD = (0.6, 1.5)
# The slowest frequencies share this many cosines. More would smooth a drift away.
_FEWEST_COSINES = 10
# A permutation cuts the time into this many blocks.
_N_BLOCKS = 30


def _cosines(values: Array) -> Array:
    return fft.dct(values, axis=0, norm="ortho")


class Autocorrelation:
    """What the noise's spectrum does to one weighted sum of windows.

    Parameters
    ----------
    weights : array, shape (n_windows,)
        The weights, in order of time, with a norm of one.
    basis : array, shape (n_windows, rank)
        An orthonormal basis of the design, which the residuals have lost.
    """

    def __init__(self, weights: Array, basis: Array) -> None:
        count = len(weights)
        frequencies = np.arange(count)
        low, high = _NEIGHBOURHOOD
        widths = np.clip((high - low) * frequencies, min(_FEWEST_COSINES, count), count)
        starts = frequencies - widths * (1 - low) / (high - low)
        self._starts = np.maximum(starts, 0).round().astype(int)
        self._stops = np.minimum(self._starts + widths.round().astype(int), count)
        self._starts = np.clip(self._stops - _FEWEST_COSINES, 0, self._starts)
        left_by_design = 1 - np.sum(_cosines(basis) ** 2, axis=1, keepdims=True)
        self._counts = np.maximum(self._sums(left_by_design), 1e-9)
        self._shares = _cosines(weights) ** 2

        # How much each of the residual's cosines counts in the end.
        steps = np.zeros(count + 1)
        np.add.at(steps, self._starts, self._shares / self._counts[:, 0])
        np.subtract.at(steps, self._stops, self._shares / self._counts[:, 0])
        self._influence = np.cumsum(steps)[:-1]
        self._left_by_design = left_by_design[:, 0]

    def _sums(self, values: Array) -> Array:
        """Sum the rows over each frequency's neighbourhood."""
        running = np.zeros((len(values) + 1, values.shape[1]))
        np.cumsum(values, axis=0, out=running[1:])
        return running[self._stops] - running[self._starts]

    def of(self, residuals: Array) -> tuple[Array, Array]:
        """Give the sum's variance, and Satterthwaite's degrees of freedom for it.

        ``residuals`` has shape (n_windows, n_sources).
        """
        spectrum = self._sums(_cosines(residuals) ** 2) / self._counts
        variance = self._shares @ spectrum
        terms = self._influence[:, None] * spectrum
        total = self._left_by_design @ terms
        squares = self._left_by_design @ terms**2
        freedom = total**2 / np.where(squares > 0, squares, np.inf)
        return variance, np.maximum(freedom, 1)


def shuffled_blocks(weights: Array, count: int, rng: np.random.Generator) -> Array:
    """Give ``count`` rows of the weights, each cut into blocks that are put in a new order.

    The cuts are random, or a periodic design would be put together as it was.
    """
    n_windows = len(weights)
    n_blocks = min(_N_BLOCKS, n_windows)
    rows = np.empty((count, n_windows), np.float32)
    for row in rows:
        cuts = np.sort(rng.choice(n_windows - 1, n_blocks - 1, replace=False)) + 1
        blocks = np.split(weights, cuts)
        row[:] = np.concatenate([blocks[index] for index in rng.permutation(n_blocks)])
    return rows


def null_maxima(shuffled: Array, residuals: Array, freedom: Array) -> Array:
    """Give each permutation's largest t value over the sources.

    A permutation's sum is divided by the root mean square of the next few permutations'
    sums, as many as the source has degrees of freedom. So it is a t value like the
    observed one, and what the cuts do to the spectrum cancels.
    """
    sums = shuffled @ residuals.astype(np.float32)
    count = len(sums)
    running = np.cumsum(np.tile(sums**2, (2, 1)), axis=0, dtype=float)
    lengths = np.minimum(freedom.round().astype(int), count - 1)
    ends = np.arange(count)[:, None] + lengths
    variances = (np.take_along_axis(running, ends, 0) - running[:count]) / lengths
    spread = np.sqrt(np.where(variances > 0, variances, np.inf))
    return np.max(np.abs(sums) / spread, axis=1)


def corrected_p(t: Array, maxima: Array) -> Array:
    """Give two-sided p values, from the maxima over all sources."""
    n_larger = len(maxima) - np.searchsorted(np.sort(maxima), np.abs(t))
    return (n_larger + 1) / (len(maxima) + 1)
