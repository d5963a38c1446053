"""A few sources, whose number, places and orientations are sampled."""

from dataclasses import replace

import numpy as np

from ..._common.checks import check_int
from ..._cortex import Sources
from ..._evidence.focal import Draws, FocalModel, sample
from ..._evidence.reml import reml
from ..components import Diagonal
from ..sampled import Sampled
from .base import Prior
from .problem import Problem, Solution


def _sample(prior: "Focal", problem: Problem) -> tuple[FocalModel, Draws]:
    """Run the sampler. A weight makes a place likelier, and not its current larger."""
    weights = problem.source_weights
    gain = problem.lead.gain
    if weights is not None:
        gain = gain / np.sqrt(weights)[:, None, None]
    model = FocalModel.of(
        problem.moment, problem.noise, gain, problem.sources.positions
    )
    model = replace(model, place_weights=weights, max_sources=prior.max_sources)
    draws = sample(model, problem.seed, prior.max_sweeps, problem.only_predicts)
    if weights is not None:  # back to the units of the weighted lead field
        kernel = draws.kernel / np.sqrt(weights)[:, None, None]
        draws = replace(draws, kernel=kernel, variances=draws.variances / weights)
    return model, draws


def _fit(prior: "Focal", problem: Problem) -> Solution:
    """Sample the sources, and score the Gaussian with their variances on all the data.

    The sampler sees only the temporal modes above the noise. That last step puts the
    evidence on the same data as any other prior's.
    """
    moment = problem.moment
    noise = problem.noise
    model, draws = _sample(prior, problem)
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


class Focal(Prior):
    """A few sources, whose number, places and orientations are sampled.

    Parameters
    ----------
    max_sources : int
        The most sources. Each needs six of the sensors' modes.
    max_sweeps : int
        The most sweeps of each chain. They stop sooner if they agree.

    See Also
    --------
    mne_peb.priors.Auto : Also allows for widespread activity.

    Examples
    --------
    >>> prior = mne_peb.priors.Focal(max_sources=2)
    >>> unfitted = mne_peb.PEBInverse(forward, noise_cov, prior=prior)
    """

    summary = "a few sources, by sampling"
    depends_on_lead_field = False
    noise_model = "brain"
    linear = False
    finds_orientations = True

    def __init__(self, *, max_sources: int = 8, max_sweeps: int = 64) -> None:
        self.max_sources = max_sources
        self.max_sweeps = max_sweeps

    def _on(self, sources: Sources) -> Prior:
        check_int("max_sources", self.max_sources)
        check_int("max_sweeps", self.max_sweeps)
        return self

    def _fit(self, problem: Problem) -> Solution:
        return _fit(self, problem)
