"""Prepare new data as those of a result were."""

import os
import warnings
from collections.abc import Callable, Sequence
from typing import TypeAlias, TypeVar

import mne
import numpy as np

from .._base.checks import as_list, check_type, name_list
from .._base.estimator import settings_at_fit
from .._base.mne_types import Timed
from .._base.typing import Json, PathLike
from .._data.channels.selection import has_average_reference
from .._data.epochs import make_epochs
from .._data.files.recordings import read_recording
from .._data.recording import TIMED, Recording
from .._data.window import band_limit, filter_ends
from ..exceptions import DataWarning
from .channels import mark_bad
from .record import LocalizationRecord

_Result = TypeVar("_Result")
NewData: TypeAlias = Timed | Sequence[mne.Evoked] | PathLike


def for_new_data(
    result: LocalizationRecord, given: NewData, function: Callable[[Timed], _Result]
) -> _Result | list[_Result]:
    """Prepare some data, or each of several averages, and pass them to a function."""
    inst = given
    if isinstance(given, str | os.PathLike):
        inst = read_recording(given)
        inst = inst[0] if isinstance(inst, list) and len(inst) == 1 else inst
    found = []
    for each in as_list(inst):
        check_type("inst", each, Timed, "Epochs, a Raw, averages, or their file")
        prepared = _prepared_alike(result, each)
        # They were screened before the band was taken, whose ringing looks like steps.
        with warnings.catch_warnings(action="ignore", category=DataWarning):
            found.append(function(prepared))
    return found if isinstance(inst, list | tuple) else found[0]


def _cut_alike(raw: mne.io.BaseRaw, cutting: Json, codes: dict[str, int]) -> mne.Epochs:
    """Cut trials with the fit's codes, whichever of its conditions a recording has."""
    limits = cutting["reject"] if isinstance(cutting["reject"], dict) else {}
    if absent := [kind for kind in limits if kind not in raw]:
        raise ValueError(
            f"The fit rejected trials by their {name_list(absent)} channels, which these "
            "data lack. Keep those, or cut the trials yourself."
        )
    epochs = make_epochs(raw, **cutting)
    codes = dict(codes)
    for name in epochs.event_id:
        codes.setdefault(name, max(codes.values()) + 1)
    recoded = {own: codes[name] for name, own in epochs.event_id.items()}
    epochs.events[:, 2] = [recoded[own] for own in epochs.events[:, 2]]
    epochs.event_id = {name: codes[name] for name in epochs.event_id}
    return epochs


def _prepared_alike(result: LocalizationRecord, inst: Timed) -> Timed:
    """Give a copy with the fit's bad channels, reference, trials, baseline and band."""
    leader = result._leading_fit
    if lost := [name for name in leader.ch_names_ if name not in inst.ch_names]:
        raise ValueError(
            f"These data lack channels that the fit used: {name_list(lost)}."
        )
    inst = inst.copy()
    mark_bad(inst, [name for name in result.info["bads"] if name in inst.ch_names])
    if has_average_reference(result.info) and not has_average_reference(inst.info):
        inst.set_eeg_reference("average", projection=True, verbose="error")

    preparation: Json = result.preparation
    cutting, baseline = map(preparation.get, ("cutting", "baseline"))
    if isinstance(inst, mne.io.BaseRaw):
        if cutting is not None:
            inst = _cut_alike(inst, cutting, preparation["event_id"])
    elif baseline is not None and not _has_baseline(inst, baseline):
        slack = 2 / inst.info["sfreq"]
        if baseline[0] < inst.times[0] - slack or baseline[1] > inst.times[-1] + slack:
            raise ValueError(
                f"The fit's baseline, {baseline[0]:.3g} to {baseline[1]:.3g} s, is not "
                "within these data. Cut them as the fitted ones were."
            )
        span = max(baseline[0], inst.times[0]), min(baseline[1], inst.times[-1])
        inst.apply_baseline(span, verbose="warning")

    leader.record_.space.check(Recording(inst, kinds=TIMED, analytic=True))
    if (band := settings_at_fit(leader)["band"]) is None:
        return inst
    with mne.use_log_level("warning"):
        if isinstance(inst, mne.io.BaseRaw):
            ends = filter_ends(band, Recording(inst))
            return inst.load_data().filter(*ends, skip_by_annotation=("edge", "bad"))
        if isinstance(inst, mne.BaseEpochs):
            inst.load_data()
        return inst.apply_function(
            lambda values: band_limit(values, inst.info["sfreq"], band),
            leader.ch_names_,
            channel_wise=False,
        )


def _has_baseline(inst: Timed, baseline: tuple[float, float]) -> bool:
    slack = 1 / inst.info["sfreq"]
    return inst.baseline is not None and np.allclose(inst.baseline, baseline, 0, slack)
