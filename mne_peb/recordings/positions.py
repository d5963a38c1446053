"""Electrodes' positions: a standard montage, or a file."""

import csv
import re
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import mne
import numpy as np
from mne.channels import DigMontage

from .._checks import suggest
from .._limits import MOST_MONTAGE_BYTES
from .._text import read_text
from .._typing import Array, PathLike
from ..sensors.electrodes import site_key

_FIDUCIALS = dict(
    nasion=("nasion", "nas", "nz", "fidnz"),
    lpa=("lpa", "fidt9", "leftear"),
    rpa=("rpa", "fidt10", "rightear"),
)
_NAME_COLUMNS = ("name", "label", "labels", "chname", "channel", "electrode", "site")
_MISSING = ("", "n/a", "na", "nan")


def _rows(text: str) -> list[tuple[int, list[str]]]:
    """Give the cells of each line that has any, with the line's number."""
    numbered = [
        (number, line)
        for number, line in enumerate(text.splitlines(), 1)
        if line.strip(" \t,;") and not line.lower().startswith(("#", "sep="))
    ]
    for mark in "\t;,":
        if np.median([line.count(mark) for _, line in numbered] or [0]) >= 3:
            return [
                (n, [cell.strip() for cell in next(csv.reader([line], delimiter=mark))])
                for n, line in numbered
            ]
    return [(number, line.split()) for number, line in numbered]


def _coordinate(cell: str) -> float:
    text = cell.replace("\N{MINUS SIGN}", "-").replace(",", ".")
    return np.nan if text.lower() in _MISSING else float(text)


def _is_position(cells: list[str]) -> bool:
    try:
        return len([_coordinate(cell) for cell in cells]) == 3 and any(cells)
    except ValueError:
        return False


def _columns(
    rows: list[tuple[int, list[str]]], usual: list[int]
) -> tuple[int, list[int]]:
    """Give the first row of data, and the columns of the name, x, y and z."""
    for index, (_, cells) in enumerate(rows):
        titles = [re.sub(r"[\W_]|\(.*\)", "", cell.lower()) for cell in cells]
        if {"x", "y", "z"} <= set(titles):
            axes = [titles.index(axis) for axis in "xyz"]
            named = [i for i, title in enumerate(titles) if title in _NAME_COLUMNS]
            others = [i for i in range(len(titles)) if i not in axes]
            others.sort(key=lambda i: not titles[i])  # an untitled one may be empty
            if named or others:
                return index + 1, [(named or others)[0], *axes]
        elif len(cells) > max(usual) and _is_position([cells[i] for i in usual[1:]]):
            return index, usual
    raise ValueError("it has no columns for a name, x, y and z")


def _read_table(path: Path) -> DigMontage:
    """Read names and positions by the columns' titles, or else in MNE's order."""
    rows = _rows(path.read_text("utf-8"))
    first, columns = _columns(
        rows, [4, 1, 2, 3] if path.suffix == ".xyz" else [0, 1, 2, 3]
    )
    width = len(rows[first - 1][1]) if first else len(rows[0][1])
    positions: dict[str, Array] = {}
    for number, cells in rows[first:]:
        fits = len(cells) > max(columns) and not any(
            cells[max(width, max(columns) + 1) :]
        )
        if not fits or not _is_position([cells[i] or "n/a" for i in columns[1:]]):
            raise ValueError(f"line {number} is not a name and three numbers")
        name = cells[columns[0]]
        if name in positions:
            raise ValueError(f"line {number} gives {name} a second time")
        positions[name] = np.array([_coordinate(cells[i]) for i in columns[1:]])
    landmarks = {}
    for landmark, spellings in _FIDUCIALS.items():
        for name in [name for name in positions if site_key(name) in spellings]:
            landmarks[landmark] = positions.pop(name)
    known = {
        name: place for name, place in positions.items() if np.isfinite(place).all()
    }
    return mne.channels.make_dig_montage(known, **landmarks)


def _read_fif(path: Path) -> DigMontage:
    """Read the electrodes of a recording by their names, or else bare digitised points."""
    try:
        return mne.io.read_info(path).get_montage()
    except ValueError:
        return mne.channels.read_dig_fif(path)


# MNE scales the formats that state no unit to a head of usual size.
_TEXT_READERS: dict[str, Callable[[Path], DigMontage]] = {
    **dict.fromkeys([".csv", ".tsv", ".xyz"], _read_table),
    **dict.fromkeys(
        [".loc", ".locs", ".eloc", ".sfp", ".csd", ".txt", ".elp"],
        mne.channels.read_custom_montage,
    ),
    ".elc": partial(mne.channels.read_custom_montage, head_size=None),
    ".hpts": mne.channels.read_dig_hpts,
    ".dat": mne.channels.read_dig_dat,
}
_OTHER_READERS: dict[str, Callable[[Path], DigMontage]] = {
    ".bvef": mne.channels.read_custom_montage,
    ".bvct": mne.channels.read_dig_captrak,
    ".xml": mne.channels.read_dig_egi,
    ".fif": _read_fif,
}


def _read_file(path: Path) -> DigMontage:
    ending = path.suffix.lower()
    readers = {**_TEXT_READERS, **_OTHER_READERS}
    if ending not in readers:
        raise ValueError(f"its ending is none of {', '.join(sorted(readers))}")
    with tempfile.TemporaryDirectory() as folder:
        # MNE's readers need a plain encoding, and an ending in lower case.
        plain = Path(folder) / f"montage{ending}"
        if ending in _TEXT_READERS:
            lines = read_text(path, MOST_MONTAGE_BYTES).splitlines()
            plain.write_text("\n".join(lines) + "\n", "utf-8")
        else:
            plain.symlink_to(path.resolve())
        montage = readers[ending](plain)
    if montage is None or not montage.ch_names:
        raise ValueError("it holds no electrodes")
    return montage


def standard_name(name: PathLike) -> str | None:
    """Give MNE's present name of a standard montage, if this is one."""
    known = {each.lower(): each for each in mne.channels.get_builtin_montages()}
    return known.get(re.sub("^standard_", "colin27_", str(name).lower()))


def read_montage(montage: PathLike) -> DigMontage:
    """Give a standard montage by its name, or read a file."""
    if name := standard_name(montage):
        return mne.channels.make_standard_montage(name)
    path = Path(montage).expanduser()
    if not path.is_file():
        known = [*mne.channels.get_builtin_montages(), "standard_1005", "standard_1020"]
        hint = suggest(str(montage), known) or " See mne.channels.get_builtin_montages."
        raise ValueError(
            f"The montage {montage} is no file and no standard name.{hint}"
        )
    try:
        with mne.use_log_level("error"):
            return _read_file(path)
    except Exception as error:  # MNE's readers fail in many ways
        reason = str(error).rstrip(".")
        raise ValueError(f"Could not read {path} as a montage: {reason}.") from error
