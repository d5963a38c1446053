"""The difference between two groups' maps, and what it is like if they do not differ."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._common.logging import warn
from .._common.typing import Array
from ..exceptions import StatisticsWarning
from .design import common_level_weights, spreads_differ

# Groups whose typical numbers of trials are further apart than this factor differ in noise.
_UNEQUAL_COUNTS = 1.1
# With less than this share of the groups' contrast left, the trials' counts are the groups.
_NOTHING_LEFT = 1e-9


@dataclass(frozen=True)
class TwoGroups:
    """A linear model of subjects' values, with a variance for each group.

    Without a covariate, its t is Welch's.

    Attributes
    ----------
    is_first : array of bool, shape (n_subjects,)
        Who is in the first group.
    nuisance : array, shape (n_subjects, n_columns)
        What may explain the values if the groups do not differ: a constant, and any
        covariate.
    contrast : array, shape (n_subjects,)
        The weights that give the first group minus the second, free of that nuisance.
    to_residuals : array, shape (n_subjects, n_subjects)
        From the values to what the whole model leaves of them.
    """

    is_first: Array
    nuisance: Array
    contrast: Array
    to_residuals: Array

    @classmethod
    def of(
        cls, sizes: Sequence[int], n_trials: Sequence[Sequence[float]] | None
    ) -> "TwoGroups":
        """Set up the model. Averages' noise is a covariate if the groups differ in it."""
        is_first = np.repeat([True, False], sizes)
        nuisance = np.ones((len(is_first), 1))
        typical = []
        if n_trials is not None and _counts_differ(n_trials, sizes):
            typical = [_typical_count(each) for each in n_trials]
            nuisance = np.column_stack([nuisance, np.concatenate(n_trials) ** -0.5])
        own_part = _residual_maker(nuisance) @ is_first
        share_left = (own_part @ own_part) / (len(is_first) * is_first.var())
        if typical:
            first, second = typical
            warn(
                f"The groups have about {first:.0f} and {second:.0f} trials, and noisier "
                "averages give other magnitudes. What those counts can explain is removed, "
                f"and {1 - share_left:.0%} of the evidence for any true difference with "
                "it. To keep that, equalise the trials.",
                StatisticsWarning,
            )
        contrast = np.zeros(len(is_first))
        if share_left > _NOTHING_LEFT:
            contrast = own_part / (own_part @ own_part)
        to_residuals = _residual_maker(np.column_stack([nuisance, is_first]))
        return cls(is_first, nuisance, contrast, to_residuals)

    def variances(self, values: Array) -> Array:
        """Give each group's variance (2, n_values) of values (n_subjects, n_values)."""
        members = np.array([self.is_first, ~self.is_first], float)
        degrees_of_freedom = members @ np.diag(self.to_residuals)
        squares = (self.to_residuals @ values) ** 2
        return members @ squares / degrees_of_freedom[:, None]

    def t(self, values: Array, floor: float = 0.0) -> Array:
        """Give t values, with a share of the largest squared error added to all."""
        members = np.array([self.is_first, ~self.is_first], float)
        squared_error = members @ self.contrast**2 @ self.variances(values)
        squared_error += floor * squared_error.max()
        return (
            self.contrast
            @ values
            / np.sqrt(np.where(squared_error > 0, squared_error, np.inf))
        )

    def null_residuals(self, values: Array) -> tuple[Array, Array | None]:
        """Give the values without the nuisance: to permute, and to flip in sign.

        Permuting them is the method of Freedman and Lane (1983). It takes the groups to be
        equally spread. If they are, the second result is None.
        """
        to_permute = _residual_maker(self.nuisance) @ values
        variances = self.variances(values).mean(axis=1)
        if not spreads_differ(variances):
            return to_permute, None
        weights = common_level_weights(variances)[(~self.is_first).astype(int)]
        roots = np.sqrt(weights)[:, None]
        fitted = (
            self.nuisance @ np.linalg.pinv(roots * self.nuisance) @ (roots * values)
        )
        return to_permute, values - fitted


def _residual_maker(design: Array) -> Array:
    return np.eye(len(design)) - design @ np.linalg.pinv(design, 1e-10)


def _typical_count(counts: Sequence[float]) -> float:
    """Give the number of trials that leaves the group's mean level of noise."""
    return float(np.mean(np.asarray(counts, float) ** -0.5) ** -2)


def _counts_differ(n_trials: Sequence[Sequence[float]], sizes: Sequence[int]) -> bool:
    counts = [np.asarray(each, float) for each in n_trials]
    if [each.shape for each in counts] != [(size,) for size in sizes] or not all(
        np.all(np.isfinite(each) & (each > 0)) for each in counts
    ):
        raise ValueError(
            "n_trials must be two lists of positive numbers, one for each subject."
        )
    typical = [_typical_count(each) for each in n_trials]
    return max(typical) >= _UNEQUAL_COUNTS * min(typical)
