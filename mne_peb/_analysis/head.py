"""Which forward an analysis takes, and how far its head puts a source from its place."""

from dataclasses import replace

import mne
import numpy as np

from .._atlas import Atlas
from .._common.logging import logger
from .._cortex.sources import in_mri_frame
from .._head import Head
from .._head.fitted import SOURCE_ERRORS, template_error
from .._inverse.peaks import COREG_ERROR
from .._whitening.channels import compensation_grade
from .._whitening.geometry import check_head_position
from .._whitening.kinds import good_types


def same_move(first: mne.Transform, second: mne.Transform) -> bool:
    """Tell whether two transforms agree, whichever way each of them points."""
    if first["from"] != second["from"]:
        first = mne.transforms.invert_transform(first)
    return np.allclose(first["trans"], second["trans"], atol=1e-4)


def _sensors(info: mne.Info, forward: mne.Forward | None) -> dict[str, str]:
    """Give the types of the good channels, without those that a forward lacks."""
    types = good_types(info)
    wanted = set(types if forward is None else forward.ch_names)
    return {name: kind for name, kind in types.items() if name in wanted}


def _has_meg(types: dict[str, str]) -> bool:
    return bool(set(types.values()) - {"eeg"})


def _same_position(first: mne.Info, second: mne.Info) -> bool:
    moves = first["dev_head_t"], second["dev_head_t"]
    return not all(moves) or same_move(*moves)


def has_sensors_of(head: Head, info: mne.Info) -> bool:
    """Tell whether a head's own sensors are those of a recording, in the same place."""
    types = good_types(info)
    if head.info is None or not set(types) <= set(head.info["ch_names"]):
        return False
    grades = {compensation_grade(each, list(types)) for each in (head.info, info)}
    return len(grades) == 1 and (not _has_meg(types) or _same_position(head.info, info))


def serves(forward: mne.Forward, head: Head, info: mne.Info) -> bool:
    """Tell whether a forward has a head's coregistration, and a recording's position."""
    has_moved = _has_meg(_sensors(info, forward)) and not _same_position(
        forward["info"], info
    )
    return same_move(head.trans, forward["mri_head_t"]) and not has_moved


def forward_for(head: Head, info: mne.Info, like: mne.Forward | None) -> mne.Forward:
    """Compute a forward ``like`` another, or else for all good sensors it can serve."""
    assert head.info is not None
    types = _sensors(info, like)
    if "eeg" in types.values() and not head.has_scalp and (like or not _has_meg(types)):
        raise ValueError("EEG needs a three-layer BEM, and this one has one layer.")
    if _has_meg(types):
        check_head_position([info], None, "the recording")
    sensors = head.info.copy()
    sensors["bads"] = [name for name in sensors["ch_names"] if name not in types]
    head = replace(head, info=sensors)
    logger.info("Computing the forward solution.")
    if like is None:
        return head.make_forward()
    # The other's sources have passed its own mindist.
    return _made_like(replace(head, mindist=0.0).make_forward(in_mri_frame(like)), like)


def _made_like(forward: mne.Forward, given: mne.Forward) -> mne.Forward:
    """Give a new forward the channels and the orientations of the given one."""
    if forward["nsource"] != given["nsource"]:
        raise ValueError(
            f"{given['nsource'] - forward['nsource']} of the forward's sources lie "
            "outside the BEM. Give the BEM that it was made with."
        )
    names = set(given.ch_names) - set(given["info"]["bads"])
    forward.pick_channels([name for name in forward.ch_names if name in names])
    if mne.forward.is_fixed_orient(given):
        mne.convert_forward_solution(
            forward, force_fixed=True, copy=False, verbose="warning"
        )
    return forward


def usual_source_error(atlas: Atlas, forward: mne.Forward, info: mne.Info) -> float:
    """Give the error of a source's place, with a template's own whoever fitted it."""
    if (scales := atlas.template_scales) is None:
        return COREG_ERROR
    # An MEG forward on the unscaled template rests on little more than the fiducials.
    if _has_meg(_sensors(info, forward)) and np.allclose(scales, 1, atol=1e-3):
        return max(SOURCE_ERRORS)
    return template_error(info)
