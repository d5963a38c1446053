"""Fit a prior to each state's data, and make the record."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit

from .._base.logging import progress, warn
from .._base.parallel import parallel_map
from .._base.typing import Array
from .._data.whitening.modes import DataMoments
from .._data.whitening.space import SensorSpace
from .._forward.sources import Sources
from .._multidipole import FoundSource, Patterns, Response
from ..exceptions import (
    DataWarning,
    EyeWarning,
    HiddenResponseWarning,
    NoSourceWarning,
    NotFocalWarning,
)
from .further_fields import DeepSources
from .joint import JointPosterior, make_joint_posterior
from .model import SourceModel, usable_moments
from .noise_model import Noise
from .posterior import Posterior, make_linear_posterior
from .predictive import predictive_evidence, random_axes
from .priors import Problem, Solution, solve
from .record import InverseFit, Signature
from .reml import CLEAR_EVIDENCE, Fit, reml
from .response import is_clear

# Slow noise gives an average a few times the power that its covariance says, but not this.
_CLEAR_RESPONSE = 6.0
# Focal sources are a poor model if they leave more of the signal than this.
_WIDESPREAD = 0.5
_SLOW_MODES = 12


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
    nave : float
        The number of trials that a sample is the average of.
    may_be_hidden : bool
        Whether the data are averages, and the noise has patterns that could take them up.
    response, deep, eyes, patterns, known
        As for ``Problem``.
    is_ongoing : bool
        Whether the sources are of power, and have no latency.
    """

    sources: Sources
    space: SensorSpace
    gain: Array
    moments: DataMoments
    has_states: bool
    nave: float
    may_be_hidden: bool
    response: Response | None = None
    deep: DeepSources | None = None
    eyes: Array | None = None
    is_ongoing: bool = False
    patterns: Patterns | None = None
    known: Sequence[FoundSource] = ()

    def by_state(self, values: list[Array]) -> Array:
        """Give one value per state along a first axis, or without states the one."""
        return np.array(values) if self.has_states else values[0]


