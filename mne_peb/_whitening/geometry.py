"""Whether a header places the sensors well enough for a lead field."""

import mne
import numpy as np
from mne.io.constants import FIFF

from .._common.checks import name_list
from .._common.logging import warn
from .._common.typing import Array
from ..exceptions import ChannelError, HeadWarning, MissingPositionError
from .channels import compensation_grade
from .electrodes import bipolar_names
from .kinds import channel_types, good_types

# A shift of the head, in metres, that is more than rounding in a file.
_SAME_POSITION = 5e-4
# How far from the origin of the head frame electrodes are, in metres: a newborn's to a
# large adult's, with room to spare.
_HEAD_RADII = 0.03, 0.25
# The root mean square distance of a cap's electrodes from their centre, in metres.
_CAP_SPREAD = 0.08
# The turn from axes with x to the nose and y to the left, to MNE's.
NOSE_ON_X = np.array([[0.0, -1, 0], [1, 0, 0], [0, 0, 1]])
# The names that BIDS and FieldTrip have for frames with those axes.
NOSE_ON_X_SYSTEMS = "ctf eeglab eeglab-hj 4dbti 4d bti kityokogawa yokogawa als".split()
# MNE numbers the coils of optically pumped magnetometers from here.
_OPM_COILS = range(8000, 8400)


def _described(info: mne.Info, ch_names: list[str], kind: int) -> list[dict]:
    names = set(ch_names)
    return [ch for ch in info["chs"] if ch["ch_name"] in names and ch["kind"] == kind]


def unlocated(info: mne.Info) -> list[str]:
    """List the MEG and EEG channels that have no position."""
    types = channel_types(info)
    return [
        ch["ch_name"]
        for ch in info["chs"]
        if ch["ch_name"] in types
        and not (np.isfinite(ch["loc"][:3]).all() and ch["loc"][:3].any())
    ]


def unplaced_eeg(info: mne.Info) -> list[str]:
    """List the good EEG channels of an MEG recording, if none of them has a position.

    MEG systems record EOG and ECG on their EEG inputs.
    """
    types = good_types(info)
    eeg = [name for name, kind in types.items() if kind == "eeg"]
    return eeg if len(eeg) < len(types) and set(eeg) <= set(unlocated(info)) else []


def check_not_bipolar(info: mne.Info, ch_names: list[str]) -> None:
    """Refuse electrodes that are not all measured against one reference."""
    electrodes = _described(info, ch_names, FIFF.FIFFV_EEG_CH)
    bipolar = [
        ch["ch_name"]
        for ch in electrodes
        if ch["coil_type"] == FIFF.FIFFV_COIL_EEG_BIPOLAR
    ]
    bipolar += bipolar_names([ch["ch_name"] for ch in electrodes])
    if bipolar:
        raise ChannelError(
            f"These channels are bipolar: {name_list(dict.fromkeys(bipolar))}. Source work "
            "needs electrodes with one common reference. Export the recording that way, "
            'or add these to info["bads"].'
        )


def check_positions(info: mne.Info, ch_names: list[str]) -> None:
    """Require that some channels have positions, in metres."""
    check_not_bipolar(info, ch_names)
    if lost := [name for name in unlocated(info) if name in ch_names]:
        raise MissingPositionError(
            f"These channels have no position: {name_list(lost)}. Use inst.set_montage, "
            'or add those that are not on the scalp to info["bads"].'
        )
    electrodes = _described(info, ch_names, FIFF.FIFFV_EEG_CH)
    check_unit({ch["ch_name"]: ch["loc"][:3] for ch in electrodes})


def check_unit(positions: dict[str, Array]) -> None:
    """Require that positions on the head are in metres."""
    radii = np.array([np.linalg.norm(place) for place in positions.values()])
    wrong = radii > _HEAD_RADII[1]
    if positions and np.median(radii) < _HEAD_RADII[0]:
        wrong = radii < _HEAD_RADII[0]
    if wrong.any():
        names = [name for name, off in zip(positions, wrong, strict=True) if off]
        radius = np.median(radii[wrong])
        raise ValueError(
            f"The positions of {name_list(names, 4)} are about {radius:.3g} m from the "
            "head's centre, so they are in the wrong unit. Give them in metres."
        )


