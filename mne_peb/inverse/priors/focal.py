"""A few sources, whose number, places and orientations are sampled."""

from dataclasses import replace

import numpy as np

from ...evidence.focal import FocalModel, sample
from ...evidence.reml import reml
from ..components import Diagonal
from ..sampled import Sampled
from .base import Prior, Problem, Solution


def _fit(problem: Problem) -> Solution:
    """Sample the sources, and score the Gaussian with their variances on all the data.

    The sampler sees only the temporal modes above the noise. That last step puts the
    evidence on the same data as any other prior's.
    """
    moment = problem.moment
    noise = problem.noise
    model = FocalModel.of(moment, noise, problem.lead.gain, problem.sources.positions)
    draws = sample(model, problem.seed, problem.max_iter, problem.only_predicts)
    sources = Diagonal(draws.variances)
    components = list(noise.components)
    if draws.variances.any():
        components.append(sources.sensor(problem.lead))
    fit = reml(moment, np.array(components), floors=problem.floors, tol=1e-2)
    weight = fit.weights[len(noise) :].sum(keepdims=True)
    fit = replace(
        fit,
        complexity=fit.complexity + draws.divergence,
        converged=fit.converged and draws.converged,
    )
    sampled = Sampled(draws, model.basis, model.n_slots)
    return Solution(fit, [sources], weight, weight * draws.variances, sampled=sampled)


PRIOR = Prior(
    "focal",
    "a few sources, by sampling",
    _fit,
    built_from_data=True,
    linear=False,
    noise_model="brain",
    finds_orientations=True,
)
