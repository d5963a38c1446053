"""The only private parts of MNE that we use. A test pins their behaviour."""

from dataclasses import dataclass, replace
from pathlib import Path

import mne
import numpy as np
from mne.forward._compute_forward import _bem_specify_els
from mne.forward._make_forward import (
    _prep_meg_channels,
    _prepare_for_forward,
    _to_forward_dict,
)
from mne.source_space._source_space import _adjust_patch_info
from scipy import sparse
from scipy.linalg import block_diag
from scipy.spatial.distance import cdist

from .typing import Array


@dataclass(frozen=True)
class Coils:
    """MEG channels as sums of point magnetometers, in head coordinates.

    Attributes
    ----------
    points : array, shape (n_points, 3)
        The integration points of all coils, reference channels included.
    normals : array, shape (n_points, 3)
        Their directions, times their weights.
    summing : sparse array, shape (n_coils, n_points)
        Adds up each coil's points.
    mixing : array, shape (n_channels, n_coils)
        From coils to channels, with any CTF compensation.
    centres : array, shape (n_channels, 3)
        Where the channels are.
    """

    points: Array
    normals: Array
    summing: sparse.csr_array
    mixing: Array
    centres: Array

    def moved(self, matrix: Array) -> "Coils":
        """Move the coils by a 4 × 4 matrix."""
        turn = matrix[:3, :3].T
        shift = matrix[:3, 3]
        points = self.points @ turn + shift
        centres = self.centres @ turn + shift
        return replace(
            self, points=points, normals=self.normals @ turn, centres=centres
        )


def keep_vertices(space: dict, vertices: Array) -> None:
    """Make a source space use only some of its sources, as MNE does near the skull."""
    dropped = np.setdiff1d(np.flatnonzero(space["inuse"]), vertices)
    space["inuse"][dropped] = False
    space.update(vertno=vertices, nuse=np.int64(len(vertices)))
    if len(dropped):
        _adjust_patch_info(space, verbose=False)


def read_coils(info: mne.Info, ch_names: list[str], rough: bool = False) -> Coils:
    """Describe some MEG channels exactly as ``make_forward_solution`` sees them.

    ``rough`` takes about half of the points, which changes a field by under 1%.
    """
    accuracy = "normal" if rough else "accurate"
    sensors = _prep_meg_channels(
        info, accuracy, ignore_ref=not info["comps"], verbose=False
    )
    coils = sensors["defs"]
    mixing = sensors["compensator"]
    names = [coil["chname"] for coil in coils]
    picks = [names.index(name) for name in ch_names]
    centres = np.array([coils[pick]["r0"] for pick in picks])
    mixing = (np.eye(len(coils)) if mixing is None else mixing)[picks]
    used = np.flatnonzero(mixing.any(axis=0))
    coils = [coils[index] for index in used]
    ends = np.cumsum([0, *(len(coil["w"]) for coil in coils)])
    return Coils(
        points=np.concatenate([coil["rmag"] for coil in coils]),
        normals=np.concatenate([coil["cosmag"] * coil["w"][:, None] for coil in coils]),
        summing=sparse.csr_array((np.ones(ends[-1], "f4"), np.arange(ends[-1]), ends)),
        mixing=mixing[:, used],
        centres=centres,
    )


class ForwardFrame:
    """All of a forward but its gain, as ``make_forward_solution`` would prepare it.

    Attributes
    ----------
    positions : array, shape (n_sources, 3)
        In head coordinates. None is left out for being near the skull, unless a ``sphere``
        and ``mindist`` are given.
    ch_names : dict
        The channels of "meg", and then of "eeg", if those ``kinds`` are wanted.
    """

    def __init__(
        self,
        info: mne.Info,
        trans: mne.Transform,
        src: mne.SourceSpaces,
        kinds: set[str],
        sphere: mne.bem.ConductorModel | None = None,
        mindist: float = 0.0,
    ) -> None:
        self._to_mri = trans
        self._sensors, self.positions, _, self._entries, _ = _prepare_for_forward(
            src,
            mne.transforms.invert_transform(trans),
            info,
            sphere,
            mindist,
            None,
            bem_extra="instance of ConductorModel",
            trans="instance of Transform",
            info_extra="instance of Info",
            meg="meg" in kinds,
            eeg="eeg" in kinds,
            ignore_ref=not info["comps"],
            allow_bem_none=True,
            on_inside="ignore",
            verbose="error",
        )
        self.ch_names = {kind: each["ch_names"] for kind, each in self._sensors.items()}

    @property
    def electrodes(self) -> tuple[Array, Array]:
        """The EEG's points and references, and the matrix that sums each channel's."""
        channels = self._sensors["eeg"]["defs"]
        points = np.vstack([each["rmag"] for each in channels])
        return points, block_diag(*(each["w"] for each in channels))

    def electrode_potentials(self, bem: mne.bem.ConductorModel) -> Array:
        """Interpolate a BEM's solution at the electrodes, (n_electrodes, n_vertices)."""
        scalp = bem["surfs"][0]
        corners = scalp["rr"][scalp["tris"]]
        centres = corners.mean(axis=1)
        widths = np.linalg.norm(corners - centres[:, None], axis=2).max(axis=1)
        rows = []
        # MNE tries every triangle in turn, so each electrode gets only those near it.
        for electrode in self._sensors["eeg"]["defs"]:
            points = mne.transforms.apply_trans(self._to_mri, electrode["rmag"])
            distances = cdist(points, centres)
            is_near = distances - 2 * widths <= distances.min(axis=1, keepdims=True)
            near = dict(rr=scalp["rr"], tris=scalp["tris"][is_near.any(axis=0)])
            placed = dict(bem, surfs=[near], head_mri_t=self._to_mri)
            rows.append(_bem_specify_els(placed, [electrode], 1.0))
        return np.vstack(rows)

    def with_gain(self, gain: Array) -> mne.Forward:
        """Give the forward with a gain of shape (n_channels, 3 * n_sources)."""
        names = [name for each in self.ch_names.values() for name in each]
        forward = _to_forward_dict(gain.T, names)
        forward.update(self._entries)
        return forward


@dataclass(frozen=True)
class RawFile:
    """One of the files behind a Raw.

    Attributes
    ----------
    path : Path
        The file.
    start, stop : int
        The Raw's samples that come from it.
    skipped : int
        The file's samples that were cropped before those.
    """

    path: Path
    start: int
    stop: int
    skipped: int

    def samples(self, times: Array, sfreq: float) -> Array:
        """Turn seconds from the file's start into the Raw's samples, within its span."""
        samples = np.round(times * sfreq).astype(int) - self.skipped + self.start
        return np.clip(samples, self.start, self.stop)


def raw_files(raw: mne.io.BaseRaw) -> list[RawFile]:
    """List the files of a Raw that may have been cropped, resampled or concatenated."""
    files = []
    start = 0
    for name, first, last in zip(
        raw.filenames, raw._first_samps, raw._last_samps, strict=False
    ):
        stop = start + int(last - first + 1)
        if name is not None:
            files.append(RawFile(Path(name), start, stop, int(first)))
        start = stop
    return files


def original_sfreq(epochs: mne.BaseEpochs) -> float:
    """Give the sampling rate in which the events of epochs count their samples."""
    return float(np.ravel(epochs._raw_sfreq)[0])


def add_to_command_line(forward: mne.Forward, text: str) -> None:
    """Extend a forward's record of how it was made, which is saved with it."""
    with forward["info"]._unlock():
        forward["info"]["command_line"] += text
