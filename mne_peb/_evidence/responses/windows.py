"""When a source may be active: Gaussian processes within windows of time."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import expit

from ..._common.typing import Array
from ..groups import times
from .sums import logsumexp

# The windows' standard deviations, as shares of the fitted span. Each lies one from the
# next, and a wave in it is smooth over this share of it.
WIDTHS = 1 / 2.0 ** np.arange(2, 6)
# A span with this many temporal axes also has windows of half the narrowest width.
_LONG = 100
SMOOTHNESS = 0.6
_N_FUNCTIONS = 8
# The prior probability of a wave that fills the whole span, and how smooth it may be.
LASTING_SHARE = 0.25
_LASTING_SMOOTHNESS = 1 / 8, 1 / 32
# A wave's prior sizes, in standard deviations of the noise.
_LEVELS = 3 * 2.0 ** np.arange(12)


@dataclass(frozen=True)
class Wave:
    """A draw of a source's wave.

    Attributes
    ----------
    values : array, shape (n_temporal,)
        On the background's temporal axes.
    samples, mean : array, shape (n_times,)
        The draw in time, and the mean that it was drawn about.
    root : array, shape (n_temporal, n_functions)
        A root of its prior covariance.
    """

    values: Array
    samples: Array
    mean: Array
    root: Array

    def times(self, factor: float) -> "Wave":
        """Scale it."""
        parts = self.values, self.samples, self.mean, self.root
        return Wave(*(factor * part for part in parts))


@dataclass(frozen=True)
class _Family:
    """Windows with equally many functions: (n_windows, n_times or n_temporal, n)."""

    in_time: Array
    on_axes: Array
    log_priors: Array

    @cached_property
    def as_rows(self) -> Array:
        """``on_axes`` with its last two axes swapped."""
        return np.ascontiguousarray(self.on_axes.mT)


def _roots(covariances: Array, count: int) -> Array:
    """Give the leading functions of some covariances, scaled to a total variance of one."""
    values, vectors = np.linalg.eigh(covariances)
    values, vectors = (
        np.maximum(values[:, : -count - 1 : -1], 0),
        vectors[..., : -count - 1 : -1],
    )
    return vectors * np.sqrt(values / values.sum(axis=1, keepdims=True))[:, None]


def _of_several(family: _Family, count: int) -> tuple[_Family, _Family]:
    """Give the windows of a source that is in one of some averages, and in all of them.

    The two are equally likely. In all of them, it has one window and a wave for each.
    """

    def in_one(roots: Array) -> Array:
        return np.concatenate([np.kron(unit[:, None], roots) for unit in np.eye(count)])

    def in_all(roots: Array) -> Array:
        blocks = np.einsum("ab,wtf->watfb", np.eye(count) / np.sqrt(count), roots)
        return blocks.reshape(len(roots), count * roots.shape[1], -1)

    half = family.log_priors - np.log(2)
    each = np.tile(half - np.log(count), count)
    return (
        _Family(in_one(family.in_time), in_one(family.on_axes), each),
        _Family(in_all(family.in_time), in_all(family.on_axes), half),
    )


class Windows:
    """All the priors that a wave may have.

    ``temporal`` takes samples to the background's axes, for ``n_averages`` side by side. If
    that is zero, the samples are in no order, and any wave is as likely as another.
    """

    def __init__(self, temporal: Array, n_averages: int) -> None:
        n_times, n_temporal = np.array(temporal.shape) // max(n_averages, 1)
        self.families = self._of_one(temporal[:n_times, :n_temporal], n_averages > 0)
        self.n_averages = max(n_averages, 1)
        self._n_guesses = 2 if len(self.families) > 1 else None
        if n_averages > 1:
            pairs = [_of_several(family, n_averages) for family in self.families]
            self.families = [family for pair in pairs for family in pair]

    @staticmethod
    def _of_one(temporal: Array, has_times: bool) -> list[_Family]:
        n_times, n_temporal = temporal.shape
        span = np.linalg.qr(temporal)[0]
        if not has_times or n_temporal < 4:
            anything = span[None] / np.sqrt(n_temporal)
            return [_Family(anything, temporal.T @ anything, np.zeros(1))]
        # The covariances are worked out on a grid that is fine enough for the axes.
        grid = np.arange(0, n_times, max(1, n_times // (4 * n_temporal)))
        shares = (grid + 0.5) / n_times
        lags = shares[:, None] - shares
        brief, priors = [], []
        widths = [w for w in WIDTHS if w * n_temporal >= 0.5] or [WIDTHS[0]]
        widths += [WIDTHS[-1] / 2] * int(n_temporal >= _LONG)
        for width in widths:
            smooth = np.exp(-((lags / (SMOOTHNESS * width)) ** 2) / 2)
            for centre in np.arange(width / 2, 1, width):
                envelope = np.exp(-(((shares - centre) / width) ** 2) / 2)
                weighted = span[grid] * envelope[:, None]
                brief.append(weighted.T @ smooth @ weighted)
                priors.append((1 - LASTING_SHARE) * width / len(widths))
        # Their spectra fall as 1/f², so that no wave is ruled out.
        lasting = [
            span[grid].T @ np.exp(-np.abs(lags) / length) @ span[grid]
            for length in _LASTING_SMOOTHNESS
        ]
        families = []
        for covariances, count, chances in (
            (brief, _N_FUNCTIONS, priors),
            (lasting, n_temporal, [LASTING_SHARE / len(lasting)] * len(lasting)),
        ):
            in_time = span @ _roots(np.array(covariances), count)
            families.append(_Family(in_time, temporal.T @ in_time, np.log(chances)))
        return families

    def activity(self, wave: Wave, precision: Array, projected: Array) -> Array:
        """Give the probability that a source is active in each average, if it is in any.

        Beforehand that is one half, for each that its window covers.
        """
        if self.n_averages == 1:
            return np.ones(1)
        log_odds = np.full(self.n_averages, -np.inf)
        for index, rows in enumerate(
            np.split(np.arange(len(projected)), self.n_averages)
        ):
            if (root := wave.root[rows]).any():
                root = root[:, root.any(axis=0)]
                own = precision[np.ix_(rows, rows)]
                left = (
                    projected[rows]
                    - precision[rows] @ wave.values
                    + own @ wave.values[rows]
                )
                total, along = np.eye(root.shape[1]) + root.T @ own @ root, left @ root
                gain = (
                    along @ np.linalg.solve(total, along) - np.linalg.slogdet(total)[1]
                )
                log_odds[index] = gain / 2
        chances = np.clip(expit(log_odds), 1e-12, 1 - 1e-12)
        return np.minimum(chances / -np.expm1(np.log1p(-chances).sum()), 1)

    def guesses(self) -> tuple[Array, Array]:
        """Give each brief window's two likeliest waves: on the axes, and in time."""
        family, count = self.families[0], self._n_guesses
        on_axes, in_time = family.on_axes[..., :count], family.in_time[..., :count]
        return np.hstack(list(on_axes)), np.hstack(list(in_time))

    def draw(
        self, precision: Array, projected: Array, rng: np.random.Generator
    ) -> tuple[Wave, float]:
        """Draw a window, a size and a wave; and give the log of their Bayes factor.

        The log likelihood of a wave ``a`` is ``projected·a - aᵀ precision a / 2``.
        """
        scores, parts = [], []
        for family in self.families:
            roots = family.on_axes
            values, vectors = np.linalg.eigh(times(family.as_rows, precision) @ roots)
            values = np.maximum(values, 0)
            along = ((projected @ roots)[:, None] @ vectors)[:, 0]
            sizes = _LEVELS**2 / np.maximum(values.sum(axis=1, keepdims=True), 1e-12)
            total = 1 + sizes[..., None] * values[:, None]
            gain = sizes[..., None] * along[:, None] ** 2 / total - np.log(total)
            scores.append(gain.sum(axis=2) / 2 + family.log_priors[:, None])
            parts += [
                (family, i, values, vectors, along, sizes) for i in range(len(roots))
            ]
        table = np.concatenate(scores)
        evidence = logsumexp(table)
        flat = np.argmax(table + rng.gumbel(size=table.shape))
        window, level = divmod(int(flat), len(_LEVELS))
        family, index, values, vectors, along, sizes = parts[window]
        size = sizes[index, level]
        variances = size / (1 + size * values[index])
        mean = vectors[index] @ (variances * along[index])
        drawn = mean + vectors[index] @ rng.normal(0, np.sqrt(variances))
        wave = Wave(
            family.on_axes[index] @ drawn,
            family.in_time[index] @ drawn,
            family.in_time[index] @ mean,
            np.sqrt(size) * family.on_axes[index],
        )
        # The levels are a grid over the log of the size, whose prior is the place's.
        return wave, evidence + np.log(np.log(_LEVELS[1] / _LEVELS[0]))
