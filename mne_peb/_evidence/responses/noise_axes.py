"""Find axes in space and time along which the background is independent.

They come from the trials, from averages alone, or from a second moment.
"""

from dataclasses import replace

import numpy as np
from scipy.ndimage import gaussian_filter

from ..._common.typing import Array
from .background import Background, joined
from .response import MOST_TEMPORAL_MODES, Response

MOST_SPATIAL_MODES = 120
# Data without a time axis enter as at most this many of their leading patterns: those with
# so many times the median one's power.
MOST_PATTERNS = 12
STANDS_OUT = 3.0
_N_FOLDS = 4
_SQUARES_PER_VARIANCE = 400
# The spectrum is learned at this many frequencies, and compared between as many bands.
N_BANDS = 8
# A band has at least this many cosines, or its variance would follow chance.
COSINES_PER_BAND = 4
# An average's spectrum is learned for groups of patterns, each this many times the last.
GROUP_RATIO = 2.5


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
    cosines, before = response.cosines(response.baseline.shape[1], MOST_TEMPORAL_MODES)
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
