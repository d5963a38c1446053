"""Which rhythms change their power, and by how much any source among them does.

A rhythm's power varies much from trial to trial, with a field that is a source's. So the
patterns say where the sources are, and the spread over trials says whether they change.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special, stats
from scipy.spatial.distance import cdist

from .._base.arrays import outer_sum
from .._base.typing import Array
from .patterns import Patterns
from .rhythms import Rhythms, contrasted_rhythms, independent_rhythms
from .segments import Segments, normal_deviates, scatter
from .whitening import leading_axes, steady_levels

# The data are taken along so many of the lead field's modes, with so many samples for each.
N_AXES = 60
_SAMPLES_PER_AXIS = 20
# This share of the mean variance is added to that along each, before whitening.
RIDGE = 0.003
_N_FOLDS = 10
# A segment with more than this many times the usual power counts as if it had that much.
_OUTLYING = 2.0
# The log of a power is taken after adding this share of its mean.
_SOFTENING = 0.1
# Arousal and the like move many rhythms together: one such factor for so many trials.
_TRIALS_PER_FACTOR = 10
_MOST_FACTORS = 3

# A changed rhythm's z has this standard deviation, and these prior odds.
EFFECT_SPREAD = 4.0
PRIOR_ODDS = 1 / 100
# The odds are even within this many metres of the mirror image of one that has changed.
MIRRORED = 0.03
# A rhythm is fitted from this probability on, and at most so many are.
_WORTH_FITTING = 0.4
_MOST_FITTED = 8
# Folds share their training trials, so by chance such a filter's z is this much larger.
CROSS_FITTED = 1.25
# A pattern has a rough location if one dipole explains this share of it.
_DIPOLAR = 0.8

# A source's own change in dB has a Student t prior with this scale and 4 degrees of
# freedom.
_CHANGE_SCALE = 5.0
_CHANGES = np.linspace(-30, 30, 1201)
# The log of the share of other activity in a filter's output is known to this much.
LEAK_SPREAD = 1.0
# It is about this many times what a smooth background gives: a filter is never the best.
_LEAK_EXCESS = 2.0
_MOST_FILTER_ERROR = 0.1
_LEAKS = np.geomspace(1e-3, 0.97, 80)


@dataclass(frozen=True)
class Change:
    """A source's own change of power in dB, with its 95% interval."""

    median: float
    low: float
    high: float


def probability_of_change(z: Array, prior_odds: Array | float = PRIOR_ODDS) -> Array:
    """Give the probability that a rhythm has changed, from its normal deviate."""
    total = 1 + EFFECT_SPREAD**2
    log_factor = (z**2 * (1 - 1 / total) - np.log(total)) / 2
    return special.expit(log_factor + np.log(prior_odds))


def with_mirror_images(
    z: Array, positions: Array, prior_odds: float = PRIOR_ODDS
) -> Array:
    """Give those probabilities, where a change makes one at its mirror image likely."""
    alone = probability_of_change(z, prior_odds)
    is_across = np.outer(positions[:, 0], positions[:, 0]) < 0
    is_image = is_across & (cdist(positions, positions * [-1, 1, 1]) < MIRRORED)
    has_image = np.max(is_image * alone, axis=1)
    return has_image * probability_of_change(z, 1.0) + (1 - has_image) * alone


