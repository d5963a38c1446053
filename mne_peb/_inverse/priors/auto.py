"""The choice between focal and distributed models, by their predictive evidence."""

from dataclasses import replace

import numpy as np

from ..._common.typing import Array
from ..._evidence.focal.model import MOST_SPATIAL_MODES
from ..._evidence.groups import leading_modes
from ..choice import Choice
from ..predictive import predictive_evidence
from .base import SMOOTHNESS, Prior, solve
from .ebb import EBB
from .focal import Focal
from .minimum_norm import IID
from .problem import Problem, Solution

# Held-out scores scatter by several nats, and the sampler is scored by one brief chain. So
# a distributed model, which says less about the sources, must win by this much.
_LOG_PRIORS = np.array([0.0, -8.0, -8.0])


def _frames(prior: Prior, problem: Problem) -> Array | None:
    return None if prior.finds_orientations else problem.frames


def _choose(candidates: list[Prior], problem: Problem) -> Solution:
    """Score each candidate in the lead field's leading modes, and fit the best in all."""
    basis = leading_modes(problem.lead.gain, MOST_SPATIAL_MODES)
    reduced = problem.within(basis)
    scores = predictive_evidence(
        [(prior, _frames(prior, problem)) for prior in candidates], reduced
    )
    choice = Choice([prior.name for prior in candidates], scores, _LOG_PRIORS)
    best = candidates[choice.index]
    solution = solve(best, problem, _frames(best, problem))
    # The best of several has the benefit of hindsight.
    cost = solution.fit.complexity + np.log(len(candidates))
    return replace(solution, fit=replace(solution.fit, complexity=cost), choice=choice)


class Auto(Focal):
    """A few sources or a distributed map, as the data decide.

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

    summary = "focal or distributed, as the data decide"

    def __init__(
        self,
        *,
        max_sources: int = 8,
        max_sweeps: int = 64,
        smoothness: float = SMOOTHNESS,
    ) -> None:
        self.max_sources = max_sources
        self.max_sweeps = max_sweeps
        self.smoothness = smoothness

    def _smoothness(self) -> float:
        return self.smoothness

    def _candidates(self) -> list[Prior]:
        focal = Focal(max_sources=self.max_sources, max_sweeps=self.max_sweeps)
        return [focal, EBB(smoothness=self.smoothness), IID()]

    def _fit(self, problem: Problem) -> Solution:
        return _choose(self._candidates(), problem)
