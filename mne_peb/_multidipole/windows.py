"""The priors on a time course: Gaussian processes in windows of time and frequency."""

from dataclasses import dataclass, replace
from functools import cache
from typing import TypeAlias

import numpy as np

from .._base.arrays import group_power, times
from .._base.typing import Array
from .response import to_cosines
from .whitening import Whitened

# A window is a Gaussian. Its time course is smooth over this share of its width.
SMOOTHNESS = 0.6
_N_FUNCTIONS = 8
# The prior probabilities of a transient, an oscillation and a time course that lasts.
TRANSIENT_SHARE, OSCILLATION_SHARE, LASTING_SHARE = 0.6, 0.15, 0.25
# Over what share of the span a lasting one may be smooth, and its most cosines.
_LASTING_SMOOTHNESS = 1 / 8, 1 / 32
_MOST_LASTING_FUNCTIONS = 32
# A time course's prior sizes, in standard deviations of the noise.
LEVELS = 3 * 2.0 ** np.arange(12)
# So many of the likeliest brief windows are summed over.
_SHORTLIST = 48
# Widespread activity has the data's own time courses for nothing, so a source may have them
# too. These are the prior odds of a mix of them, and of a window's part in them.
MIXED_ODDS = WINDOWED_ODDS = 0.3


# Roots (n_windows, n_functions, n_cosines), and their prior probabilities.
_Family: TypeAlias = tuple[Array, Array]


@dataclass(frozen=True)
class TimeCourse:
    """The likeliest prior of a source's time courses, and their mean under it.

    Attributes
    ----------
    root : array, shape (n_temporal, n_functions)
        A root of the prior covariance.
    mean : array, shape (n_averages, n_temporal)
        The posterior mean.
    log_gain : float
        The log Bayes factor of a source with this prior.
    log_volume : float
        The log of the sum of prior × evidence over all windows and sizes, over this
        one's evidence. Sizes count by their logarithm, and their prior is the location's.
    """

    root: Array
    mean: Array
    log_gain: float
    log_volume: float


@cache
def _standard_functions() -> tuple[Array, Array]:
    """Give a grid, and on it the leading functions of a window of unit width."""
    grid = np.linspace(-4.5, 4.5, 181)
    envelope = np.exp(-(grid**2) / 2)
    smooth = np.exp(-(((grid[:, None] - grid) / SMOOTHNESS) ** 2) / 2)
    values, vectors = np.linalg.eigh(np.outer(envelope, envelope) * smooth)
    leading = slice(None, -_N_FUNCTIONS - 1, -1)
    return grid, (vectors[:, leading] * np.sqrt(values[leading])).T


