"""The formats that MNE reads, but that ``mne.io.read_raw`` does not find."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import mne

from .._common.mne_types import Ongoing
from .content import Refusal
from .fieldtrip import read_fieldtrip

Loaded = Ongoing | list[mne.Evoked]


def _read_eeglab(path: Path) -> Loaded:
    try:
        return mne.io.read_raw_eeglab(path)
    except TypeError:  # how MNE says that the file holds trials
        return mne.read_epochs_eeglab(path)


def _read_mff(path: Path) -> Loaded:
    categories = path / "categories.xml"
    if (
        categories.is_file() and b"#seg" in categories.read_bytes()
    ):  # an average's count
        return mne.read_evokeds_mff(path)
    return mne.io.read_raw_egi(path)


def _read_besa(path: Path) -> Loaded:
    return [mne.read_evoked_besa(path)]


def _read_kit(path: Path) -> Loaded:
    try:
        return mne.io.read_raw_kit(path)
    except TypeError as error:
        raise Refusal(
            "it holds KIT's trials, and not their events. Read it with "
            "mne.read_epochs_kit, and save it as FIF"
        ) from error


def _read_bti(path: Path) -> Loaded:
    shape = path.with_name("hs_file")
    return mne.io.read_raw_bti(
        path, path.with_name("config"), shape if shape.is_file() else None
    )


_BY_ENDING: dict[str, Callable[[Path], Loaded]] = {
    ".set": _read_eeglab,
    ".mat": read_fieldtrip,
    ".raw": mne.io.read_raw_egi,
    ".mff": _read_mff,
    ".data": partial(mne.io.read_raw_nicolet, ch_type="eeg"),
    ".csv": mne.io.read_raw_hitachi,
    **dict.fromkeys([".avr", ".mul"], _read_besa),
    **dict.fromkeys([".con", ".sqd"], _read_kit),
    **dict.fromkeys([f".ns{number}" for number in range(1, 7)], mne.io.read_raw_nsx),
}


def _reader(path: Path, ending: str) -> Callable[[Path], Loaded]:
    if ending in _BY_ENDING:
        return _BY_ENDING[ending]
    if path.is_dir() and any(path.glob("*.ncs")):
        return mne.io.read_raw_neuralynx
    if path.is_dir() and any(path.glob("*.wl1")):
        return mne.io.read_raw_nirx
    if "," in path.name and path.with_name("config").is_file():  # such as "c,rfDC"
        return _read_bti
    return mne.io.read_raw


def read_other(path: Path, ending: str) -> Loaded:
    """Read a recording with the reader that its ending, or its folder, calls for."""
    try:
        return _reader(path, ending)(path)
    except ValueError as error:
        if "Unsupported file type" not in str(error):
            raise
        raise Refusal(
            f"neither its content nor its ending ({ending or 'none'}) is of a format that "
            "MNE knows. If one of the mne.io.read_raw_* functions reads it, save that "
            "as FIF"
        ) from error
