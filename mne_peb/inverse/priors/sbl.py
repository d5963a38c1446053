"""Sparse Bayesian learning: every source has its own variance."""

import numpy as np

from ...evidence.reml import Fit
from ...evidence.sparse import CURRENT_SCALE, ard, quick_ard
from ..components import Diagonal
from .base import Prior, Problem, Solution


def _solution(fit: Fit) -> Solution:
    return Solution(fit, [Diagonal(fit.variances)], np.ones(1), fit.variances)


def _fit(problem: Problem) -> Solution:
    fit = ard(
        problem.moment,
        problem.noise.components,
        problem.lead.gain,
        floors=problem.floors,
        current_scale=CURRENT_SCALE,
        pick_odds=problem.source_weights,
        max_iter=problem.max_iter,
    )
    return _solution(fit)


def _fixed_step_fit(n_steps: int, problem: Problem) -> Solution:
    """Learn the variances from a cold start. Warm ones would absorb a pose's error."""
    return _solution(
        quick_ard(problem.moment, problem.noise.components, problem.lead.gain, n_steps)
    )


PRIOR = Prior(
    "sbl",
    "a variance per source",
    _fit,
    built_from_data=True,
    noise_model="brain",
    fixed_step_fit=_fixed_step_fit,
)
