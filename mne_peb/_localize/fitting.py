"""Fit the priors, and fit them again where one fit would mislead."""

import copy
from collections.abc import Callable
from typing import TypeAlias

import mne

from .._base.logging import caught_warnings, logger, recorded_warnings, warn, warn_again
from .._base.mne_types import Timed
from .._base.parallel import parallel_map
from .._base.typing import Json
from .._data.states.sequence import StateSequence
from .._data.trial_noise import covariance_alone
from .._inverse.estimator import PEBInverse
from .._inverse.priors import PriorSetting, as_prior
from .._inverse.record import InverseFit
from ..exceptions import HiddenResponseWarning, IgnoredWarning
from .findings import ALL, Finding
from .flags import INVERSE_OPTIONS
from .inputs import Inputs, choose_deep_forward
from .noise import choose_trial_noise

# Fitted inversions by the name of their prior.
Fits: TypeAlias = dict[str, PEBInverse]


def make_inverse(
    inputs: Inputs,
    prior: PriorSetting,
    noise_cov: mne.Covariance | None,
    predictive: bool = False,
) -> PEBInverse:
    """Set up an inversion as the options say."""
    options, properties = inputs.options, as_prior(prior)
    if properties.noise_model == "brain" and noise_cov is inputs.noise.cov:
        noise_cov = choose_trial_noise(inputs.data, inputs.noise) or noise_cov
    return PEBInverse(
        inputs.forward,
        noise_cov,
        prior=copy.deepcopy(prior),  # the user may go on to change it
        predictive=predictive,
        deep_forward=None if properties.linear else choose_deep_forward(inputs),
        rank=inputs.noise.rank,
        rng=options.seed,
        n_jobs=options.n_jobs,
        source_weights=options.source_weights,
        **{name: getattr(options, name) for name in INVERSE_OPTIONS},
    )


def with_checked_noise(
    inputs: Inputs, fit: Callable[[mne.Covariance | None], Fits]
) -> Fits:
    """Fit with the chosen noise. If that is a baseline's and hides the response, fit again.

    The first prior decides, so that all of them keep one noise and still compare.
    """
    noise = inputs.noise
    asked = inputs.options.diagonal_noise
    if asked and noise.cov is not None:
        if inputs.options.trial_noise:
            inputs.decisions.refuse(
                "trial_noise", "only the noise's variances are kept"
            )
        return fit(covariance_alone(noise.cov).as_diag())
    if asked:
        inputs.decisions.refuse("diagonal_noise", "there is no noise covariance")
    if noise.cov is None or not noise.is_baseline or asked is not None:
        return fit(noise.cov)
    with caught_warnings() as caught:
        fits = fit(noise.cov)
    if not next(iter(fits.values())).record_.hides_response:
        warn_again(caught)
        return fits
    warn(
        "With the baseline's noise covariance the fit took a clear response for noise, so "
        "only the channels' variances are used. Ongoing activity then counts as sources.",
        HiddenResponseWarning,
    )
    choice = "The noise covariance is cut to its diagonal"
    inputs.decisions.add(choice, "the whole of it hid the response", "diagonal_noise")
    return fit(noise.cov.copy().as_diag())


def _warn_of_unused_switches(inputs: Inputs) -> None:
    priors = [as_prior(each) for each in inputs.options.priors().values()]
    is_used = dict(
        deep=not all(prior.linear for prior in priors),
        trial_noise=any(prior.noise_model == "brain" for prior in priors),
    )
    for name in is_used:
        if getattr(inputs.options, name) and not is_used[name]:
            warn(f'The prior ignores {name}, which "auto" would use.', IgnoredWarning)


def fit_priors(inputs: Inputs, states: StateSequence | None) -> Fits:
    """Fit each prior to all conditions. Several also get the score that ranks them."""
    _warn_of_unused_switches(inputs)
    priors = inputs.options.priors()
    data = inputs.data.to_invert(states is not None)

    def fit(noise_cov: mne.Covariance | None) -> Fits:
        fits = {}
        for number, (name, prior) in enumerate(priors.items(), 1):
            logger.info(f"Fitting prior {number} of {len(priors)}: {name}.")
            inverse = make_inverse(inputs, prior, noise_cov, len(priors) > 1)
            fits[name] = inverse.fit(data, states)
        return fits

    return with_checked_noise(inputs, fit)


def _fits_alone(inputs: Inputs, name: str, pooled: PEBInverse) -> bool:
    """Tell whether each condition gets a fit of its own."""
    if len(inputs.data.conditions) == 1:
        return False
    if inputs.options.fit_alone is not None:
        return inputs.options.fit_alone
    choice = f"The conditions share one fit of {name}"
    inputs.decisions.add(choice, "their sources then compare", "fit_alone")
    return False


def _fit_copy(settings: Json, data: Timed) -> tuple[InverseFit, list[Warning]]:
    """Fit in any process. The record comes back without a copy of the forward."""
    with caught_warnings() as caught, mne.use_log_level("warning"):
        return PEBInverse(**settings).fit(data).record_, caught


def _each_alone(inputs: Inputs, pooled: PEBInverse) -> list[PEBInverse]:
    """Fit a prior to each condition."""
    conditions, of_trials = inputs.data.conditions, inputs.options.fit_to == "trials"
    settings: Json = dict(pooled.get_params(deep=False), predictive=False, n_jobs=None)
    tasks = [(settings, each.inst if of_trials else each.evoked) for each in conditions]
    fits = []
    running = parallel_map(_fit_copy, tasks, inputs.options.n_jobs)
    for condition, (record, caught) in zip(conditions, running, strict=True):
        fits.append(PEBInverse(**settings))
        fits[-1].record_ = record
        logger.info(f"Fitted {condition.name} alone: {fits[-1]!r}.")
        with recorded_warnings(f"{condition.name}: "):
            warn_again(caught)
    return fits


def findings_of(
    inputs: Inputs, name: str, pooled: PEBInverse, states: StateSequence | None
) -> list[Finding]:
    """Give what one prior finds in each response, or else in the power."""
    data = inputs.data
    if states is None and not data.is_ongoing:
        fits = [pooled] * len(data.conditions)
        if _fits_alone(inputs, name, pooled):
            fits = _each_alone(inputs, pooled)
        return [
            Finding(each.name, fit, each.evoked)
            for each, fit in zip(data.conditions, fits, strict=True)
        ]
    if inputs.options.fit_alone:
        inputs.decisions.refuse("fit_alone", "the answer is about power")
    return [Finding(ALL, pooled)]
