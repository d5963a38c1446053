"""Which noise covariance an analysis takes, and the rank that goes with it."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TypeAlias

import mne
import numpy as np
import pandas as pd

from .._base.checks import check_type
from .._base.typing import PathLike, Rank
from .._data.channels.kinds import good_types
from .._data.noise_cov import (
    baseline_span,
    estimate_noise,
    noise_covariance,
    read_noise,
)
from .._data.recording import Recording
from .._data.trial_noise import FEWEST_TRIALS, TrialNoise, covariance_alone, n_residuals
from .._data.whitening.covariance import data_covariance
from .._data.whitening.space import make_sensor_space
from .._data.window import Selection
from .data import PreparedData

NoiseSource: TypeAlias = mne.Covariance | mne.io.BaseRaw | PathLike | None
WHITE = "white"


@dataclass(frozen=True)
class ChosenNoise:
    """The noise of an analysis.

    Attributes
    ----------
    cov : mne.Covariance | None
        Its covariance. None is white.
    origin : str
        Where that is from, in words.
    is_baseline : bool
        Whether it is from the data's own baseline.
    rank : None | "info" | "full" | int | dict
        The rank to impose.
    """

    cov: mne.Covariance | None
    origin: str = WHITE
    is_baseline: bool = False
    rank: Rank = None


def choose_noise(given: NoiseSource, data: PreparedData) -> ChosenNoise:
    """Take the noise that is given, or else the best that the recording itself shows."""
    options = data.options
    if options.fits_patterns:
        noise = _levels_alone(given, data)
    else:
        noise = _from_any_source(given, data)
    between = data.between
    if between and noise.cov and n_residuals(between) >= FEWEST_TRIALS:
        window = {} if options.band else dict(tmin=options.tmin, tmax=options.tmax)
        cov = None if given is None else covariance_alone(noise.cov)
        origin = noise.origin if cov else "the recording between the events"
        noise = ChosenNoise(TrialNoise(between, cov, **window), origin)
        choice = "The recording between the events gives the noise in space and time"
        data.decisions.add(choice, "the events differ among themselves", "each_trial")
    if options.trial_noise is False and isinstance(noise.cov, TrialNoise):
        noise = replace(noise, cov=covariance_alone(noise.cov))
    if options.max_rank:
        return replace(noise, rank=_binding_ranks(options.max_rank, data, noise.cov))
    return replace(noise, rank=options.rank)


def _levels_alone(given: NoiseSource, data: PreparedData) -> ChosenNoise:
    """Give the channels' levels for patterns, whose noise the data show by themselves."""
    options = data.options
    origin = (
        "the neighbouring frequencies" if options.frequencies else "the trials' spread"
    )
    if given is not None:
        cov = _from_any_source(given, data).cov
        return ChosenNoise(cov and covariance_alone(cov).as_diag(), origin)
    types = good_types(data.info)
    if len(set(types.values())) == 1:
        return ChosenNoise(None, origin)
    band = options.band
    if options.frequencies:
        band = min(options.frequencies) / 2, 2 * max(options.frequencies)
    in_band = Selection(band=band).of(Recording(data.inst))
    variances = pd.Series(np.diag(data_covariance(in_band, list(types)).matrix))
    levels = variances.groupby(list(types.values())).transform("median").to_numpy()
    return ChosenNoise(mne.Covariance(levels, list(types), [], [], 0), origin)


def _from_any_source(given: NoiseSource, data: PreparedData) -> ChosenNoise:
    kinds = mne.Covariance | mne.io.BaseRaw | str | Path | None
    check_type(
        "noise_cov", given, kinds, 'a Covariance, a Raw, a path, "white" or None'
    )
    if given is None:
        return _from_the_recording(data)
    if isinstance(given, mne.Covariance):
        return ChosenNoise(given, "the given covariance")
    if isinstance(given, mne.io.BaseRaw):
        name = "the given recording of noise"
        return ChosenNoise(noise_covariance(given.copy(), data.info, name), name)
    if given == WHITE:
        return ChosenNoise(None)
    return ChosenNoise(read_noise(given, data.info), Path(given).name)


def _from_the_recording(data: PreparedData) -> ChosenNoise:
    header = data.ctf_header
    if header and header.nave > 0 and header.plus_minus_trials():
        cov = read_noise(header.folder, data.info)
        noise = ChosenNoise(cov, "the plus-minus average, shrunk")
    elif not data.is_ongoing and all(map(baseline_span, data.evokeds)):
        whose = "the average's own" if isinstance(data.inst, list) else "the trials'"
        cov = estimate_noise(data.independent)
        noise = ChosenNoise(cov, f"{whose} baseline, shrunk", is_baseline=True)
    else:
        reason = "no covariance was given, and the data have no baseline"
        data.decisions.add("The noise is taken to be white", reason, "noise_cov")
        return ChosenNoise(None)
    choice = f"The noise is from {noise.origin}"
    data.decisions.add(choice, "no covariance was given", "noise_cov")
    return noise


def _binding_ranks(
    most: Mapping[str, int], data: PreparedData, noise_cov: mne.Covariance | None
) -> dict[str, int] | None:
    """Give those upper limits on the rank that are lower than what the data show."""
    with mne.use_log_level("error"), warnings.catch_warnings(action="ignore"):
        space, _ = make_sensor_space(Recording(data.inst), noise_cov)
    ranks = np.einsum("kii->k", space.noise_components)
    found = dict(zip(space.noise_types, ranks, strict=True))
    found["meg"] = found.get("mag", 0) + found.get("grad", 0)
    return {
        kind: n for kind, n in most.items() if n < round(found.get(kind, 0))
    } or None


def choose_trial_noise(data: PreparedData, noise: ChosenNoise) -> TrialNoise | None:
    """Give that noise with the trials' residuals, if there are trials to take them from."""
    options, epochs, cov = data.options, data.inst, noise.cov
    problem = ""
    if not isinstance(epochs, mne.BaseEpochs) or data.is_ongoing:
        problem = "the data are not trials"
    elif options.fit_to == "trials" or options.each_trial:
        problem = "the trials themselves are fitted"
    elif options.diagonal_noise:
        problem = "only the noise's variances are kept"
    elif n_residuals(epochs) < FEWEST_TRIALS:
        problem = "there are too few trials"
    elif cov is None:
        problem = "there is no noise covariance"
    if options.trial_noise and problem:
        data.decisions.refuse("trial_noise", problem)
    if problem or options.trial_noise is False or isinstance(cov, TrialNoise):
        return None
    if options.trial_noise is None:
        choice = "The trials' residuals give the noise in space and time"
        data.decisions.add(choice, "brain noise is slow and rhythmic", "trial_noise")
    # A band's filter needs the whole trial.
    window = {} if options.band else dict(tmin=options.tmin, tmax=options.tmax)
    return TrialNoise(epochs, cov, **window)
