"""Put the data on axes in space and time along which the noise is independent.

The noise comes from the trials, from averages alone, or from a second moment.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.ndimage import gaussian_filter

from .._base.covariances import shrinkage_share, shrunk
from .._base.typing import Array
from .background import ERRORS, NEUTRAL_DECAYS, Background
from .response import Response, to_cosines, to_samples

_MOST_SPATIAL_AXES = 120
# No variance is below this share of the data's mean square, however clean they are.
_FLOOR = 1e-4
# Data without a time axis enter as at most this many of their leading patterns: those with
# so many times the power of the rest.
_MOST_PATTERNS = 10
_STANDS_OUT = 3.0
# Such a pattern blends many generators, so a source fits it only to this share.
_BLEND = 0.3
_N_FOLDS = 4
_SQUARES_PER_VARIANCE = 400
# An average's spectrum is learned at this many frequencies, with so many cosines for each.
_N_BANDS = 8
_COSINES_PER_BAND = 4
# It is learned for groups of spatial axes, each this many times the last. A group leans on
# the next as on so many samples.
_GROUP_RATIO = 2.5
_PSEUDO_SAMPLES = 3.0
_N_STEPS = 12
# So many of an average's leading time courses are taken for no noise.
_RESPONSE_MODES = 2
# A learned variance rests on few samples, so a source must stand out of this much more.
LEARNED_EXCESS = 1.15
# Real noise does not quite separate into space and time. Where it is a source's only rival,
# the source must stand out of this much more than the trials show.
TRIAL_EXCESS = 1.2


@dataclass(frozen=True)
class Whitened:
    """The data on independent axes.

    Attributes
    ----------
    data : array, shape (n_averages, n_spatial, n_temporal)
        The data.
    background : Background
        Their covariance without any source.
    spatial : array, shape (n_spatial, n_modes)
        From the caller's modes to the spatial axes.
    temporal : array, shape (n_temporal, n_temporal)
        From the cosines to the temporal axes.
    to_samples : array, shape (n_temporal, n_times)
        From the temporal axes to the caller's samples.
    orders : array of int, shape (n_temporal,) | None
        Those of the cosines. None if the data have no course in time.
    gram : array, shape (n_spatial, n_spatial)
        The covariance of a field from all over the brain.
    steady : float
        So many times that is a part of the noise of continuous data.
    groups : array of int, shape (n_temporal,) | None
        Those of ``Patterns``, if the data are such.
    """

    data: Array
    background: Background
    spatial: Array
    temporal: Array
    to_samples: Array
    orders: Array | None
    gram: Array
    steady: float = 0.0
    groups: Array | None = None

    @property
    def is_moment(self) -> bool:
        """Whether the data stand for the second moment of continuous data."""
        return self.orders is None and self.groups is None

    @cached_property
    def to_modes(self) -> Array:
        """From the spatial axes back to the caller's modes."""
        return np.linalg.pinv(self.spatial)


def _tents(points: Array, knots: Array) -> Array:
    """Give the functions (n_knots, n_places) that interpolate linearly between knots."""
    knots = np.unique(knots)
    return np.array([np.interp(points, knots, unit) for unit in np.eye(len(knots))])


def leading_axes(gram: Array) -> Array:
    """Give the lead field's leading modes as rows."""
    return np.linalg.eigh(gram)[1][:, : -_MOST_SPATIAL_AXES - 1 : -1].T


def _background(data: Array, noise: Array, gram: Array) -> Background:
    noise = noise + _FLOOR * np.mean(data**2)
    return Background.of(data, noise, np.diag(gram) / np.trace(gram)).fitted_to(data)


def steady_levels(variances: Array, smooth: Array) -> Array:
    """Fit a white and a smooth level to the variances along the lead field's modes."""
    shapes = np.array([np.ones(len(smooth)), smooth])
    levels = variances.mean() / shapes.mean(axis=1) / 2
    for _ in range(50):
        total = levels @ shapes
        levels *= np.sqrt(shapes @ (variances / total**2) / (shapes @ (1 / total)))
        levels[0] = max(levels[0], _FLOOR * variances.mean())
    return levels