class SharedSwings:
    """What the rhythms' log powers do together from trial to trial, as a factor model.

    By chance one side has more of each factor. The rhythms that have not changed show how
    much, and that is taken out of every difference.
    """

    def __init__(self, segments: Segments, logs: Array) -> None:
        self._segments = segments
        count = min(_MOST_FACTORS, int(segments.freedom) // _TRIALS_PER_FACTOR)
        self._freedom = segments.freedom - count
        z, influences, _ = self._standardised(logs)
        self._scores = np.linalg.svd(influences, full_matrices=False)[0][:, :count]
        loadings, own = self._split(influences)
        changed = probability_of_change(z)
        for _ in range(10):
            weights = 1 / (own + changed * EFFECT_SPREAD**2)
            self._doubt = np.linalg.inv(np.eye(count) + loadings * weights @ loadings.T)
            self._shift = self._doubt @ loadings @ (weights * z)
            changed = probability_of_change(self.deviates(logs))

    def _standardised(self, logs: Array) -> tuple[Array, Array, Array]:
        """Give the differences and the trials' influences over their errors, and those."""
        influences = self._segments.influences(logs)
        errors = np.linalg.norm(influences, axis=0) + 1e-12
        differences = np.subtract(*self._segments.shares @ logs)
        return differences / errors, influences / errors, errors

    def _split(self, influences: Array) -> tuple[Array, Array]:
        """Give the factors' loadings, and the variances that they leave."""
        loadings = self._scores.T @ influences
        left = np.maximum(1 - np.sum(loadings**2, axis=0), 0.05)
        return loadings, left * (self._segments.freedom / self._freedom) ** 2

    def chance(self, logs: Array) -> tuple[Array, Array]:
        """Give the factors' part in some differences, and the error's remaining share."""
        _, influences, errors = self._standardised(logs)
        loadings, own = self._split(influences)
        shared = np.sum(loadings * (self._doubt @ loadings), axis=0)
        return errors * (self._shift @ loadings), np.sqrt(own + shared)

    def deviates(self, logs: Array) -> Array:
        """Give the normal deviate of the change in each column of log powers."""
        z, _, errors = self._standardised(logs)
        shift, share = self.chance(logs)
        return normal_deviates((z - shift / errors) / share, self._freedom)


class PowerChanges:
    """The rhythms that change in some segments, and the change of any source in them.

    Parameters
    ----------
    segments : Segments
        The data.
    gain : array, shape (n_sources, n_orient, n_modes)
        The lead field.
    positions : array, shape (n_sources, 3)
        The sources', in a frame whose x is zero between the hemispheres.

    Attributes
    ----------
    patterns : Patterns
        The fields of those rhythms. Their mean square is the size of the change.
    signs : array, shape (n_columns,)
        Whether each rises or falls.
    """

    def __init__(self, segments: Segments, gain: Array, positions: Array) -> None:
        self._segments = segments
        self._gram = outer_sum(
            gain, 1 / np.sum(gain**2, axis=(1, 2)).clip(1e-300) ** 0.5
        )
        self._whiten()
        self._folds = segments.folds(_N_FOLDS)
        independent = independent_rhythms(self._white, self._folds.max() + 1)
        self._swings = SharedSwings(segments, self._log_powers(independent.filters))
        contrasted = contrasted_rhythms(self._white, segments, self._folds)
        changed, others = self._choose(independent.beside(contrasted))
        images = self._mirror_images(changed, others, gain, positions)
        self._rhythms = changed.beside(images)
        self.patterns, self.signs = self._patterns()

    def _whiten(self) -> None:
        """Even out the spectrum and the axes, and give outlying segments less weight."""
        samples = self._segments.samples
        most = max(2, samples[:, 0].size // _SAMPLES_PER_AXIS)
        self._to_axes = leading_axes(self._gram)[: min(N_AXES, most)]
        flat = self._to_axes @ samples
        # Or the band's lowest frequencies would hide the others.
        flat /= np.sqrt(np.median(np.sum(flat**2, axis=1), axis=0) + 1e-300)
        # All count alike, or the smaller side would look weak in its own filters.
        evenly = np.full(len(flat), 1 / len(flat))
        values, vectors = np.linalg.eigh(scatter(flat, evenly))
        self._whitener = (vectors / np.sqrt(values + RIDGE * values.mean())).T
        white = self._whitener @ flat
        sizes = np.sum(white**2, axis=(1, 2))
        self._weights = np.minimum(1, _OUTLYING * np.median(sizes) / (sizes + 1e-300))
        self._white = white * np.sqrt(self._weights)[:, None, None]
        self._mean = scatter(self._white, evenly)

    def _powers(self, filters: Array, white: Array) -> Array:
        """Give the segments' powers (n_segments, n), each through its fold's filters."""
        usual = np.sum(filters * (self._mean @ filters), axis=1, keepdims=True)
        filters = filters / np.sqrt(usual + 1e-6)
        return np.sum((filters[self._folds].mT @ white) ** 2, axis=2)

    def _log_powers(self, filters: Array) -> Array:
        powers = self._powers(filters, self._white) / self._weights[:, None]
        return np.log(powers + _SOFTENING)

    def _deviates(self, rhythms: Rhythms) -> Array:
        z = self._swings.deviates(self._log_powers(rhythms.filters))
        # A filter for a rise that finds a fall in other trials has found nothing.
        z[z * rhythms.signs < 0] = 0
        return z / np.where(rhythms.signs, CROSS_FITTED, 1)

    def _choose(self, rhythms: Rhythms) -> tuple[Rhythms, Rhythms]:
        """Take the rhythm that changes most, remove it from the others, and go on.

        Also give those that are left. One is always taken, so that no map is empty.
        """
        chosen = rhythms[[]]
        while len(chosen.signs) < _MOST_FITTED and len(rhythms.signs):
            z = np.abs(self._deviates(rhythms))
            best = int(z.argmax())
            if len(chosen.signs) and probability_of_change(z[best]) < _WORTH_FITTING:
                break
            chosen = chosen.beside(rhythms[[best]])
            own = rhythms.filters[..., [best]]
            field = self._mean @ own
            filters = rhythms.filters - own @ (field.mT @ rhythms.filters) / (
                field.mT @ own + 1e-12
            )
            before, after = (
                np.sum(each * (self._mean @ each), axis=(0, 1))
                for each in (rhythms.filters, filters)
            )
            rhythms = replace(rhythms, filters=filters)[
                np.flatnonzero(after > before / 2)
            ]
        return chosen, rhythms

    def _fields(self, rhythms: Rhythms) -> Array:
        """Give the rhythms' fields (n_modes, n_rhythms) in the caller's modes."""
        on_axes = np.linalg.solve(self._whitener, rhythms.patterns)
        return self._to_axes.T @ on_axes

    def _mirror_images(
        self, changed: Rhythms, others: Rhythms, gain: Array, positions: Array
    ) -> Rhythms:
        """Give the other rhythms that are worth fitting, as they mirror a changed one."""
        both = changed.beside(others[np.flatnonzero(others.signs == 0)])
        fields = self._fields(both)
        step = len(gain) // 2000 + 1
        bases = np.linalg.qr((gain[::step] @ self._to_axes.T).mT)[0]
        explained = np.sum((bases.mT @ (self._to_axes @ fields)) ** 2, axis=1)
        is_dipolar = explained.max(axis=0) > _DIPOLAR * np.sum(fields**2, axis=0)
        rough = positions[::step][explained.argmax(axis=0)] * is_dipolar[:, None]
        chances = with_mirror_images(self._deviates(both), rough)
        chances[: len(changed.signs)] = 0
        best = np.argsort(-chances, kind="stable")[: _MOST_FITTED - len(changed.signs)]
        return both[best[chances[best] > _WORTH_FITTING]]

    def _in_modes(self, filters: Array) -> Array:
        """Give filters (n_axes, n) as weights on the caller's modes."""
        return self._to_axes.T @ self._whitener.T @ filters

    def _patterns(self) -> tuple[Patterns, Array]:
        segments, rhythms = self._segments, self._rhythms
        fields, filters = (
            self._fields(rhythms),
            self._in_modes(rhythms.filters.mean(axis=0)),
        )
        filters /= np.sum(filters * fields, axis=0)
        powers = np.sum((filters.T @ segments.samples) ** 2, axis=2)
        changes = np.subtract(*segments.shares * self._weights @ powers)
        scales = len(changes) * np.maximum(np.abs(changes), 1e-3 * powers.mean(axis=0))
        # A pattern's error is a mix of all the rhythms.
        colouring = self._to_axes.T @ np.linalg.inv(self._whitener)
        shape = colouring @ colouring.T / len(self._whitener)
        patterns = Patterns(
            fields * np.sqrt(scales),
            (scales * rhythms.errors)[:, None, None] * shape,
            np.arange(len(changes)),
            self._probabilities,
            self._to_axes,
        )
        return patterns, np.sign(self._deviates(rhythms))

    def _mixes(self, topographies: Array) -> Array:
        """Give the rhythms' weights (n_rhythms, n) that come nearest to some fields."""
        mixes = np.linalg.lstsq(self._fields(self._rhythms), topographies.T)[0]
        return mixes / np.linalg.norm(mixes, axis=0).clip(1e-300)

    def _filters(self, topographies: Array) -> Array:
        """Give each fold's filters for some sources, as those mixes of the rhythms' own.

        A filter that is built on the lead field itself would cancel a strong source.
        """
        filters, patterns = self._rhythms.filters, self._rhythms.patterns
        gains = np.sum(filters * patterns, axis=1, keepdims=True)
        return (
            filters
            / np.copysign(np.abs(gains).clip(0.1), gains)
            @ self._mixes(topographies)
        )

    def _probabilities(self, topographies: Array, _: Array, positions: Array) -> Array:
        z = self._swings.deviates(self._log_powers(self._filters(topographies)))
        excess = (
            np.where(self._rhythms.signs, CROSS_FITTED, 1)
            @ self._mixes(topographies) ** 2
        )
        return with_mirror_images(z / np.maximum(excess, 1), positions)

    def filter_of(self, topography: Array) -> Array:
        """Give the weights on the caller's modes that pass a source's rhythm."""
        weights = self._in_modes(self._filters(topography[None]).mean(axis=0))[:, 0]
        return weights / (weights @ topography)

    def _leak(self, filters: Array) -> float:
        """Give the share of a filter's output that a smooth background would explain."""
        variances = np.sum(np.linalg.inv(self._whitener) ** 2, axis=1)
        smooth = np.sum(self._to_axes @ self._gram * self._to_axes, axis=1)
        background = steady_levels(variances, smooth) @ [np.ones(len(smooth)), smooth]
        gram = self._to_axes @ self._gram @ self._to_axes.T
        # Real activity is uneven, so a usual source's filter lets less of it through.
        usual = np.sum(self._whitener @ gram * self._whitener) / np.sum(
            smooth / background
        )
        pattern = self._mean @ filters.mean(axis=0)[:, 0]
        field = np.linalg.solve(self._whitener, pattern)
        own = pattern @ pattern / np.sum(field**2 / background)
        return float(_LEAK_EXCESS * own / usual)

    def change_of(self, topography: Array) -> Change:
        """Give a source's own change. Other activity leaks in, and dilutes what is seen."""
        segments, filters = self._segments, self._filters(topography[None])
        # Here each frequency counts by its power.
        on_axes = self._in_modes(filters)[self._folds].mT @ segments.samples
        # The cube root of a power is nearly Gaussian, so a few bursts do not decide.
        roots = np.cbrt(np.sum(on_axes**2, axis=2))
        means = segments.shares @ roots
        relative = 3 * roots / np.where(segments.sides[:, None] > 0, *means)
        (shift,), (share,) = self._swings.chance(self._log_powers(filters))
        seen = 3 * np.log(means[0] / means[1]) - shift
        error = share * np.linalg.norm(segments.influences(relative)) + 1e-3

        # A filter also errs as its pattern does, and so lets other rhythms through.
        errors = self._rhythms.errors @ self._mixes(topography[None]) ** 2
        usual_leak = self._leak(filters) + min(errors.item(), _MOST_FILTER_ERROR)

        ratios, leaks = 10 ** (_CHANGES / 10), _LEAKS[:, None]
        own = (1 - leaks) * 2 / (1 + ratios)
        expected = np.log((own * ratios + leaks) / (own + leaks))
        log_density = stats.t.logpdf((seen - expected) / error, segments.freedom)
        log_density += stats.t.logpdf(_CHANGES / _CHANGE_SCALE, 4)
        log_density -= (np.log(leaks / usual_leak) / LEAK_SPREAD) ** 2 / 2
        below = np.cumsum(special.softmax(log_density).sum(axis=0))
        edges = _CHANGES + (_CHANGES[1] - _CHANGES[0]) / 2
        return Change(*np.interp([0.5, 0.025, 0.975], below, edges).tolist())
