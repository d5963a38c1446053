"""Electrodes' names, and whether a header places the sensors well enough for a forward."""

import re
from collections import Counter
from collections.abc import Iterable

import mne
import numpy as np
from mne.io.constants import FIFF

from ..._base.checks import name_list
from ..._base.logging import warn
from ..._base.typing import Array
from ...exceptions import ChannelError, HeadWarning, MissingPositionError
from .kinds import channel_types, good_types
from .selection import compensation_grade

_PREFIX = re.compile(r"^(eeg|pol)[\s._:-]*")
_SUFFIX = re.compile(r"(.*?\w)[\s.]*[-_:/]\s*(\w.*)")
# What follows the dash if the reference is no single electrode.
_COMMON_REFERENCES = {"ref", "le", "re", "av", "avg", "ave", "avr", "car", "cms", "org"}
_SITE = r"(?:(?:fp|af|f|ft|fc|t|c|tp|cp|p|po|o)(?:z|\d{1,2})|[am][12])"
_PAIR = re.compile(rf"({_SITE})\.*\s*-\s*({_SITE})\.*(?:-\d)?")
_NUMBERED = re.compile(r"(?:e|ch|chan|channel)?0*(\d+)")
_PADDED = re.compile(r"(?<=[a-z])0+(?=\d)")
# The 10-10 system renamed four sites of the 10-20 system. EGI's reference is the vertex.
_SYNONYMS = dict(t3="t7", t4="t8", t5="p7", t6="p8", vref="cz", vertexreference="cz")
_LANDMARK_NAMES = dict(
    nasion=("nasion", "nas", "nz", "fidnz", "na"),
    lpa=("lpa", "fidt9", "leftear", "left", "lhj"),
    rpa=("rpa", "fidt10", "rightear", "right", "rhj"),
)
_NOT_EEG = dict(
    eog=r"eog|^(loc|roc|[vh]eo[a-z]?|[lis]o[12])\b",
    ecg=r"e[ck]g",
    emg=r"emg|^chin",
    resp=r"^resp",
    misc=r"^(exg|aux|gsr|erg|dc)\s*\d|^(photic|plet|temp|spo2|sao2|mark|trig|event)",
)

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


def _bare(name: str) -> str:
    return _PREFIX.sub("", name.strip().lower()).strip(" .")


def site_key(name: str) -> str:
    """Reduce a name without a reference to what all its spellings share."""
    key = re.sub(r"[\s._'\"]", "", _bare(name))
    if numbered := _NUMBERED.fullmatch(key):
        return numbered[1]
    key = _PADDED.sub("", key)
    return _SYNONYMS.get(key, key)


def site_keys(names: Iterable[str]) -> dict[str, str]:
    """Give each channel's key, without a reference that is common or shared by most."""
    parts = {name: _SUFFIX.fullmatch(_bare(name)) for name in names}
    counts = Counter(match[2] for match in parts.values() if match)
    keys = {}
    for name, match in parts.items():
        has_reference = match is not None and (
            match[2] in _COMMON_REFERENCES or counts[match[2]] > len(parts) / 2
        )
        keys[name] = site_key(match[1] if match and has_reference else name)
    return keys


def landmark_of(name: str) -> str | None:
    """Tell which fiducial a name stands for, if any."""
    key = site_key(name)
    return next((kind for kind, keys in _LANDMARK_NAMES.items() if key in keys), None)


def bipolar_names(names: list[str]) -> list[str]:
    """List the channels whose names say that they lack the others' reference.

    "C3-Cz" and "O1-Cz" share theirs, and "C3-A2" and "C4-A1" do not.
    """
    pairs = {name: pair for name in names if (pair := _PAIR.fullmatch(_bare(name)))}
    seconds = Counter(pair[2] for pair in pairs.values())
    if len(seconds) == 1 and len(pairs) > len(names) / 2:
        return []
    return list(pairs)


def type_by_name(name: str) -> str | None:
    """Give the type of a channel whose name says that it is not EEG."""
    kinds = (kind for kind, text in _NOT_EEG.items() if re.search(text, _bare(name)))
    return next(kinds, None)


def _described(info: mne.Info, ch_names: list[str], kind: int) -> list[dict]:
    names = set(ch_names)
    return [ch for ch in info["chs"] if ch["ch_name"] in names and ch["kind"] == kind]


def unlocated(info: mne.Info) -> list[str]:
    """List the MEG and EEG channels that have no position."""
    types = channel_types(info)
    points = np.reshape([ch["loc"][:3] for ch in info["chs"]], (-1, 3))
    is_located = np.ravel(np.isfinite(points).all(axis=1) & points.any(axis=1))
    return [
        name
        for name, has_position in zip(info["ch_names"], is_located, strict=True)
        if name in types and not has_position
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
    radii = np.array([np.linalg.norm(location) for location in positions.values()])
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