def check_head_shape(points: Array) -> None:
    """Require that a head shape (n_points, 3) is in metres, but for a few stray points."""
    if len(points):
        radius = np.median(np.linalg.norm(points, axis=1))
        check_unit({"the head shape": np.array([radius, 0, 0])})


def metres_in_unit(points: Array) -> float:
    """Give the power of ten that makes some points (n_points, 3) the size of a head."""
    spread = np.sqrt(np.median(np.sum((points - points.mean(axis=0)) ** 2, axis=1)))
    if not spread > 0:
        raise ValueError("all of its points are in one place")
    # A few electrodes over one area lie closer together than a cap's, but none lie wider.
    return float(10.0 ** np.floor(np.log10(2.5 * _CAP_SPREAD / spread)))


def _dropped_references(grade: int) -> str:
    return (
        f"The data have compensation grade {grade}, but not the reference channels that "
        "it needs, so a lead field made from them has grade 0. Keep those channels, as "
        'with raw.pick(["mag", "ref_meg"]), or run raw.apply_gradient_compensation(0) '
        "before dropping them."
    )


def check_references(info: mne.Info, ch_names: list[str]) -> None:
    """Require what a compensated lead field is computed from."""
    if (grade := compensation_grade(info, ch_names)) and not info["comps"]:
        raise ValueError(_dropped_references(grade))


def warn_without_references(info: mne.Info, ch_names: list[str]) -> None:
    """Warn that a user's forward may not be compensated, which it does not record."""
    if (grade := compensation_grade(info, ch_names)) and not info["comps"]:
        warn(
            f"{_dropped_references(grade)} Ignore this if the forward was made with them.",
            HeadWarning,
        )


def check_head_position(infos: list[mne.Info], expected: Array | None, of: str) -> None:
    """Require a head position, and warn if it is not the one ``of`` something else.

    Parameters
    ----------
    infos : list of mne.Info
        The headers of MEG data for source work.
    expected : array, shape (4, 4) | None
        A device-to-head transform. None takes the first header's.
    of : str
        Whose transform that is.
    """
    if any(info["dev_head_t"] is None for info in infos):
        raise ValueError(
            'The recording has no head position (info["dev_head_t"]), which MEG source '
            "work needs. Copy it from a run that has one."
        )
    if any(map(has_unmeasured_position, infos)):
        warn(
            'The head position (info["dev_head_t"]) is the identity, which MNE gives a '
            "file that has none. Sources may be off by the distance between the origins of "
            "the helmet and of the head, often 40 to 60 mm. Read a KIT file with its "
            "markers and head points, or copy the position from a run that has one.",
            HeadWarning,
        )
    moves = [info["dev_head_t"]["trans"] for info in infos]
    to_device = np.linalg.inv(moves[0] if expected is None else expected)
    # Six points on a sphere the size of a brain, in head coordinates.
    points = np.vstack([np.eye(3), -np.eye(3)]) * 0.07 + [0, 0, 0.04]
    distance = max(
        np.linalg.norm(
            mne.transforms.apply_trans(move @ to_device, points) - points, axis=1
        ).mean()
        for move in moves
    )
    if distance > _SAME_POSITION:
        warn(
            f"The head position in the data is {distance * 1e3:.1f} mm from that of "
            f"{of}, and sources will be off by about as much. Use a forward for each "
            "run, or align the runs with mne.preprocessing.maxwell_filter(destination=).",
            HeadWarning,
        )


def has_unmeasured_position(info: mne.Info) -> bool:
    """Tell whether the head position is only MNE's placeholder.

    On-scalp sensors are often given in head coordinates, so for them the identity is real.
    """
    if not np.allclose(info["dev_head_t"]["trans"], np.eye(4), atol=1e-6):
        return False
    coils = [ch["coil_type"] for ch in info["chs"] if ch["kind"] == FIFF.FIFFV_MEG_CH]
    return not all(int(coil) in _OPM_COILS for coil in coils)


def sensors_for_forward(info: mne.Info, ch_names: list[str]) -> mne.Info:
    """Check the channels that a lead field is wanted for, and give the header for MNE.

    MNE computes bad channels too, so those without a position are taken out.
    """
    check_positions(info, ch_names)
    check_references(info, ch_names)
    lost = set(unlocated(info))
    if not lost:
        return info
    kept = [index for index, name in enumerate(info["ch_names"]) if name not in lost]
    return mne.pick_info(info, kept, verbose="error")
