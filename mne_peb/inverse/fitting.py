"""Fit a prior to each state's data, and make the record."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from .._logging import progress, warn
from .._parallel import parallel_map
from .._typing import Array
from ..cortex import Sources
from ..evidence.reml import CLEAR_EVIDENCE, Fit, Moment, reml
from ..sensors import DataMoments, SensorSpace
from .model import SourceModel, usable_moments
from .posterior import make_posterior
from .record import InverseFit
from .signature import Signature


@dataclass(frozen=True)
class Whitened:
    """The data and the lead field of one inversion, in its spatial modes.

    Attributes
    ----------
    sources : Sources
        The sources.
    space : SensorSpace
        The whitened space.
    gain : array, shape (n_sources, n_orient, n_modes)
        The lead field.
    moments : DataMoments
        The data.
    has_states : bool
        Whether the data were split by state.
    """

    sources: Sources
    space: SensorSpace
    gain: Array
    moments: DataMoments
    has_states: bool

    def by_state(self, values: list[Array]) -> Array:
        """Give one value per state along a first axis, or without states the one."""
        return np.array(values) if self.has_states else values[0]


def fit_inversion(data: Whitened, model: SourceModel, n_jobs: int | None) -> InverseFit:
    """Learn the prior and the noise levels of each state."""
    lead, depth_weights = model.weigh(data.gain)
    noise = data.space.noise_components
    moments = data.moments
    shrunk = usable_moments(moments.fitted, moments.pooled)
    tasks = [(lead, moment, noise) for moment in shrunk]
    if len(tasks) == 1:
        solutions = [model.solve(*tasks[0])]
    else:
        running = parallel_map(model.solve, tasks, n_jobs)
        solutions = list(progress(running, "Inverting states", len(tasks)))
    fits = [solution.fit for solution in solutions]

    probabilities = [
        _source_probability(fit, moment, noise)
        for fit, moment in zip(fits, shrunk, strict=True)
    ]
    _warn_if_only_noise(probabilities, data.has_states)
    posteriors = [
        make_posterior(
            solution,
            lead,
            depth_weights,
            moments.fitted[state].matrix,
            moments.total[state],
            probabilities[state],
        )
        for state, solution in enumerate(solutions)
    ]

    # A shrunk state is scored on its own data, so that all fits see the same.
    pairs = list(zip(fits, moments.fitted, strict=True))
    accuracy = np.array([moment.accuracy(fit.covariance) for fit, moment in pairs])
    cost = np.array([fit.complexity * (moment.n_samples > 0) for fit, moment in pairs])
    patches = None
    if model.centres:
        patches = data.by_state([model.centres[each.patch_set] for each in solutions])
    return InverseFit(
        prior=model.prior.name,
        sources=data.sources,
        space=data.space,
        smoothness=float(model.green.smoothness),
        has_states=data.has_states,
        signature=Signature.of(data.space, moments.pooled),
        posteriors=posteriors,
        state_free_energies=accuracy - cost,
        accuracy=float(accuracy.sum()),
        complexity=float(cost.sum()),
        hyperparameters=data.by_state([each.hyperparameters for each in solutions]),
        noise_levels={
            name: data.by_state([fit.weights[index].item() for fit in fits])
            for index, name in enumerate(data.space.noise_types)
        },
        variance_explained=_variance_explained(fits, probabilities, moments, noise),
        patches=patches,
        n_samples=moments.pooled.n_samples,
        converged=all(fit.converged for fit in fits),
    )


def _source_probability(fit: Fit, moment: Moment, noise: Array) -> float:
    """Give the probability that there are sources at all; one if that is clear."""
    gained = fit.free_energy - reml(moment, noise).free_energy
    return 1.0 if gained > CLEAR_EVIDENCE else float(expit(gained))


def _warn_if_only_noise(probabilities: list[float], has_states: bool) -> None:
    if empty := [state for state, each in enumerate(probabilities) if each < 1]:
        where = f" in states {empty}" if has_states else ""
        warn(
            f"Noise alone explains the data{where} about as well as sources do, so "
            "the estimate is shrunk towards zero. Check the time window and the "
            "noise covariance."
        )


def _variance_explained(
    fits: list[Fit], probabilities: list[float], moments: DataMoments, noise: Array
) -> float:
    """Give the share of the whitened data that the estimate's field reproduces."""
    residual = 0.0
    power = 0.0
    for state, fit in enumerate(fits):
        # The fitted field is L K y = (I - R Σ⁻¹) y, for the noise covariance R.
        noise_covariance = np.tensordot(fit.weights[: len(noise)], noise, 1)
        missed = np.linalg.solve(fit.covariance, noise_covariance).T
        missed *= probabilities[state]
        missed += (1 - probabilities[state]) * np.eye(len(missed))
        total = moments.total[state]
        n_samples = moments.fitted[state].n_samples
        residual += n_samples * np.sum(missed @ total * missed)
        power += n_samples * np.trace(total)
    return float(1 - residual / power)
