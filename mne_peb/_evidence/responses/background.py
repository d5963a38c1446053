"""The background's variances along independent axes, and how they are learned."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag
from scipy.ndimage import gaussian_filter

from ..._common.typing import Array

# No variance is below this share of the data's mean square, however clean they are.
FLOOR = 1e-3
# A variance that is learned from an average leans on the others' as on this many samples.
PSEUDO_SAMPLES = 3.0
# Such a variance rests on few samples, so a source must stand out of this much more.
LEARNED_EXCESS = 1.15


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
