"""A head model as MNE takes it, and its geometry in head coordinates."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar, cast

import mne
import numpy as np
from mne.io.constants import FIFF

from .._checks import check_number, check_type
from .._mne_types import Conductor
from .._typing import Array, PathLike
from ..cortex import Sources, read_gain, read_sources
from ..sensors.geometry import sensors_for_forward
from .surface import Surface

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


@dataclass(frozen=True)
class HeadModel:
    """The arguments of :func:`mne.make_forward_solution`, without the sensors.

    Attributes
    ----------
    trans : mne.transforms.Transform
        From head to MRI coordinates.
    src : mne.SourceSpaces
        The sources.
    bem : mne.bem.ConductorModel
        A BEM solution or a sphere.
    mindist : float
        Sources this near the inner skull are dropped, in mm.
    """

    trans: mne.Transform
    src: mne.SourceSpaces
    bem: Conductor
    mindist: float

    @classmethod
    def read(
        cls,
        trans: mne.Transform | PathLike,
        src: mne.SourceSpaces | PathLike,
        bem: Conductor | PathLike,
        mindist: float,
    ) -> "HeadModel":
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
        return cls(head_mri, spaces, conductor, mindist)

    @property
    def to_head(self) -> Array:
        """The 4 × 4 matrix from MRI to head coordinates."""
        return np.linalg.inv(self.trans["trans"])

    @property
    def has_scalp(self) -> bool:
        """Whether the conductor can serve EEG."""
        return len(self.bem["layers" if self.bem["is_sphere"] else "surfs"]) > 1

    def forward(self, info: mne.Info, ch_names: list[str]) -> mne.Forward:
        """Compute MNE's forward for the kinds of sensor among some channels."""
        eeg = [kind == "eeg" for kind in info.get_channel_types(ch_names)]
        options = dict(
            meg=not all(eeg),
            eeg=any(eeg),
            mindist=self.mindist,
            ignore_ref=not info["comps"],
        )
        return mne.make_forward_solution(
            sensors_for_forward(info, ch_names),
            self.trans,
            self.src,
            self.bem,
            **options,
            on_inside="ignore",
            verbose="error",
        )

    def sources(self, orientation: str) -> Sources:
        """Describe the sources that MNE would keep."""
        probe = mne.create_info(1, 1.0, "mag")
        probe["dev_head_t"] = mne.Transform("meg", "head")
        probe["chs"][0]["loc"] = np.concatenate([[0, 0, 0.5], np.eye(3).ravel()])
        return read_sources(self.forward(probe, probe.ch_names), orientation)[0]

    def gain_at(
        self,
        info: mne.Info,
        positions: Array,
        normals: Array | None,
        ch_names: list[str],
        operator: Array,
    ) -> Array:
        """Give MNE's own lead field at points in head coordinates, through an operator."""
        trans = self.trans
        bem = self.bem
        if bem["is_sphere"]:  # MNE must drop none of the points as outside it
            trans = mne.Transform("head", "mri")
            if "eeg" not in info.get_channel_types(ch_names):
                bem = mne.make_sphere_model(bem["r0"], None, verbose="error")
        points = mne.transforms.apply_trans(trans, positions)
        grid = dict(rr=points, nn=np.tile([0, 0, 1.0], (len(points), 1)))
        src = mne.setup_volume_source_space(pos=grid, verbose="error")
        forward = HeadModel(trans, src, bem, 0.0).forward(info, ch_names)
        gain = read_gain(forward, ch_names, operator)
        return gain if normals is None else normals[:, None] @ gain

    def in_head_frame(self, surface: dict) -> Surface:
        """Move one of MNE's surfaces from the MRI frame."""
        points = mne.transforms.apply_trans(self.to_head, surface["rr"])
        return Surface(points, surface["nn"] @ self.to_head[:3, :3].T, surface["tris"])
