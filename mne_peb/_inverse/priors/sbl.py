"""Sparse Bayesian learning: every source has its own variance."""

import numpy as np

from ..._evidence.reml import Fit
from ..._evidence.sparse import CURRENT_SCALE, ard, quick_ard
from ..components import Diagonal
from .base import Prior
from .problem import Problem, Solution


def _solution(fit: Fit) -> Solution:
    return Solution(fit, [Diagonal(fit.variances)], np.ones(1), fit.variances)


class SBL(Prior):
    """Sparse Bayesian learning: every source has its own variance.

    See Also
    --------
    mne_peb.priors.Focal : Also gives probabilities and radii.

    Examples
    --------
    >>> prior = mne_peb.priors.SBL()
    >>> unfitted = mne_peb.PEBInverse(forward, noise_cov, prior=prior)
    """

    summary = "a variance per source"
    depends_on_lead_field = False
    noise_model = "brain"

    def _fit(self, problem: Problem) -> Solution:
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


class FixedStepSBL(SBL):
    """A set number of its updates, whose evidence changes smoothly with the lead field.

    They begin from a cold start, since warm variances would absorb a pose's error.
    """

    name = SBL.name

    def __init__(self, n_steps: int) -> None:
        self.n_steps = n_steps

    def _fit(self, problem: Problem) -> Solution:
        noise = problem.noise.components
        return _solution(
            quick_ard(problem.moment, noise, problem.lead.gain, self.n_steps)
        )
