"""A whitened response, and the cosines in time that hold its power."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import fft

from ..._common.typing import Array

# An average keeps the cosines that hold its power: at least the first number of them, and
# beyond the second only up to _FAST, in Hz.
_FEWEST_TEMPORAL_MODES = 12
_ENOUGH_TEMPORAL_MODES = 96
_FAST = 100.0
# The most that one average may have, and that all may have together.
MOST_TEMPORAL_MODES = 192
_MOST_JOINED_MODES = 288
MOST_AVERAGES = 16
_KEPT_POWER = 0.99


@dataclass(frozen=True)
class Response:
    """A whitened average, or several side by side, and what is known of their noise.

    Attributes
    ----------
    values : array, shape (n_modes, n_averages * n_times)
        Within the fitted window, all at one level of noise.
    times : array, shape (n_times,)
        In seconds.
    step : float
        From one sample to the next.
    band : tuple of float
        The frequencies that it holds, in Hz.
    draws : array, shape (n_draws, n_modes, n_times) | None
        Draws of one average's noise, from the trials.
    baseline : array, shape (n_modes, n_averages * n_baseline_times) | None
        A span that holds only noise.
    """

    values: Array
    times: Array
    step: float
    band: tuple[float, float]
    draws: Array | None = None
    baseline: Array | None = None

    @property
    def n_averages(self) -> int:
        """How many lie side by side."""
        return self.values.shape[1] // len(self.times)

    def averages(self) -> list["Response"]:
        """Give each average alone."""
        count = self.n_averages
        values = np.hsplit(self.values, count)
        if self.baseline is None:
            return [replace(self, values=each) for each in values]
        pairs = zip(values, np.hsplit(self.baseline, count), strict=True)
        return [replace(self, values=each, baseline=before) for each, before in pairs]

    def stacked(self) -> Array:
        """Give the averages one below the other, (n_averages * n_modes, n_times)."""
        return np.vstack(np.hsplit(self.values, self.n_averages))

    def through(self, operator: Array) -> "Response":
        """Give it in other modes, by an operator (n_new, n_modes)."""
        draws, baseline = self.draws, self.baseline
        return replace(
            self,
            values=operator @ self.values,
            draws=None if draws is None else operator.astype(draws.dtype) @ draws,
            baseline=None if baseline is None else operator @ baseline,
        )

    def narrowed(self) -> tuple["Response", bool]:
        """End the band where the power does, since a header may not know of a filter.

        Also tell whether it had to end sooner, because the window is long.
        """
        most = min(MOST_TEMPORAL_MODES, _MOST_JOINED_MODES // self.n_averages)
        cosines, frequencies = self.cosines(len(self.times), 2 * most)
        count = min(_FEWEST_TEMPORAL_MODES, len(frequencies))
        for values in self.stacked(), self.draws:
            if values is not None:
                squares = (values @ cosines.astype(values.dtype)) ** 2
                below = np.cumsum(squares.reshape(-1, len(frequencies)).sum(axis=0))
                count = max(
                    count, 1 + int(np.searchsorted(below, _KEPT_POWER * below[-1]))
                )
        count = min(
            count, max(_ENOUGH_TEMPORAL_MODES, int(np.sum(frequencies <= _FAST)))
        )
        band = self.band[0], frequencies[min(count, most) - 1]
        return replace(self, band=band), count > most

    def cosines(self, n_times: int, most: int | None = None) -> tuple[Array, Array]:
        """Give the cosines (n_times, n_kept) of a span within the band, and their Hz."""
        resolution = 1 / (2 * n_times * self.step)
        frequencies = resolution * np.arange(n_times)
        low, high = self.band
        in_band = (frequencies > low - resolution) & (
            frequencies < high + resolution / 2
        )
        kept = np.flatnonzero(in_band)[:most]
        units = np.zeros((n_times, len(kept)))
        units[kept, np.arange(len(kept))] = 1
        return fft.idct(units, axis=0, norm="ortho"), frequencies[kept]
