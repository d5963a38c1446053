"""Focal sources, whose number, locations, extents and time courses are sampled."""

from dataclasses import replace

import numpy as np

from ..._common.checks import check_int
from ..._common.prior_names import SUMMARIES
from ..._cortex import Sources
from ..._evidence.convergence import MOST_RHAT
from ..._evidence.reml import mean_diagonals, reml
from ..components import Component, Diagonal, Shapes
from .base import Prior
from .few import sample_sources
from .problem import FewSources, Problem, Solution

# What the sources leave is widespread activity only beyond this many times the noise's
# power.
LEAST_EXCESS = 2.0


def has_excess(few: FewSources) -> bool:
    """Tell whether the sources leave more than noise."""
    return few.excess > LEAST_EXCESS


def _components(problem: Problem, few: FewSources) -> list[Component]:
    """Give the Gaussian with the sources' mean currents, and their spread in place."""
    n_sources, n_orient, _ = problem.lead.gain.shape
    currents = np.zeros((len(few.found), n_sources, n_orient))
    variances = np.zeros(n_sources)
    for index, source in enumerate(few.found):
        own = source.vertices < n_sources
        power = source.probability * source.power
        currents[index, source.vertices[own]] = (
            np.sqrt(power) * source.currents[own, :n_orient]
        )
        variances[source.vertices[own]] += power * np.linalg.norm(
            source.currents[own], axis=1
        )
    return [Shapes(currents), Diagonal(variances)]


def scored(problem: Problem, few: FewSources, more: list[Component]) -> Solution:
    """Score the Gaussian with the posterior's second moments, and ``more`` beside it.

    That puts the evidence on the same data as any other prior's.
    """
    noise = problem.noise
    components = [*_components(problem, few), *more]
    sensor = np.array([each.sensor(problem.lead) for each in components])
    has_field = mean_diagonals(sensor) > 0
    stack = np.concatenate([noise.components, sensor[has_field]])
    fit = reml(problem.moment, stack, floors=problem.floors, tol=1e-2)
    weights = np.zeros(len(components))
    weights[has_field] = fit.weights[len(noise) :]
    cost = sum(source.probability * source.divergence for source in few.found)
    fit = replace(
        fit,
        complexity=fit.complexity + cost,
        converged=fit.converged and not few.rhat > MOST_RHAT,
    )
    return Solution(fit, components, weights, weights, few=few)


class Focal(Prior):
    """Focal sources, each a dipole or a patch of cortex with its own window in time.

    Parameters
    ----------
    max_sources : int
        The most sources.
    max_sweeps : int
        The most sweeps of each chain. They stop sooner if they agree.

    See Also
    --------
    mne_peb.priors.Auto : Also maps the widespread activity that they leave.

    Examples
    --------
    >>> prior = mne_peb.priors.Focal(max_sources=2)
    >>> unfitted = mne_peb.PEBInverse(forward, noise_cov, prior=prior)
    """

    summary = SUMMARIES["focal"]
    depends_on_lead_field = False
    noise_model = "brain"
    linear = False
    finds_orientations = True

    def __init__(self, *, max_sources: int = 8, max_sweeps: int = 40) -> None:
        self.max_sources = max_sources
        self.max_sweeps = max_sweeps

    def _on(self, sources: Sources) -> Prior:
        check_int("max_sources", self.max_sources)
        check_int("max_sweeps", self.max_sweeps)
        return self

    def _fit(self, problem: Problem) -> Solution:
        few = sample_sources(problem, self.max_sources, self.max_sweeps)
        return scored(problem, few, [])
