"""Multiple sparse priors: the greedy search, refined by a variance per patch."""

from dataclasses import replace

import numpy as np

from ..._typing import Array
from ...evidence.greedy import greedy_search
from ...evidence.groups import outer_sum
from ...evidence.reml import Fit, Moment
from ...evidence.sparse import CURRENT_SCALE, ard
from .base import Prior


def _greedy_and_ard(
    moment: Moment, noise: Array, groups: Array, floors: Array, max_iter: int
) -> Fit:
    """Let ARD refine the greedy search, whose whole prior is one more component."""
    greedy = greedy_search(moment, noise, groups, floors=floors, max_iter=max_iter)
    stack = np.concatenate([noise, outer_sum(groups, greedy.variances)[None]])
    fit = ard(
        moment,
        stack,
        groups,
        floors=floors,
        current_scale=CURRENT_SCALE,
        max_iter=max_iter,
    )
    variances = fit.variances + fit.weights[-1] * greedy.variances
    converged = fit.converged and greedy.converged
    return replace(
        fit, weights=fit.weights[:-1], variances=variances, converged=converged
    )


PRIOR = Prior.over_patches("msp", "multiple sparse priors", _greedy_and_ard)
