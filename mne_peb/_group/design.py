"""What permuting subjects needs: enough of them, and groups that are equally spread."""

import math
from collections.abc import Sequence

import numpy as np

from .._common.logging import warn
from .._common.typing import Array
from ..exceptions import StatisticsWarning

ALPHA = 0.05
# Permuting subjects finds too much once their groups' variances are this factor apart.
_UNEQUAL_VARIANCES = 1.25


def least_p(sizes: Sequence[int]) -> float:
    """Give the smallest two-sided p that permuting one group, or two, can give."""
    if len(sizes) == 1:
        return 2.0 ** (1 - sizes[0])
    # Equal groups can also swap, which a two-sided test cannot tell apart.
    return (1 + (sizes[0] == sizes[1])) / math.comb(sum(sizes), sizes[0])


def too_few(sizes: Sequence[int]) -> str | None:
    """Say so if one group, or two, of these sizes cannot reach a p below 0.05."""
    if (least := least_p(sizes)) < ALPHA:
        return None
    who = f"{sizes[0]} subjects"
    needed = "It takes six."
    if len(sizes) == 2:
        who = f"groups of {sizes[0]} and {sizes[1]}"
        needed = "It takes three and four."
    return (
        f"Too few subjects for any p below {ALPHA}: with {who}, a permutation test cannot "
        f"go below {least:.3g}. {needed}"
    )


def check_sizes(sizes: Sequence[int]) -> None:
    """Refuse groups that have no variance, and warn of those that allow no finding."""
    if min(sizes) < 2:
        raise ValueError(
            f"A test needs at least two subjects in each group, got {sizes}."
        )
    if message := too_few(sizes):
        warn(message, StatisticsWarning)


def spreads_differ(variances: Array) -> bool:
    """Tell whether two groups' variances are too unequal for permutations alone.

    A small, noisy group then looks like an effect. Flipping the signs of the subjects'
    residuals keeps each group's spread, so such a test must pass both ways.
    """
    return bool(variances.max() > _UNEQUAL_VARIANCES * variances.min())


def common_level_weights(variances: Array) -> Array:
    """Give the weight of a subject of each group, in the level that both would share."""
    return 1 / np.maximum(variances / variances.max(), 1e-6)