def whiten_moment(root: Array, gram: Array) -> Whitened:
    """Take the patterns of a second moment, with a known root, that stand out.

    The rest is white noise, and steady activity all over the brain. No pattern is known
    better than one of those.
    """
    axes = leading_axes(gram)
    smooth, root = np.sum(axes @ gram * axes, axis=1).clip(0), axes @ root
    rest = variances = np.sum(root**2, axis=1)
    for _ in range(_N_STEPS):
        white, steady = steady_levels(rest, smooth)
        scales = np.sqrt(white + steady * smooth)[:, None]
        left, sizes, _ = np.linalg.svd(root / scales, full_matrices=False)
        # Few samples put all their noise into as many patterns.
        needed = _STANDS_OUT * max(1, len(axes) / len(sizes))
        count = int(np.clip(np.sum(sizes**2 > needed), 1, _MOST_PATTERNS))
        excess = left[:, :count] ** 2 @ np.maximum(sizes[:count] ** 2 - 1, 0)
        rest = np.maximum(variances - scales[:, 0] ** 2 * excess, 0)
    spatial = axes / scales
    gram = spatial @ gram @ spatial.T
    data = (left[:, :count] * sizes[:count])[None]
    background = _background(data, np.full(data.shape[1:], 1 / len(axes)), gram)
    background = replace(background, decays=NEUTRAL_DECAYS, least_error=_BLEND)
    background = background.fitted_to(data)
    # As many samples as there are patterns would have this moment.
    identity = np.eye(count)
    back = identity * np.sqrt(count)
    return Whitened(data, background, spatial, identity, back, None, gram, steady)