def fit_inversion(
    data: Whitened, model: SourceModel, predictive: bool, n_jobs: int | None
) -> InverseFit:
    """Learn the prior and the noise of each state."""
    lead, depth_weights = model.weigh(data.gain)
    noise = model.noise(data.space)
    moments = data.moments
    shrunk = usable_moments(moments.fitted, moments.pooled)
    if data.response is not None and data.response.residuals is not None:
        noise = noise.with_measured(_slow_noise(data.response))
    problems = [
        replace(
            model.problem(lead, moment, noise),
            response=data.response,
            patterns=data.patterns,
            known=data.known,
            is_clear=not (model.prior.linear or data.patterns)
            and is_clear(data.response, moment, lead.gram, data.space.colorer),
            eeg_part=_eeg_part(data.space),
            eyes=data.eyes,
            deep=data.deep,
        )
        for moment in shrunk
    ]
    tasks = [(model.prior, problem, model.frames) for problem in problems]
    if len(tasks) == 1:
        solutions = [solve(*tasks[0])]
    else:
        running = parallel_map(solve, tasks, n_jobs)
        solutions = list(progress(running, "Inverting states", len(tasks)))
    fits = [solution.fit for solution in solutions]

    posteriors = []
    probabilities = []
    noises = []
    residual = 0.0
    power = 0.0
    for state, (problem, solution) in enumerate(zip(problems, solutions, strict=True)):
        fitted = moments.fitted[state]
        total = moments.total[state]
        probability = _source_probability(solution, problem)
        posterior = make_posterior(
            solution,
            problem,
            depth_weights,
            fitted.matrix,
            total,
            probability,
            data.is_ongoing,
        )
        if isinstance(posterior, JointPosterior):
            missed = _missed_by_sources(posterior, data)
        else:
            missed = _missed_by_gaussian(solution.fit, noise, probability)
        residual += fitted.n_samples * np.sum(missed @ total * missed)
        power += fitted.n_samples * np.trace(total)
        posteriors.append(posterior)
        probabilities.append(probability)
        noises.append(noise.covariance(solution.fit.weights) + total - fitted.matrix)
    levels = fits[0].weights[: noise.n_types]
    # The default method has a model of the noise of its own, which takes up no response.
    may_be_hidden = data.may_be_hidden and model.prior.linear
    hides_response = may_be_hidden and _hides_response(data, missed, levels)
    if hides_response:
        warn(
            "The fit takes most of a clear response for noise. With few sensors, brain "
            "noise has the shape of any source. Try noise_cov.as_diag(), and check the "
            "coregistration.",
            HiddenResponseWarning,
        )
    _warn_if_only_noise(probabilities, data.has_states)
    _warn_if_not_focal(solutions, problems)
    _warn_of_eyes(posteriors)
    if data.response is not None and not model.prior.linear:
        _warn_if_all_baseline(data.response)

    # A shrunk state is scored on its own data, so that all fits see the same.
    pairs = list(zip(fits, moments.fitted, strict=True))
    accuracy = np.array([moment.accuracy(fit.covariance) for fit, moment in pairs])
    cost = np.array([fit.complexity * (moment.n_samples > 0) for fit, moment in pairs])
    centres = [each.centres for each in solutions if each.centres is not None]
    hyperparameters = [
        posterior.source_variance(model.green)
        if solution.dipoles
        else solution.hyperparameters
        for posterior, solution in zip(posteriors, solutions, strict=True)
    ]
    score = None
    if predictive:
        score = _predictive_score(data, model, problems, solutions, n_jobs)
    return InverseFit(
        prior=model.prior.name,
        sources=data.sources,
        space=data.space,
        smoothness=float(model.green.smoothness),
        has_states=data.has_states,
        signature=Signature.of(data.space, moments.pooled),
        posteriors=[*posteriors],
        state_free_energies=accuracy - cost,
        accuracy=float(accuracy.sum()),
        complexity=float(cost.sum()),
        hyperparameters=data.by_state(hyperparameters),
        noise_levels={
            name: data.by_state([fit.weights[index].item() for fit in fits])
            for index, name in enumerate(data.space.noise_types)
        },
        variance_explained=float(1 - residual / power),
        patches=data.by_state(centres) if centres else None,
        n_samples=moments.pooled.n_samples,
        converged=all(fit.converged for fit in fits),
        built_from_data=model.prior.built_from_data,
        predictive_evidence=score,
        noise=np.array(noises),
        nave=data.nave,
        hides_response=hides_response,
        is_noise=all(each < 1 for each in probabilities),
    )


def make_posterior(
    solution: Solution,
    problem: Problem,
    depth_weights: Array,
    fitted: Array,
    total: Array,
    source_probability: float = 1.0,
    is_ongoing: bool = False,
) -> Posterior | JointPosterior:
    """Build the posterior of any solution."""
    if solution.dipoles is not None:
        return make_joint_posterior(solution, problem, depth_weights, total, is_ongoing)
    return make_linear_posterior(
        solution, problem, depth_weights, fitted, total, source_probability
    )


def _eeg_part(space: SensorSpace) -> Array | None:
    types = space.noise_types
    if "eeg" not in types or len(types) == 1:
        return None
    return space.noise_components[types.index("eeg")]


def _slow_noise(response: Response) -> Array:
    """Give the trials' noise covariance in a response's leading temporal modes."""
    assert response.residuals is not None
    modes = np.linalg.svd(np.vstack(list(response.values)), full_matrices=False)[2][
        :_SLOW_MODES
    ]
    samples = np.hstack(list(response.residuals @ modes.T))
    return samples @ samples.T / samples.shape[1]


def _predictive_score(
    data: Whitened,
    model: SourceModel,
    problems: list[Problem],
    solutions: list[Solution],
    n_jobs: int | None,
) -> float:
    """Sum the states' predictive evidence."""
    axes = random_axes(data.space.whitener[:, np.argsort(data.space.ch_names)])
    tasks = [
        ([(model.prior, solution.frames)], replace(problem, moment=fitted), axes)
        for problem, solution, fitted in zip(
            problems, solutions, data.moments.fitted, strict=True
        )
        if fitted.n_samples
    ]
    return float(np.sum(list(parallel_map(predictive_evidence, tasks, n_jobs))))


