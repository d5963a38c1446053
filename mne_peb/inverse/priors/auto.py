"""The choice between focal and distributed models, by their predictive evidence."""

from dataclasses import replace

import numpy as np

from ..._typing import Array
from ...evidence.focal.model import MOST_SPATIAL_MODES
from ...evidence.groups import leading_modes
from ..choice import Choice
from ..predictive import predictive_evidence
from . import ebb, focal, iid
from .base import Prior, Problem, Solution

CANDIDATES = (focal.PRIOR, ebb.PRIOR, iid.PRIOR)
# Held-out scores scatter by several nats, and the sampler is scored by one brief chain. So
# a distributed model, which says less about the sources, must win by this much.
_LOG_PRIORS = np.array([0.0, -8.0, -8.0])


def _frames(prior: Prior, problem: Problem) -> Array | None:
    return None if prior.finds_orientations else problem.frames


def _fit(problem: Problem) -> Solution:
    """Score each candidate in the lead field's leading modes, and fit the best in all."""
    basis = leading_modes(problem.lead.gain, MOST_SPATIAL_MODES)
    reduced = problem.within(basis)
    scores = predictive_evidence(
        [(prior, _frames(prior, problem)) for prior in CANDIDATES], reduced
    )
    choice = Choice([prior.name for prior in CANDIDATES], scores, _LOG_PRIORS)
    best = CANDIDATES[choice.index]
    solution = best.solve(problem, _frames(best, problem))
    # The best of several has the benefit of hindsight.
    cost = solution.fit.complexity + np.log(len(CANDIDATES))
    return replace(solution, fit=replace(solution.fit, complexity=cost), choice=choice)


PRIOR = Prior(
    "auto",
    "focal or distributed, as the data decide",
    _fit,
    built_from_data=True,
    linear=False,
    noise_model="brain",
    finds_orientations=True,
)
