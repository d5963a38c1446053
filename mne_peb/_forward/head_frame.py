"""Read a user's head, and give its sources, fields and surfaces in head coordinates."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import TypeVar, cast

import mne
import numpy as np
from mne.io.constants import FIFF

from .._base.checks import check_number, check_type
from .._base.mne_types import Conductor
from .._base.typing import Array, PathLike
from .bem import Surface
from .head import Head, quick_forward, within_the_skull
from .sources import Orientation, Sources, read_gain, read_sources

_Loaded = TypeVar("_Loaded")


def _load(
    name: str,
    value: _Loaded | PathLike,
    cls: type[_Loaded],
    reader: Callable[..., _Loaded],
) -> _Loaded:
    loaded = reader(value, verbose=False) if isinstance(value, str | Path) else value
    check_type(name, loaded, cls, f"a {cls.__name__} or the path of one")
    return cast(_Loaded, loaded)


def read_head(
    trans: mne.Transform | PathLike,
    src: mne.SourceSpaces | PathLike,
    bem: Conductor | PathLike,
    mindist: float,
) -> Head:
    """Check a user's arguments, reading those that are paths."""
    check_number("mindist", mindist, 0)
    head_mri = _load("trans", trans, mne.Transform, mne.read_trans)
    if head_mri["from"] == FIFF.FIFFV_COORD_MRI:
        head_mri = mne.transforms.invert_transform(head_mri)
    frames = head_mri["from"], head_mri["to"]
    if frames != (FIFF.FIFFV_COORD_HEAD, FIFF.FIFFV_COORD_MRI):
        raise ValueError("trans must link head and MRI coordinates.")
    spaces = _load("src", src, mne.SourceSpaces, mne.read_source_spaces)
    if spaces[0]["coord_frame"] != FIFF.FIFFV_COORD_MRI:
        raise ValueError(
            "src must be in MRI coordinates, and this one has been moved to the head "
            'frame. Pass the original source space, not forward["src"].'
        )
    conductor = _load("bem", bem, mne.bem.ConductorModel, mne.read_bem_solution)
    return Head(None, head_mri, spaces, conductor, mindist=mindist)


def kept_sources(head: Head, orientation: Orientation | str) -> Sources:
    """Describe the sources that MNE would keep."""
    probe = mne.create_info(1, 1.0, "mag")
    probe["dev_head_t"] = mne.Transform("meg", "head")
    probe["chs"][0]["loc"] = np.concatenate([[0, 0, 0.5], np.eye(3).ravel()])
    if not head.bem["is_sphere"]:  # MNE would take seconds to tell, and to use the BEM
        anywhere = mne.make_sphere_model((0, 0, 0), None, verbose="error")
        head = replace(head, src=within_the_skull(head), bem=anywhere, mindist=0.0)
    return read_sources(quick_forward(head, probe, probe.ch_names), orientation)[0]


def gain_at(
    head: Head,
    info: mne.Info,
    positions: Array,
    normals: Array | None,
    ch_names: list[str],
    operator: Array,
) -> Array:
    """Give the exact lead field at points in head coordinates, through an operator."""
    trans = head.trans
    bem = head.bem
    if bem["is_sphere"]:  # MNE must drop none of the points as outside it
        trans = mne.Transform("head", "mri")
        if "eeg" not in info.get_channel_types(ch_names):
            bem = mne.make_sphere_model(bem["r0"], None, verbose="error")
    points = mne.transforms.apply_trans(trans, positions)
    grid = dict(rr=points, nn=np.tile([0, 0, 1.0], (len(points), 1)))
    src = mne.setup_volume_source_space(pos=grid, verbose="error")
    forward = quick_forward(Head(info, trans, src, bem, mindist=0.0), info, ch_names)
    gain = read_gain(forward, ch_names, operator)
    return gain if normals is None else normals[:, None] @ gain


def in_head_frame(head: Head, surface: dict) -> Surface:
    """Move one of MNE's surfaces from the MRI frame."""
    points = mne.transforms.apply_trans(head.to_head, surface["rr"])
    return Surface(points, surface["nn"] @ head.to_head[:3, :3].T, surface["tris"])
