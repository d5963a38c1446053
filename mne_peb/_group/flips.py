"""Test one effect of a linear model of subjects, by flipping the signs of their residuals.

Each value may be a vector. For a mean this is the exact sign-flip test. With other
regressors it is the standardised score test of De Santis, Goeman, Hemerik and Finos, in
which each subject counts by its precision: a small, noisy group would otherwise pass for an
effect.
"""

from collections.abc import Iterator
from dataclasses import astuple, dataclass

import numpy as np
from scipy import linalg, stats

from .._common.typing import Array

# This share of the largest variance is added to all (Ridgway et al. 2012). Without it,
# faint leakage far from a source is as significant as the source.
VARIANCE_FLOOR = 0.1
# The flipped values that are held at once.
_BATCH = 2**22
# A subject counts as if its variance were higher by this share of the mean one.
_SPREAD_FLOOR = 0.1


@dataclass(frozen=True)
class Effect:
    """The regressors that are tested, and the others: each (n_subjects, n_columns)."""

    tested: Array
    nuisance: Array

    def to_residuals(self) -> Array:
        """Give the matrix that takes the nuisance out of the subjects' values."""
        return np.eye(len(self.tested)) - self.nuisance @ np.linalg.pinv(self.nuisance)

    def to_coefficients(self) -> Array:
        """Give the matrix (n_tested, n_subjects) from the values to the effect."""
        return np.linalg.pinv(self.to_residuals() @ self.tested)


def sign_flips(n_subjects: int, most: int, rng: np.random.Generator) -> Array:
    """Give rows of signs, the data's own first: all that differ, or else random ones."""
    if 2 ** (n_subjects - 1) <= most:
        bits = np.arange(2 ** (n_subjects - 1))[:, None] >> np.arange(n_subjects) & 1
        return 1.0 - 2 * bits
    flips = rng.choice([-1.0, 1.0], (most, n_subjects))
    flips[0] = 1
    return flips


class FlipTest:
    """One effect in values of shape (n_subjects, n_components, *shape).

    Attributes
    ----------
    coefficients : array, shape (n_tested, n_components, *shape)
        The effect.
    size : array, shape ``shape``
        Its norm.
    t : array, shape ``shape``
        The root of its F ratio, with all components pooled.
    """

    def __init__(self, values: Array, effect: Effect) -> None:
        self._n_components, self._shape = values.shape[1], values.shape[2:]
        # Squares of currents in A m would come near the end of single precision.
        unit = float(np.abs(values).max()) or 1.0
        flat = values.reshape(len(values), -1)
        squares = self._take_out_nuisance(flat, effect, np.full(len(flat), unit))
        coefficients = effect.to_coefficients().astype("f4") @ self._residuals
        coefficients = coefficients.reshape(-1, *values.shape[1:]).astype(float)
        self.coefficients = unit * coefficients
        self.size = np.sqrt(np.sum(self.coefficients**2, axis=(0, 1)))
        explained, n_tested = (
            self._squares(self._contrasts).sum(axis=0),
            len(self._contrasts),
        )
        freedom = round(np.trace(self._to_residuals)) - n_tested
        error = (squares.sum(axis=0) - explained) / freedom
        ratio = explained / n_tested / np.where(error > 0, error, np.inf)
        self.t = np.sqrt(ratio.astype(float)).reshape(self._shape)

        if effect.nuisance.size:
            # Residuals mix the subjects, so their flips are fair only at equal spread.
            own = squares.sum(axis=1, dtype=float) / self._shares_left()
            spreads = np.sqrt(own / (own.mean() or 1) + _SPREAD_FLOOR)
            even = Effect(*(each / spreads[:, None] for each in astuple(effect)))
            squares = self._take_out_nuisance(flat, even, unit * spreads)
        variances = (self._contrasts**2 / self._shares_left()) @ squares
        floor = VARIANCE_FLOOR * variances.max(axis=1, keepdims=True)
        self._variances = (variances + np.maximum(floor, 1e-30)).astype("f4")

    def _take_out_nuisance(self, values: Array, effect: Effect, units: Array) -> Array:
        """Keep the residuals of each subject's values in its unit; give their squares."""
        self._to_residuals = effect.to_residuals()
        self._contrasts = linalg.orth(self._to_residuals @ effect.tested).T
        self._residuals = (self._to_residuals / units).astype("f4") @ values
        by_component = self._residuals.reshape(len(values), self._n_components, -1)
        return np.einsum("ijk,ijk->ik", by_component, by_component)

    def _shares_left(self) -> Array:
        """Give the share of each subject's variance that its residual keeps."""
        return np.maximum(np.diag(self._to_residuals), 1e-9)

    def _squares(self, weights: Array) -> Array:
        sums = weights.astype("f4") @ self._residuals
        sums = sums.reshape(len(weights), self._n_components, -1)
        return np.einsum("ijk,ijk->ik", sums, sums)

    def threshold(self, p: float) -> float:
        """Give the statistic that noise exceeds with about this probability.

        The sensors see about two of a current's three components.
        """
        degrees = len(self._contrasts) * max(1, 2 * self._n_components / 3)
        return float(stats.chi2.isf(p, degrees) / degrees)

    def statistics(self, flips: Array) -> Iterator[Array]:
        """Yield the map of the effect's square over its variance, for each row of signs."""
        n_batches = -(-len(flips) * self._residuals.shape[1] // _BATCH)
        for some in np.array_split(flips, min(n_batches, len(flips))):
            total = np.zeros((len(some), self._variances.shape[1]), "f4")
            for contrast, variance in zip(
                self._contrasts, self._variances, strict=True
            ):
                weights = (some * contrast) @ self._to_residuals
                norms = np.linalg.norm(weights, axis=1, keepdims=True)
                total += self._squares(weights / np.maximum(norms, 1e-6)) / variance
            yield from (total / len(self._contrasts)).reshape(-1, *self._shape)

    def corrected(self, flips: Array) -> tuple[Array, Array]:
        """Give the statistic, and its p against each flip's largest one."""
        maps = self.statistics(flips)
        observed = next(maps)
        largest = [observed.max(), *(each.max() for each in maps)]
        return observed, share_as_large(np.array(largest), observed)


def share_as_large(null: Array, observed: Array) -> Array:
    """Give the share of a null distribution that reaches each observed value."""
    return 1 - np.searchsorted(np.sort(null), observed * (1 - 1e-5)) / len(null)
