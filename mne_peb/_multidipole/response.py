"""Whitened averages, and the cosines in time that hold their power."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import fft, ndimage

from .._base.typing import Array

_KEPT_POWER = 0.995
_FEWEST_COSINES = 12
_MOST_COSINES = 384
# A frequency is kept in any case if it has this many times its neighbours' power.
_PEAK = 4.0
_N_NEIGHBOURS = 15


@dataclass(frozen=True)
class Response:
    """Whitened averages with one time axis, and what is known of their noise.

    Attributes
    ----------
    values : array, shape (n_averages, n_modes, n_times)
        Within the fitted window, all at one level of noise.
    times : array, shape (n_times,)
        In seconds.
    step : float
        From one sample to the next.
    band : tuple of float
        The frequencies that they hold, in Hz.
    residuals : array, shape (n_residuals, n_modes, n_times) | None
        Samples of one average's noise, from the trials.
    baseline : array, shape (n_averages, n_modes, n_baseline_times) | None
        A span that holds only noise.
    quiet : array of bool, shape (n_times,) | None
        The window's samples that belong to that span too, if any do.
    n_trials : float
        How many each is the average of.
    independent_share : float
        The share of the residuals' samples that count as independent.
    """

    values: Array
    times: Array
    step: float
    band: tuple[float, float]
    residuals: Array | None = None
    baseline: Array | None = None
    quiet: Array | None = None
    n_trials: float = np.inf
    independent_share: float = 1.0

    @property
    def after_baseline(self) -> Array:
        """Mark the window's longest stretch that is not a part of the baseline."""
        if self.quiet is None:
            return np.ones(len(self.times), bool)
        labels, _ = ndimage.label(~self.quiet)
        return ~self.quiet & (labels == np.bincount(labels, ~self.quiet).argmax())

    def through(self, operator: Array) -> "Response":
        """Give it in other modes, by an operator (n_new, n_modes)."""
        residuals, baseline = self.residuals, self.baseline
        if residuals is not None:
            residuals = operator.astype(residuals.dtype) @ residuals
        return replace(
            self,
            values=operator @ self.values,
            residuals=residuals,
            baseline=None if baseline is None else operator @ baseline,
        )

    def in_band(self, n_times: int, highest: float = np.inf) -> tuple[Array, Array]:
        """Give the orders of a span's cosines that lie in the band, and their Hz."""
        resolution = 1 / (2 * n_times * self.step)
        frequencies = resolution * np.arange(n_times)
        low, high = self.band[0], min(self.band[1], highest)
        is_kept = (frequencies > low - resolution) & (
            frequencies < high + resolution / 2
        )
        return np.flatnonzero(is_kept), frequencies[is_kept]

    def cosines(self) -> tuple[Array, Array]:
        """Choose the orders of the window's cosines, and give their frequencies.

        They end where the power does, since a header may not know of a filter. A long
        window keeps the slowest ones, and those that stand out most from the noise.
        """
        orders, frequencies = self.in_band(len(self.times))
        power = _spectrum(self.values)[orders]
        noise = ndimage.median_filter(power, _N_NEIGHBOURS, mode="mirror")
        count = max(_FEWEST_COSINES, _count_holding_the_power(power))
        if self.residuals is not None:
            noise = _spectrum(self.residuals)[orders]
            count = max(count, _count_holding_the_power(noise))
        ratios = power / np.maximum(noise, 1e-6 * power.max())
        is_peak = ndimage.maximum_filter1d(ratios, 5) > _PEAK
        kept = np.flatnonzero((np.arange(len(orders)) < count) | is_peak)
        if len(kept) > _MOST_COSINES:
            merits = ndimage.uniform_filter1d(ratios, 5)[kept]
            merits[: _MOST_COSINES // 2] = np.inf
            kept = np.sort(kept[np.argsort(-merits, kind="stable")[:_MOST_COSINES]])
        return orders[kept], frequencies[kept]

    def baseline_spectrum(self, highest: float) -> tuple[Array, Array]:
        """Give the baseline's cosine coefficients up to some Hz, and their frequencies.

        Its mean has been subtracted, and so is no sample of the noise.
        """
        if self.baseline is None:
            return self.values[..., :0], np.zeros(0)
        orders, frequencies = self.in_band(self.baseline.shape[2], highest)
        return to_cosines(self.baseline, orders[orders > 0]), frequencies[orders > 0]


def to_cosines(values: Array, orders: Array) -> Array:
    """Give the coefficients of some orthonormal cosines, along the last axis."""
    return fft.dct(values, norm="ortho")[..., orders]


def to_samples(coefficients: Array, orders: Array, n_times: int) -> Array:
    """Undo :func:`to_cosines`."""
    full = np.zeros((*coefficients.shape[:-1], n_times))
    full[..., orders] = coefficients
    return fft.idct(full, norm="ortho")


def _spectrum(values: Array) -> Array:
    return np.mean(fft.dct(values, norm="ortho") ** 2, axis=(0, 1), dtype=float)


def _count_holding_the_power(power: Array) -> int:
    below = np.cumsum(power)
    return 1 + int(np.searchsorted(below, _KEPT_POWER * below[-1]))