def _source_probability(solution: Solution, problem: Problem) -> float:
    """Give the probability that there are sources at all; one if that is clear."""
    if (fit := solution.dipoles) is not None:
        eyes = sum(each.probability for each in fit.alternatives if each.has_eyes)
        probability = max([eyes, *(source.probability for source in fit.found)])
        probability = 1.0 if problem.is_clear or probability > 0.5 else probability
    else:
        noise_alone = reml(
            problem.moment, problem.noise.components, floors=problem.floors
        )
        probability = float(expit(solution.fit.free_energy - noise_alone.free_energy))
    return 1.0 if probability > expit(CLEAR_EVIDENCE) else probability


def _hides_response(data: Whitened, missed: Array, levels: Array) -> bool:
    """Tell whether the fit leaves most of an average that is far above its noise.

    That noise is what so many trials leave, or the sensor types' learned ``levels`` if
    those are higher, as with a wrong ``nave``. The powers are those of the channels, since
    whitening would hide a broad response.
    """
    colorer = data.space.colorer
    (total,) = data.moments.total
    expected = np.sum(colorer**2, axis=1) * max(1 / data.nave, levels.max())
    measured, left = (
        np.mean(
            np.sum(each @ total * each, axis=1)[expected > 0] / expected[expected > 0]
        )
        for each in (colorer, colorer @ missed)
    )
    return bool(measured > _CLEAR_RESPONSE and left > measured / 2)


def _warn_if_only_noise(probabilities: list[float], has_states: bool) -> None:
    if empty := [state for state, each in enumerate(probabilities) if each < 1]:
        where = f" in states {empty}" if has_states else ""
        warn(
            f"Noise alone explains the data{where} about as well as sources do, so "
            "the estimate is shrunk towards zero. Check the time window and the "
            "noise covariance.",
            NoSourceWarning,
        )


def _warn_if_not_focal(solutions: list[Solution], problems: list[Problem]) -> None:
    for solution, problem in zip(solutions, problems, strict=True):
        if (fit := solution.dipoles) is None:
            continue
        is_unmapped = problem.is_clear and not solution.maps_widespread
        likeliest = fit.alternatives[0]
        if len(likeliest.sources) + likeliest.has_eyes >= fit.max_sources:
            reason = f"The fit uses all of its {fit.max_sources} sources"
        elif is_unmapped and fit.widespread.share > _WIDESPREAD:
            reason = "Much of the signal comes from all over the head"
        else:
            continue
        warn(
            f"{reason}, so focal sources describe these data poorly. Do not rely on their "
            "number or places. Check the noise covariance, or use a distributed prior.",
            NotFocalWarning,
        )
        return


def _warn_if_all_baseline(response: Response) -> None:
    if response.residuals is None and not response.after_baseline.any():
        warn(
            "The time window lies within the baseline, so its sources count as ongoing "
            "activity. If it holds a response, give an earlier baseline.",
            DataWarning,
        )


def _warn_of_eyes(posteriors: list[Posterior | JointPosterior]) -> None:
    if any(getattr(each, "eye_probability", 0) > 0.5 for each in posteriors):
        warn(
            "A part of the signal comes from the eyes, as blinks or eye movements. It is "
            "left out of the sources and the map. Cleaning the data first is safer.",
            EyeWarning,
        )


def _missed_by_gaussian(fit: Fit, noise: Noise, source_probability: float) -> Array:
    """Give ``I - L K``. Since ``L Q Lᵀ = Σ - R``, that is ``R Σ⁻¹`` for the noise ``R``."""
    missed = np.linalg.solve(fit.covariance, noise.covariance(fit.weights)).T
    return source_probability * missed + (1 - source_probability) * np.eye(len(missed))


def _missed_by_sources(posterior: JointPosterior, data: Whitened) -> Array:
    """Give ``I - L K``."""
    few, gain = posterior.few, data.gain
    fitted = np.tensordot(gain[few.support], few.mean_kernel, ([0, 1], [0, 1]))
    if posterior.widespread is not None:
        fitted += np.tensordot(gain, posterior.widespread.kernel, ([0, 1], [0, 1]))
    if data.deep is not None and posterior.deep_kernel is not None:
        fitted += np.tensordot(data.deep.gain, posterior.deep_kernel, ([0, 1], [0, 1]))
    return np.eye(len(fitted)) - fitted
