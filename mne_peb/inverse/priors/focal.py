"""A few sources, whose number, places and orientations are sampled."""

from dataclasses import replace

import numpy as np

from ...evidence.focal import Draws, FocalModel, sample
from ...evidence.reml import reml
from ..components import Diagonal
from ..sampled import Sampled
from .base import Prior, Problem, Solution


def _sample(problem: Problem) -> tuple[FocalModel, Draws]:
    """Run the sampler. A weight makes a place likelier, and not its current larger."""
    weights = problem.source_weights
    gain = problem.lead.gain
    if weights is not None:
        gain = gain / np.sqrt(weights)[:, None, None]
    model = FocalModel.of(
        problem.moment, problem.noise, gain, problem.sources.positions
    )
    model = replace(model, place_weights=weights)
    draws = sample(model, problem.seed, problem.max_iter, problem.only_predicts)
    if weights is not None:  # back to the units of the weighted lead field
        kernel = draws.kernel / np.sqrt(weights)[:, None, None]
        draws = replace(draws, kernel=kernel, variances=draws.variances / weights)
    return model, draws


def _fit(problem: Problem) -> Solution:
    """Sample the sources, and score the Gaussian with their variances on all the data.

    The sampler sees only the temporal modes above the noise. That last step puts the
    evidence on the same data as any other prior's.
    """
    moment = problem.moment
    noise = problem.noise
    model, draws = _sample(problem)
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