def _learned_noise(
    data: Array, baseline: Array, frequencies: Array, background: Background
) -> Array:
    """Learn spectra for groups of spatial axes, by MacKay's fixed point.

    ``frequencies`` are those of the data's cosines, and then of the baseline's. A response
    would pass for slow noise, so the leading time courses may have any smooth field.
    """
    n_spatial, n_temporal = data.shape[1:]
    n_groups = max(2, round(np.log(n_spatial) / np.log(_GROUP_RATIO)) + 1)
    ranks = np.log(np.arange(1, n_spatial + 1))
    groups = _tents(ranks, np.linspace(0, ranks[-1], n_groups))
    # The knots lie closer together where a spectrum changes fastest.
    n_bands = int(np.clip(n_temporal // _COSINES_PER_BAND, 2, _N_BANDS))
    knots = np.quantile(frequencies[:n_temporal], np.linspace(0, 1, n_bands) ** 1.5)
    bands = _tents(frequencies, knots)
    is_free = np.arange(len(background.powers)) < min(_RESPONSE_MODES, n_temporal // 3)

    floor = _FLOOR * np.mean(data**2)
    levels = np.full((len(groups), len(bands)), np.median(data**2) + floor)
    for _ in range(_N_STEPS):
        noise, before = np.hsplit(groups.T @ levels @ bands + floor, [n_temporal])
        fitted = replace(background, noise=noise).fitted_to(data, prefer_sources=False)
        widespread = np.where(is_free, 4 * fitted.powers, fitted.widespread)
        fitted = replace(fitted, error=ERRORS[0], widespread=widespread)
        observed = np.mean(
            np.dstack([fitted.solve(data), baseline / before]) ** 2, axis=0
        )
        expected = np.hstack([1 / noise - np.sum(fitted.taken**2, axis=1), 1 / before])
        counts = np.maximum(levels * (groups @ expected @ bands.T), 1e-12)
        levels = levels**2 * (groups @ observed @ bands.T) / counts
        for index in reversed(range(len(levels) - 1)):
            total = counts[index] * levels[index] + _PSEUDO_SAMPLES * levels[index + 1]
            levels[index] = total / (counts[index] + _PSEUDO_SAMPLES)
        levels = np.maximum(levels, 1e-6 * levels.max())
    return LEARNED_EXCESS * groups.T @ levels @ bands[:, :n_temporal]


def whiten_averages(response: Response, gram: Array) -> Whitened:
    """Learn the noise from averages and their baselines."""
    spatial = leading_axes(gram)
    gram = spatial @ gram @ spatial.T
    orders, frequencies = response.cosines()
    data = to_cosines(spatial @ response.values, orders)
    baseline, before = response.baseline_spectrum(frequencies[-1])
    if response.quiet is not None:  # the window has it already
        baseline, before = baseline[..., :0], before[:0]
    start = _background(data, np.full(data.shape[1:], np.median(data**2)), gram)
    noise = _learned_noise(data, spatial @ baseline, np.r_[frequencies, before], start)
    identity = np.eye(len(orders))
    back = to_samples(identity, orders, len(response.times))
    background = _background(data, noise, gram)
    return Whitened(data, background, spatial, identity, back, orders, gram)


def _inverse_root(samples: Array, independent: float) -> Array:
    """Give the symmetric whitener of some rows, shrunk as far as they are few."""
    count, size = samples.shape
    matrix = samples.T @ samples / count
    share = shrinkage_share(size, count * independent)
    diagonal = np.diag(matrix) + 1e-9 * np.trace(matrix) / size
    values, vectors = np.linalg.eigh(shrunk(matrix, np.diag(diagonal), share))
    return (vectors / np.sqrt(values)) @ vectors.T


def _residual_axes(
    residuals: Array, gram: Array, independent: float
) -> tuple[Array, Array, Array]:
    """Give spatial and temporal whiteners of residuals, and what variances remain.

    A Kronecker covariance comes first. Brain noise is slower than the sensors' own, so the
    spatial axes are then turned to those that sources and slow noise drive most.
    """
    n_spatial, n_temporal = residuals.shape[1:]
    spatial = np.eye(n_spatial)
    for _ in range(2):
        temporal = _inverse_root(
            (spatial @ residuals).reshape(-1, n_temporal), independent
        )
        spatial = _inverse_root(
            (residuals @ temporal).mT.reshape(-1, n_spatial), independent
        )
    white = spatial @ residuals @ temporal
    slowness = np.exp(-2 * np.arange(n_temporal) / n_temporal)
    slow = (white * slowness).mT.reshape(-1, n_spatial)
    parts = slow.T @ slow, spatial @ gram @ spatial.T
    turn = np.linalg.eigh(sum(part / np.trace(part) for part in parts))[1][:, ::-1].T
    squares = np.mean((turn @ white) ** 2, axis=0)
    # Few trials need more smoothing, so that each variance rests on as many squares.
    width = np.sqrt(_SQUARES_PER_VARIANCE / len(residuals) / (4 * np.pi))
    return turn @ spatial, temporal, gaussian_filter(squares, width)


def _held_out_excess(residuals: Array, gram: Array, independent: float) -> float:
    """Give how much more noise a source's filter lets through than the variances say.

    A whitener fits its own trials too well, so other trials tell.
    """
    is_held_out = np.arange(len(residuals)) % _N_FOLDS == 0
    spatial, temporal, variances = _residual_axes(
        residuals[~is_held_out], gram, independent
    )
    weighted = spatial @ residuals[is_held_out] @ temporal / variances
    fields = spatial @ gram @ spatial.T
    found = np.sum(weighted * (fields @ weighted), axis=1).mean(axis=0)
    return float(np.mean(found / (np.diag(fields) @ (1 / variances))))


def whiten_trials(response: Response, gram: Array) -> Whitened:
    """Whiten averages in space and time by their trials' residuals."""
    assert response.residuals is not None
    leading = leading_axes(gram)
    orders, _ = response.cosines()
    residuals = leading @ to_cosines(response.residuals, orders)
    leading_gram, independent = leading @ gram @ leading.T, response.independent_share
    spatial, temporal, noise = _residual_axes(residuals, leading_gram, independent)
    noise *= max(_held_out_excess(residuals, leading_gram, independent), 1)
    spatial = spatial @ leading
    data = to_cosines(spatial @ response.values, orders) @ temporal
    back = to_samples(np.linalg.inv(temporal), orders, len(response.times))
    gram = spatial @ gram @ spatial.T
    background = _background(data, noise, gram)
    if not background.n_signals:  # so a weak source's only rival is the known noise
        noise = TRIAL_EXCESS * background.noise
        background = replace(background, noise=noise, is_quiet=True).fitted_to(data)
    return Whitened(data, background, spatial, temporal, back, orders, gram)
