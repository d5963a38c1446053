"""Which noise covariance an analysis takes, and the rank that goes with it."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TypeAlias

import mne
import numpy as np

from .._common.checks import check_type
from .._common.typing import PathLike
from .._user_data import estimate_noise, read_noise
from .._user_data.noise import baseline_span, noise_covariance
from .._whitening import Recording, make_sensor_space
from .data import PreparedData

NoiseSource: TypeAlias = mne.Covariance | mne.io.BaseRaw | PathLike | None
WHITE = "white"


@dataclass(frozen=True)
class ChosenNoise:
    """A noise covariance, where it is from in words, and whether that is a baseline."""

    cov: mne.Covariance | None
    origin: str = WHITE
    is_baseline: bool = False


def choose_noise(given: NoiseSource, data: PreparedData) -> ChosenNoise:
    """Take the noise that is given, or else the best that the recording itself shows."""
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


def binding_ranks(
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
