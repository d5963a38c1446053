"""Band-limited pieces of data on two sides of a comparison, and the trials' spread."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import stats

from .._base.typing import Array

FIRST, SECOND, NEITHER = 1, -1, 0


@dataclass(frozen=True)
class Segments:
    """Pieces of one length. The change is from the second side to the first.

    Attributes
    ----------
    samples : array, shape (n_segments, n_modes, n_samples)
        The sum of squares along the last axis is the power.
    trials : array of int, shape (n_segments,)
        The trial or the subject that each is from, counted from zero. One may be on both
        sides.
    sides : array of int, shape (n_segments,)
        ``FIRST`` or ``SECOND``; or ``NEITHER``, for one that only shows what rhythms
        there are.
    """

    samples: Array
    trials: Array
    sides: Array

    @cached_property
    def shares(self) -> Array:
        """Each segment's share (2, n_segments) in its side's mean over trials."""
        members = np.array([self.sides == FIRST, self.sides == SECOND])
        counts = np.array([np.bincount(self.trials, own) for own in members])
        n_trials = np.count_nonzero(counts, axis=1)[:, None]
        return members / np.maximum(counts[:, self.trials], 1) / n_trials

    @cached_property
    def n_trials(self) -> Array:
        """The trials of each side."""
        return np.array([len(set(self.trials[own > 0])) for own in self.shares])

    @property
    def freedom(self) -> float:
        """The degrees of freedom of the difference: of paired trials, or Welch's."""
        counts = self.n_trials
        if counts.sum() > self.trials.max() + 1:
            return float(counts.min() - 1)
        return float(np.sum(1 / counts) ** 2 / np.sum(1 / counts**2 / (counts - 1)))

    def influences(self, values: Array) -> Array:
        """Give each trial's part in the error of the difference of the sides' means.

        ``values`` has the shape (n_segments, n). The result's squares sum to the variance.
        """
        influences = np.zeros((self.trials.max() + 1, values.shape[1]))
        sides = zip((1, -1), self.shares, self.n_trials, strict=True)
        for sign, shares, count in sides:
            weights = sign * shares * np.sqrt(count / (count - 1))
            np.add.at(
                influences, self.trials, weights[:, None] * (values - shares @ values)
            )
        return influences

    def folds(self, count: int) -> Array:
        """Deal each side's trials to some folds in turn, and give each segment's."""
        is_first = np.bincount(self.trials, self.sides == FIRST) > 0
        ranks = np.argsort(np.argsort(is_first, kind="stable"))
        return ranks[self.trials] % count


def normal_deviates(t: Array, freedom: float) -> Array:
    """Give the normal deviates that have the tails of some Student's t."""
    tails = np.maximum(stats.t.sf(np.abs(t), freedom), 1e-300)
    return np.sign(t) * stats.norm.isf(tails)


def scatter(samples: Array, weights: Array) -> Array:
    """Give the weighted sum of the segments' scatter matrices."""
    used = np.flatnonzero(weights)
    own = samples[used]
    return np.tensordot(own * weights[used, None, None], own, ([0, 2], [0, 2]))
