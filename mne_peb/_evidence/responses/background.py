"""Axes in space and time along which the background is independent, and its variances."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import fft
from scipy.linalg import block_diag
from scipy.ndimage import gaussian_filter

from ..._common.typing import Array

MOST_SPATIAL_MODES = 120
# An average keeps the cosines that hold its power: at least the first number of them, and
# beyond the second only up to _FAST, in Hz.
_FEWEST_TEMPORAL_MODES = 12
_ENOUGH_TEMPORAL_MODES = 96
_FAST = 100.0
# The most that one average may have, and that all may have together.
_MOST_TEMPORAL_MODES = 192
_MOST_JOINED_MODES = 288
MOST_AVERAGES = 16
_KEPT_POWER = 0.99
# Data without a time axis enter as at most this many of their leading patterns: those with
# so many times the median one's power.
MOST_PATTERNS = 12
STANDS_OUT = 3.0
# No variance is below this share of the data's mean square, however clean they are.
FLOOR = 1e-3
_N_FOLDS = 4
_SQUARES_PER_VARIANCE = 400
# The spectrum is learned at this many frequencies, and compared between as many bands.
N_BANDS = 8
# A band has at least this many cosines, or its variance would follow chance.
COSINES_PER_BAND = 4
# An average's spectrum is learned for groups of patterns, each this many times the last.
GROUP_RATIO = 2.5
# A variance that is learned from an average leans on the others' as on this many samples.
PSEUDO_SAMPLES = 3.0
# Such a variance rests on few samples, so a source must stand out of this much more.
LEARNED_EXCESS = 1.15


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
        most = min(_MOST_TEMPORAL_MODES, _MOST_JOINED_MODES // self.n_averages)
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


@dataclass(frozen=True)
class Background:
    """The data on independent axes, and the variances that they may have there.

    Attributes
    ----------
    data : array, shape (n_spatial, n_temporal)
        ``spatial @ values @ temporal``.
    spatial : array, shape (n_spatial, n_modes)
        From the caller's modes.
    temporal : array, shape (n_times, n_temporal)
        From the caller's samples.
    components : array, shape (n_components, n_spatial, n_temporal)
        The variances are a weighted sum of these.
    least : array, shape (n_components,)
        The least weights.
    draws : array, shape (n_draws, n_spatial, n_temporal) | None
        The trials' noise on one average's axes. The first component is then its variances.
    baseline : array, shape (n_spatial, n_more) | None
        A baseline's cosines, which hold only noise.
    baseline_components : array, shape (n_components, n_spatial, n_more) | None
        The components there.
    nearest : array of int, shape (n_more,) | None
        The temporal axis that is nearest to each of those in frequency.
    """

    data: Array
    spatial: Array
    temporal: Array
    components: Array
    least: Array
    draws: Array | None = None
    baseline: Array | None = None
    baseline_components: Array | None = None
    nearest: Array | None = None

    def first_weights(self) -> Array:
        """Give weights from which to learn."""
        if self.draws is not None:
            return np.where(self.least > 0, self.least, 0.01)
        return np.full(len(self.components), np.mean(self.data**2))

    def variances(self, weights: Array) -> Array:
        """Give the variance along each pair of axes."""
        flat = weights @ self.components.reshape(len(weights), -1)
        return flat.reshape(self.data.shape) + FLOOR * np.mean(self.data**2)

    def excess_over_trials(self, weights: Array) -> float:
        """Give the most that the variances exceed the trials' at any frequency.

        That is where fields can be, as the widespread components say.
        """
        fields = self.components[1:].sum(axis=(0, 2))
        noise = self.least[0] * self.components[0]
        return float(np.max(fields @ self.variances(weights) / (fields @ noise)))

    def excess_along(self, pattern: Array, wave: Array, weights: Array) -> float:
        """Give how much more noise one source's filter lets through than is modelled.

        Rhythms have their own patterns, which independent axes cannot all follow. The
        trials show that, or else the baseline.
        """
        if self.draws is None:
            return max(LEARNED_EXCESS, self._excess_in_baseline(pattern, wave, weights))
        signal = np.outer(pattern, wave)
        matched = signal / self.variances(weights)
        filters = np.hsplit(
            matched.astype(np.float32), len(wave) // self.draws.shape[2]
        )
        passed = sum(
            np.mean(np.tensordot(self.draws, each, 2) ** 2) for each in filters
        )
        surplus = passed - np.sum(self.components[0] * matched**2)
        # As for all filters, these trials understate it by the first weight.
        return float(1 + self.least[0] * surplus / np.sum(signal * matched))

    def _excess_in_baseline(self, pattern: Array, wave: Array, weights: Array) -> float:
        if self.baseline is None or self.nearest is None or not len(self.nearest):
            return 1.0
        matched = pattern[:, None] / self.variances(weights)
        information = pattern @ matched
        passed = np.sum(matched[:, self.nearest] * self.baseline, axis=0) ** 2
        # A short baseline has few frequencies, so the wave's neighbouring ones count too.
        shares = gaussian_filter(information * wave**2, len(wave) / len(self.nearest))
        ratios = passed / information[self.nearest]
        return float(np.average(ratios, weights=shares[self.nearest] + 1e-300))

    def updated(self, weights: Array, observed: Array, expected: Array) -> Array:
        """Take a step of MacKay's fixed point.

        ``observed`` are the squares of ``Σ⁻¹ y``, and ``expected`` the diagonal of ``Σ⁻¹``.
        """
        above = weights * np.tensordot(self.components, observed, 2)
        below = weights * np.tensordot(self.components, expected, 2)
        if self.draws is not None:
            # A component that has shrunk to nothing could not return.
            return np.maximum(weights * above / below, np.maximum(self.least, 1e-4))
        if self.baseline is not None and self.baseline_components is not None:
            variances = np.tensordot(weights, self.baseline_components, 1)
            variances += FLOOR * np.mean(self.data**2)
            squares = (self.baseline / variances) ** 2
            above += weights * np.tensordot(self.baseline_components, squares, 2)
            below += weights * np.tensordot(self.baseline_components, 1 / variances, 2)
        learned = weights * above / np.maximum(below, 1e-12)
        # Strong patterns are few, so their variances lean on the next group's.
        groups = learned.reshape(self.least.shape)
        counts = below.reshape(self.least.shape)
        for index in range(len(groups) - 2, -1, -1):
            total = counts[index] * groups[index] + PSEUDO_SAMPLES * groups[index + 1]
            groups[index] = total / (counts[index] + PSEUDO_SAMPLES)
        return np.maximum(groups.ravel(), 1e-6 * groups.max())


def joined(parts: list[Background]) -> Background:
    """Put the backgrounds of several averages side by side, with one spectrum for all."""
    first, count = parts[0], len(parts)
    found = replace(
        first,
        data=np.hstack([part.data for part in parts]),
        temporal=block_diag(*[first.temporal] * count),
        components=np.tile(first.components, count),
    )
    if first.baseline_components is None or first.nearest is None:
        return found
    starts = first.data.shape[1] * np.arange(count)
    return replace(
        found,
        baseline=np.hstack([p.baseline for p in parts if p.baseline is not None]),
        baseline_components=np.tile(first.baseline_components, count),
        nearest=np.ravel(starts[:, None] + first.nearest),
    )


def _tents(places: Array, knots: Array) -> Array:
    """Give the functions (n_knots, n_places) that interpolate linearly between knots."""
    knots = np.unique(knots)
    return np.array([np.interp(places, knots, unit) for unit in np.eye(len(knots))])


def _frequency_knots(frequencies: Array, count: int) -> Array:
    """Choose frequencies that lie closer together where a spectrum changes fastest."""
    steps = np.linspace(0, 1, count) ** 1.5
    return frequencies[np.round(steps * (len(frequencies) - 1)).astype(int)]


def _groups(n_spatial: int) -> Array:
    """Give groups (n_groups, n_spatial) of the axes, which grow from the first one on."""
    count = max(2, round(np.log(n_spatial) / np.log(GROUP_RATIO)) + 1)
    ranks = np.log(np.arange(1, n_spatial + 1))
    return _tents(ranks, np.linspace(0, ranks[-1], count))


def _products(spatial: Array, temporal: Array) -> Array:
    products = spatial[:, None, :, None] * temporal[None, :, None, :]
    return products.reshape(-1, spatial.shape[1], temporal.shape[1])


def _leading_axes(gram: Array, patterns: Array | None) -> Array:
    """Give the lead field's leading modes as rows, with the noise's strongest first.

    ``patterns`` has the noise covariance's eigenvectors, and their strengths.
    """
    axes = np.linalg.eigh(gram)[1][:, : -MOST_SPATIAL_MODES - 1 : -1].T
    if patterns is None:
        return axes
    # Patterns of one strength, as a diagonal covariance has, keep the lead field's order.
    strengths = axes @ (patterns / np.trace(patterns) + gram / np.trace(gram)) @ axes.T
    return np.linalg.eigh(strengths)[1][:, ::-1].T @ axes


def of_patterns(root: Array, gram: Array, patterns: Array | None) -> Background:
    """Give the background of data that are only a second moment, with a known root."""
    spatial = _leading_axes(gram, patterns)
    left, values, _ = np.linalg.svd(spatial @ root, full_matrices=False)
    # The leading patterns of noise alone were picked for their size, and pass for sources.
    typical = np.median(values[values > 1e-6 * values[0]]) if len(values) > 2 else 0.0
    count = int(np.clip(np.sum(values**2 > STANDS_OUT * typical**2), 1, MOST_PATTERNS))
    data = left[:, :count] * values[:count] * np.sqrt(count)
    # The patterns are sorted by their power, so each has its own level of noise too.
    groups, columns = _groups(len(spatial)), _groups(count)
    least = np.zeros((len(groups), len(columns)))
    return Background(data, spatial, np.eye(count), _products(groups, columns), least)


def of_averages(response: Response, gram: Array, patterns: Array | None) -> Background:
    """Give the background of averages, whose spectra must be learned from them."""
    spatial = _leading_axes(gram, patterns)
    return joined([_of_average(each, spatial) for each in response.averages()])


def _of_average(response: Response, spatial: Array) -> Background:
    cosines, frequencies = response.cosines(len(response.times))
    count = int(np.clip(len(frequencies) // COSINES_PER_BAND, 2, N_BANDS))
    knots = _frequency_knots(frequencies, count)
    groups, bands = _groups(len(spatial)), _tents(frequencies, knots)
    found = Background(
        spatial @ response.values @ cosines,
        spatial,
        cosines,
        _products(groups, bands),
        np.zeros((len(groups), len(bands))),
    )
    if response.baseline is None:
        return found
    cosines, before = response.cosines(response.baseline.shape[1], _MOST_TEMPORAL_MODES)
    # The mean has been taken from a baseline, and so is no sample of the noise.
    kept = (before > 0) & (before <= frequencies[-1])
    return replace(
        found,
        baseline=spatial @ response.baseline @ cosines[:, kept],
        nearest=np.abs(before[kept, None] - frequencies).argmin(axis=1),
        baseline_components=_products(groups, _tents(before[kept], knots)),
    )


def _inverse_root(samples: Array) -> Array:
    """Give the symmetric whitener of some rows, shrunk as far as they are few."""
    count, size = samples.shape
    matrix = samples.T @ samples / count
    share = size / (size + count)
    diagonal = np.diag(matrix) + 1e-9 * np.trace(matrix) / size
    values, vectors = np.linalg.eigh((1 - share) * matrix + share * np.diag(diagonal))
    return (vectors / np.sqrt(values)) @ vectors.T


def _noise_axes(draws: Array, gram: Array) -> tuple[Array, Array, Array]:
    """Give spatial and temporal whiteners of draws (n, M, T), and what variances remain.

    A Kronecker covariance comes first. Brain noise is slower than the sensors' own, so the
    spatial axes are then turned to those that sources and slow noise drive most.
    """
    n_spatial, n_temporal = draws.shape[1:]
    spatial = np.eye(n_spatial)
    for _ in range(2):
        temporal = _inverse_root((spatial @ draws).reshape(-1, n_temporal))
        spatial = _inverse_root((draws @ temporal).mT.reshape(-1, n_spatial))
    white = spatial @ draws @ temporal
    slow = (white * np.exp(-2 * np.arange(n_temporal) / n_temporal)).mT.reshape(
        -1, n_spatial
    )
    parts = slow.T @ slow, spatial @ gram @ spatial.T
    turn = np.linalg.eigh(sum(part / np.trace(part) for part in parts))[1][:, ::-1].T
    squares = np.mean((turn @ white) ** 2, axis=0)
    # Few draws need more smoothing, so that each variance rests on as many squares.
    width = np.sqrt(_SQUARES_PER_VARIANCE / len(draws) / (4 * np.pi))
    return turn @ spatial, temporal, gaussian_filter(squares, width)


def _held_out_excess(draws: Array, gram: Array) -> float:
    """Give how much more noise a source's filter lets through than the variances say.

    A whitener fits its own trials too well, so other trials tell.
    """
    is_held_out = np.arange(len(draws)) % _N_FOLDS == 0
    spatial, temporal, variances = _noise_axes(draws[~is_held_out], gram)
    weighted = spatial @ draws[is_held_out] @ temporal / variances
    fields = spatial @ gram @ spatial.T
    # A source's wave may be any, and is weighted as the noise lets it through.
    found = np.sum(weighted * (fields @ weighted), axis=1).mean(axis=0)
    return float(np.mean(found / (np.diag(fields) @ (1 / variances))))


def of_trials(response: Response, gram: Array) -> Background:
    """Give the background of averages whose trials show their noise."""
    assert response.draws is not None
    modes = _leading_axes(gram, None)
    cosines, frequencies = response.cosines(len(response.times))
    draws = modes @ (response.draws @ cosines)
    gram = modes @ gram @ modes.T
    spatial, temporal, noise = _noise_axes(draws, gram)
    fields = np.sum(spatial @ gram * spatial, axis=1)
    count = int(np.clip(len(frequencies) // COSINES_PER_BAND, 1, N_BANDS // 2))
    knots = _frequency_knots(frequencies, N_BANDS)[:: N_BANDS // count][:count]
    bands = _tents(frequencies, knots)
    widespread = _products(fields[None] / fields.mean(), bands)
    data = [
        spatial @ modes @ each.values @ cosines @ temporal
        for each in response.averages()
    ]
    first = Background(
        data[0],
        spatial @ modes,
        cosines @ temporal,
        np.concatenate([noise[None], widespread]),
        np.r_[max(_held_out_excess(draws, gram), 1), np.zeros(len(widespread))],
        (spatial @ draws @ temporal).astype(np.float32),
    )
    return joined([replace(first, data=each) for each in data])
