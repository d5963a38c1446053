"""Prepare new data as those of a result were."""

import os

import mne
import numpy as np

from .._base.checks import check_type, name_list
from .._base.estimator import settings_at_fit
from .._base.mne_types import Timed
from .._base.typing import Json, PathLike
from .._data.channels.selection import has_average_reference
from .._data.epochs import make_epochs
from .._data.files.recordings import read_recording
from .._data.recording import Recording
from .._data.window import band_limit, filter_ends
from .record import LocalizationRecord


def prepared_alike(result: LocalizationRecord, given: Timed | PathLike) -> Timed:
    """Give a copy with the fit's bad channels, reference, trials, baseline and band."""
    leader = next(iter(result.pooled.values()))
    inst = read_recording(given) if isinstance(given, str | os.PathLike) else given
    if isinstance(inst, list) and len(inst) == 1:
        (inst,) = inst
    check_type(
        "inst", inst, Timed, "one Evoked, Epochs or Raw, or a file that holds one"
    )
    assert not isinstance(inst, list)
    if lost := [name for name in leader.ch_names_ if name not in inst.ch_names]:
        raise ValueError(
            f"These data lack channels that the fit used: {name_list(lost)}."
        )
    inst = inst.copy()
    bads = [name for name in result.info["bads"] if name in inst.ch_names]
    inst.info["bads"] = list(dict.fromkeys([*inst.info["bads"], *bads]))
    if has_average_reference(result.info) and not has_average_reference(inst.info):
        inst.set_eeg_reference("average", projection=True, verbose="error")

    preparation: Json = result.preparation
    cutting, baseline = map(preparation.get, ("cutting", "baseline"))
    if isinstance(inst, mne.io.BaseRaw):
        inst = inst if cutting is None else make_epochs(inst, **cutting)
    elif baseline is not None and not _has_baseline(inst, baseline):
        if not inst.times[0] < baseline[1] <= inst.times[-1] + 1 / inst.info["sfreq"]:
            raise ValueError(
                f"The fit's baseline, {baseline[0]:.3g} to {baseline[1]:.3g} s, is not "
                "within these data. Cut them as the fitted ones were."
            )
        span = max(baseline[0], inst.times[0]), min(baseline[1], inst.times[-1])
        inst.apply_baseline(span, verbose="warning")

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
