"""Focal sources and a widespread part together, each of which may be empty."""

from dataclasses import dataclass, replace

import numpy as np

from ..._common.prior_names import SUMMARIES
from ..._common.typing import Array
from ..._evidence.groups import leading_modes
from ..._evidence.reml import Moment, reml
from ..._evidence.responses.noise_axes import MOST_SPATIAL_MODES
from ..choice import Choice
from ..components import Diagonal, LeadField
from ..predictive import predictive_evidence
from .base import SMOOTHNESS, Prior, solve
from .ebb import EBB
from .few import sample_sources
from .focal import Focal, has_excess, scored
from .minimum_norm import IID
from .problem import FewSources, Problem, Solution


class _Nothing(Prior):
    """No widespread part."""

    def _fit(self, problem: Problem) -> Solution:
        fit = reml(problem.moment, problem.noise.components, floors=problem.floors)
        return Solution(
            fit, [Diagonal(np.zeros(len(problem.sources)))], np.ones(1), np.ones(0)
        )


@dataclass(frozen=True)
class _Fitted:
    """A fitted prior as one component of another."""

    solution: Solution

    def sensor(self, lead: LeadField) -> Array:
        return self.solution.sensor(lead)

    def spread(self, lead: LeadField) -> Array:
        return self.solution.spread(lead)

    def diagonal(self) -> Array | float:
        pairs = zip(self.solution.weights, self.solution.components, strict=True)
        return sum(weight * component.diagonal() for weight, component in pairs)


def _what_is_left(problem: Problem, few: FewSources) -> Problem:
    """Give the data without the sources, and with noise where their fields were."""
    moment, leaving = problem.moment, few.unexplained
    left = leaving @ moment.matrix @ leaving.T
    taken = np.eye(len(left)) - leaving
    left += np.median(np.diag(left)) * taken @ taken.T
    return replace(problem, moment=Moment(left, moment.n_samples), response=None)


def _measured_noise(problem: Problem) -> Array | None:
    """Give the covariance of one sample's noise, if trials show it."""
    if problem.response is None or problem.response.draws is None:
        return None
    samples = np.hstack(list(problem.response.draws))
    return (samples @ samples.T).astype(float) / samples.shape[1]


def _beside(noise: Array, solution: Solution, problem: Problem) -> Solution:
    """Give a fitted prior the size that it needs beside a noise that is known."""
    shape = solution.sensor(problem.lead)
    noise = noise + 1e-6 * np.mean(np.diag(noise)) * np.eye(len(noise))
    usual = np.trace(problem.moment.matrix) / np.trace(shape)
    sizes = usual * np.logspace(-3, 1, 33)
    size = max(sizes, key=lambda each: problem.moment.accuracy(noise + each * shape))
    fit = replace(solution.fit, covariance=noise + size * shape)
    return replace(solution, fit=fit, weights=size * solution.weights)


class Auto(Focal):
    """Dipoles and patches, and a distributed map of whatever else exceeds the noise.

    Parameters
    ----------
    max_sources, max_sweeps
        As for :class:`Focal`.
    smoothness : float
        As for :class:`EBB`.

    See Also
    --------
    mne_peb.localize : Uses it by default.

    Examples
    --------
    >>> prior = mne_peb.priors.Auto(max_sources=4)
    >>> unfitted = mne_peb.PEBInverse(forward, noise_cov, prior=prior)
    """

    summary = SUMMARIES["auto"]

    def __init__(
        self,
        *,
        max_sources: int = 16,
        max_sweeps: int = 40,
        smoothness: float = SMOOTHNESS,
    ) -> None:
        self.max_sources = max_sources
        self.max_sweeps = max_sweeps
        self.smoothness = smoothness

    def _smoothness(self) -> float:
        return self.smoothness

    def _fit(self, problem: Problem) -> Solution:
        few = sample_sources(problem, self.max_sources, self.max_sweeps)
        names = [Focal.name, EBB.name, IID.name]
        if not has_excess(few):
            choice = Choice(names, np.full(3, np.nan), np.array([0, -np.inf, -np.inf]))
            return replace(scored(problem, few, []), choice=choice)
        rest = _what_is_left(problem, few)
        shapes = [_Nothing(), EBB(smoothness=self.smoothness), IID()]
        reduced = rest.within(leading_modes(rest.lead.gain, MOST_SPATIAL_MODES))
        scores = predictive_evidence([(each, rest.frames) for each in shapes], reduced)
        # A learned noise can take up a response, but a measured one has ruled that out.
        measured = _measured_noise(problem)
        choice = Choice(
            names, scores, np.array([0 if measured is None else -np.inf, 0, 0])
        )
        if not choice.index:
            return replace(scored(problem, few, []), choice=choice)
        widespread = solve(shapes[choice.index], rest, rest.frames)
        if measured is not None:
            widespread = _beside(measured, widespread, rest)
        few = replace(few, widespread=widespread)
        return replace(scored(problem, few, [_Fitted(widespread)]), choice=choice)