def _brief_windows(orders: Array, n_times: int) -> _Family:
    """Give transients and oscillations of every width, at every time and frequency."""
    grid, functions = _standard_functions()
    shares = (np.arange(n_times) + 0.5) / n_times
    widths = 1 / 2.0 ** np.arange(2, max(3, np.log2(1.5 * len(orders))))
    roots, priors, oscillates = [], [], []
    for width in widths:
        centres = np.arange(width / 2, 1, width)
        lags = (shares - centres[:, None]) / width
        slow = np.stack([np.interp(lags, grid, f, 0, 0) for f in functions], axis=1)
        slow = slow.astype(np.float32)
        # A carrier has both phases. Neighbours lie about one bandwidth apart.
        spacing = 1 / width
        carriers = spacing * np.unique(np.round(orders / spacing))
        for carrier in np.union1d(0, carriers):
            own = slow
            if carrier:
                angles = (np.pi * carrier * shares).astype(np.float32)
                half = slow[::2, : _N_FUNCTIONS // 2]
                own = np.hstack([half * np.cos(angles), half * np.sin(angles)])
            kept = to_cosines(own, orders)
            in_band = np.sum(kept**2, axis=(1, 2)) > np.sum(own**2, axis=(1, 2)) / 4
            roots.append(kept[in_band])
            prior = 1 / len(own) / (len(carriers) if carrier else 1)
            priors += [prior] * in_band.sum()
            oscillates += [carrier > 0] * in_band.sum()
    weights, kinds = np.array(priors), np.array(oscillates, int)
    weights /= np.bincount(kinds, weights)[kinds]
    weights *= np.array([TRANSIENT_SHARE, OSCILLATION_SHARE])[kinds]
    return np.concatenate(roots).astype(float), weights


def _lasting_windows(orders: Array) -> Array:
    """Give the roots of time courses whose spectra fall as 1/f², so none is ruled out."""
    steps = np.outer(_LASTING_SMOOTHNESS, np.pi * (orders - orders[0]))
    roots = np.eye(len(orders)) / np.sqrt(1 + steps**2)[:, None]
    return roots[:, :_MOST_LASTING_FUNCTIONS]


def _fixed_families(whitened: Whitened) -> list[_Family]:
    """Give the priors that do not depend on the data's time courses."""
    orders, (n_temporal, n_times) = whitened.orders, whitened.to_samples.shape
    if orders is None:
        # A source has a share of each pattern's power, or the same in all.
        sizes = np.linalg.norm(whitened.data[0], axis=0)
        roots, priors = [np.diag(sizes), np.eye(n_temporal)], [1.0, 1.0]
        if whitened.groups is not None:  # or it is in one group alone
            members = np.unique(whitened.groups)[:, None] == whitened.groups
            roots += [np.diag(1.0 * own) for own in members]
            priors += [2 / len(members)] * len(members)
        return [(np.array(roots), np.array(priors))]
    if n_temporal < 4:
        return [(np.eye(n_temporal)[None], np.ones(1))]
    lasting = _lasting_windows(orders), np.full(2, LASTING_SHARE / 2)
    return [each for each in (_brief_windows(orders, n_times), lasting) if len(each[0])]


def _data_families(whitened: Whitened, brief: _Family) -> list[_Family]:
    """Give the priors within the data's time courses that stand out of the noise."""
    background, count = whitened.background, whitened.background.n_signals
    if whitened.orders is None or not count:
        return []
    modes, amplitudes = background.modes[:, :count], np.sqrt(background.powers[:count])
    in_cosines = np.linalg.solve(whitened.temporal, modes).T
    mixes = np.array([amplitudes, np.sqrt(amplitudes)])[..., None] * in_cosines
    families = [(mixes, np.full(2, MIXED_ODDS / 2))]
    on_axes, priors = times(brief[0], whitened.temporal), brief[1]
    along = on_axes @ modes
    overlaps = group_power(along) > group_power(on_axes) / 5
    if count > 1 and overlaps.any():
        priors = WINDOWED_ODDS * priors[overlaps] / priors[overlaps].sum()
        families.append((along[overlaps] @ in_cosines, priors))
    return families


class Windows:
    """All the priors that a time course may have, in families of equal rank.

    Attributes
    ----------
    roots : list of array, shape (n_windows, n_functions, n_temporal)
        Roots of each family's covariances, for a unit sum of squares over the samples.
    log_priors : list of array, shape (n_windows,)
        Their prior probabilities.
    """

    def __init__(self, whitened: Whitened) -> None:
        families = _fixed_families(whitened)
        self._n_fixed = len(families)
        families += _data_families(whitened, families[0])
        total = sum(priors.sum() for _, priors in families)
        self.roots, self.log_priors = [], []
        for roots, priors in families:
            roots = roots / np.linalg.norm(roots, axis=(1, 2), keepdims=True)
            self.roots.append(times(roots, whitened.temporal))
            self.log_priors.append(np.log(priors / total))

    def guesses(self) -> Array:
        """Give likely time courses (n_guesses, n_temporal), each of unit norm."""
        roots = self.roots[0]
        if self._n_fixed > 1:  # a transient's leading functions, or a carrier's phases
            roots = roots[:, [0, 1, _N_FUNCTIONS // 2]]
        guesses = np.vstack(list(roots))
        return guesses / np.linalg.norm(guesses, axis=1, keepdims=True).clip(1e-150)

    def fit(
        self, precision: Array, projected: Array, only_fixed: bool = False
    ) -> TimeCourse:
        """Weigh every window and size, or ``only_fixed`` ones and not the data's own.

        The log likelihood of an average's time course ``a`` is
        ``projected·a - aᵀ precision a / 2``.
        """
        count = self._n_fixed if only_fixed else len(self.roots)
        fits = [
            _fit_family(self.roots[index], self.log_priors[index], precision, projected)
            for index in range(count)
        ]
        log_sums = [fit.log_gain + fit.log_volume for fit in fits]
        best = fits[int(np.argmax(log_sums))]
        return replace(best, log_volume=np.logaddexp.reduce(log_sums) - best.log_gain)


def _shortlist(roots: Array, precision: Array, projected: Array) -> Array:
    """Give the windows that hold most of a roughly whitened time course."""
    flat = roots.reshape(-1, roots.shape[2])
    ridge = (1e-3 * np.abs(precision.diagonal()).mean() + 1e-300) * np.eye(
        len(precision)
    )
    estimate = np.linalg.solve(precision + ridge, projected.T)
    along = np.sum((flat @ projected.T) * (flat @ estimate), axis=1)
    merits = along.reshape(roots.shape[:2]).sum(axis=1) / group_power(roots)
    return np.argsort(-merits, kind="stable")[:_SHORTLIST]


def _fit_family(
    roots: Array, log_priors: Array, precision: Array, projected: Array
) -> TimeCourse:
    if len(roots) > _SHORTLIST:
        kept = _shortlist(roots, precision, projected)
        roots, log_priors = roots[kept], log_priors[kept]
    weighted = times(roots, precision)
    values, vectors = np.linalg.eigh(weighted @ roots.mT)
    values = np.maximum(values, 0)
    along = vectors.mT @ (roots @ projected.T)
    variances = LEVELS**2 / np.maximum(values.sum(axis=1, keepdims=True), 1e-300)
    total = 1 + variances[..., None] * values[:, None]
    explained = variances[..., None] * np.sum(along**2, axis=2)[:, None] / total
    log_gains = np.sum(explained - len(projected) * np.log(total), axis=2) / 2
    scores = log_gains + log_priors[:, None]
    window, level = np.unravel_index(scores.argmax(), scores.shape)
    log_sum = scores.max() + np.log(np.exp(scores - scores.max()).sum())
    log_sum += np.log(np.log(LEVELS[1] / LEVELS[0]))

    variance = variances[window, level]
    coefficients = variance * along[window] / total[window, level][:, None]
    return TimeCourse(
        np.sqrt(variance) * roots[window].T,
        (vectors[window] @ coefficients).T @ roots[window],
        float(log_gains[window, level]),
        float(log_sum - log_gains[window, level]),
    )
