"""The findings of a difference, of induced power, and of a steady response."""

import copy

import mne

from .._base.logging import logger, recorded_warnings
from .._data.band_segments import with_enough_trials
from .._data.conditions import Condition
from .._data.trial_noise import TrialNoise, noise_of_difference
from .._inverse.changes.difference import fit_beside
from .._inverse.changes.induced import fit_induced
from .._inverse.changes.measures import sources_of
from .._inverse.changes.steady import fit_steady
from .._inverse.conditions import weighted_parts
from .._inverse.estimator import PEBInverse
from .._inverse.priors import as_prior
from .findings import ALL, Finding
from .flags import INVERSE_OPTIONS
from .inputs import Inputs, choose_deep_forward


def _sides(inputs: Inputs) -> tuple[str, list[Condition]]:
    """Give the difference's name, and its two conditions."""
    names = inputs.options.names("difference")
    sides, _ = weighted_parts(inputs.data.inst, dict(zip(names, (1, -1), strict=True)))
    return " - ".join(names), sides


def difference_finding(inputs: Inputs, shared: PEBInverse) -> Finding:
    """Find the sources of the difference wave, given the fit that the conditions share."""
    name, sides = _sides(inputs)
    difference = mne.combine_evoked([side.evoked for side in sides], [1, -1])
    difference.comment = name
    if as_prior(shared.prior).linear:
        return Finding(name, shared, difference, is_difference=True)
    logger.info(f"Fitting {shared.record_.prior} to {name}.")
    inverse = PEBInverse(**shared.get_params(deep=False)).set_params(predictive=False)
    first, second = (side.inst for side in sides)
    if isinstance(shared.noise_cov, TrialNoise) and isinstance(first, mne.BaseEpochs):
        inverse.noise_cov = noise_of_difference(first, second, shared.noise_cov)
    with recorded_warnings(f"{name}: "):
        fit_beside(inverse, difference, sources_of(shared))
    return Finding(name, inverse, difference, is_difference=True)


def _pattern_finding(inputs: Inputs, name: str, sides: list[Condition]) -> Finding:
    options = inputs.options
    (prior,) = options.priors().values()
    inverse = PEBInverse(
        inputs.forward,
        inputs.noise.cov,
        prior=copy.deepcopy(prior),
        n_temporal_modes=None,
        deep_forward=choose_deep_forward(inputs),
        rank=inputs.noise.rank,
        source_weights=options.source_weights,
        **{each: getattr(options, each) for each in INVERSE_OPTIONS},
    )
    logger.info(f"Fitting {as_prior(prior).name} to {name}.")
    with recorded_warnings(f"{name}: "):
        if options.frequencies:
            measures = fit_steady(inverse, sides, options.frequencies)
        else:
            measures = fit_induced(inverse, sides)
    return Finding(name, inverse, measures=measures, is_difference=len(sides) == 2)


def pattern_findings(inputs: Inputs) -> list[Finding]:
    """Find each condition's change of power or steady response, and their difference's."""
    data, options = inputs.data, inputs.options
    wanted = {}
    if options.difference:
        name, sides = _sides(inputs)
        wanted[name] = sides
    if options.frequencies or not options.difference:
        for condition in with_enough_trials(data.conditions) or [
            Condition(ALL, data.inst)
        ]:
            wanted[condition.name] = [condition]
    return [_pattern_finding(inputs, name, sides) for name, sides in wanted.items()]
