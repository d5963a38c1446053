"""A head in a sensor array, and its forward: by MNE, or the same by matrix products."""

from dataclasses import dataclass, replace
from functools import partial

import mne
import numpy as np
from mne.io.constants import FIFF

from .._base.checks import check_int, make_rng
from .._base.mne_private import (
    Coils,
    ForwardFrame,
    add_to_command_line,
    keep_vertices,
    read_coils,
)
from .._base.mne_types import Conductor
from .._base.recent import Recent
from .._base.typing import Array, Seed
from .._data.channels.geometry import sensors_for_forward, unlocated
from .._data.channels.kinds import channel_types
from . import sphere
from .bem import Surface
from .lead_field import eeg_gain, meg_gain

# Those of a cortex and of its deep structures, in single precision as in a FIF file.
_GAINS: Recent[Array] = Recent(2)
_INSIDE: Recent[Array] = Recent(8)

# A forward has no field for its MNI transform, but its record of how it was made is saved.
_MNI_NOTE = "; mne-peb's mri_mni_t: "


def in_single_precision(src: mne.SourceSpaces) -> mne.SourceSpaces:
    """Round the surfaces in place, as a FIF file does. That halves them when saved."""
    for space in src:
        for key in ("rr", "nn") if space["type"] == "surf" else ():
            space[key] = space[key].astype(np.float32).astype(float)
    return src


def within_the_skull(head: "Head") -> mne.SourceSpaces:
    """Copy a head's source space without the sources that MNE drops for its BEM."""
    inner = next(
        s for s in head.bem["surfs"] if s["id"] == FIFF.FIFFV_BEM_SURF_ID_BRAIN
    )
    skull = Surface(inner["rr"], inner["nn"], inner["tris"])
    src = head.src.copy()
    for space in src:
        vertices = np.flatnonzero(space["inuse"])
        points = space["rr"][vertices]
        is_kept = _INSIDE.get(
            [skull.points, skull.triangles, points, head.mindist],
            partial(_are_inside, skull, points, head.mindist / 1e3),
        )
        keep_vertices(space, vertices[is_kept])
    return src


def _are_inside(skull: Surface, points: Array, margin: float) -> Array:
    is_inside = skull.distances(points) >= margin
    is_inside[is_inside] = skull.contains(points[is_inside])
    return is_inside


def compute_forward(head: "Head", info: mne.Info, ch_names: list[str]) -> mne.Forward:
    """Compute MNE's forward for the kinds of sensor among some channels."""
    is_eeg = [kind == "eeg" for kind in info.get_channel_types(ch_names)]
    return mne.make_forward_solution(
        sensors_for_forward(info, ch_names),
        head.trans,
        head.src,
        head.bem,
        meg=not all(is_eeg),
        eeg=any(is_eeg),
        mindist=head.mindist,
        ignore_ref=not info["comps"],
        on_inside="ignore",
        verbose="error",
    )


def _suits_quick_fields(head: "Head") -> bool:
    """Tell whether a head is of MNE's objects, in their usual frames, with MNE's solver."""
    bem, src, trans = head.bem, head.src, head.trans
    return (
        isinstance(bem, mne.bem.ConductorModel)
        and isinstance(src, mne.SourceSpaces)
        and isinstance(trans, mne.Transform)
        and (trans["from"], trans["to"])
        == (FIFF.FIFFV_COORD_HEAD, FIFF.FIFFV_COORD_MRI)
        and src[0]["coord_frame"] == FIFF.FIFFV_COORD_MRI
        and (
            bem["is_sphere"]
            or bem.get("solver") == "mne"
            and bem["surfs"][0]["coord_frame"] == FIFF.FIFFV_COORD_MRI
        )
    )


def quick_forward(head: "Head", info: mne.Info, ch_names: list[str]) -> mne.Forward:
    """Give what :func:`compute_forward` does, several times as fast."""
    if not _suits_quick_fields(head):
        return compute_forward(head, info, ch_names)
    is_sphere = head.bem["is_sphere"]
    src = head.src if is_sphere else within_the_skull(head)
    if not any(space["nuse"] for space in src):  # MNE has the error for that
        return compute_forward(head, info, ch_names)
    sensors = sensors_for_forward(info, ch_names)
    kinds = {
        "eeg" if kind == "eeg" else "meg" for kind in info.get_channel_types(ch_names)
    }
    limits = (head.bem, head.mindist) if is_sphere else ()
    frame = ForwardFrame(sensors, head.trans, src, kinds, *limits)
    coils = read_coils(sensors, frame.ch_names["meg"]) if "meg" in kinds else None
    if is_sphere:
        return frame.with_gain(_sphere_gain(head.bem, coils, frame))
    gain = _GAINS.get(
        _inputs(head, sensors, coils, frame), lambda: _gain(head, coils, frame)
    )
    return frame.with_gain(gain.astype(float))


def _inputs(
    head: "Head", sensors: mne.Info, coils: Coils | None, frame: ForwardFrame
) -> list[object]:
    """List all that a gain depends on."""
    bem = head.bem
    # The coils' shapes are not in the header: mne.use_coil_def changes them.
    meg = (
        []
        if coils is None
        else [coils.points, coils.normals, coils.summing.indptr, coils.mixing]
    )
    return [
        frame.positions,
        frame.ch_names,
        head.trans["trans"],
        *meg,
        *(each["loc"] for each in sensors["chs"]),
        *(surface[key] for surface in bem["surfs"] for key in ("rr", "tris")),
        *(bem[key] for key in ("solution", "source_mult", "field_mult")),
    ]


def _sphere_gain(bem: Conductor, coils: Coils | None, frame: ForwardFrame) -> Array:
    gains = []
    if coils is not None:
        gains.append(sphere.meg_gain(bem, coils, frame.positions))
    if "eeg" in frame.ch_names:
        points, summing = frame.electrodes
        gains.append(summing @ sphere.eeg_gain(bem, points, frame.positions))
    return np.vstack(gains)


def _gain(head: "Head", coils: Coils | None, frame: ForwardFrame) -> Array:
    gains = []
    if coils is not None:
        gains.append(meg_gain(head.bem, head.to_head, coils, frame.positions))
    if "eeg" in frame.ch_names:
        potentials = frame.electrode_potentials(head.bem)
        gains.append(eeg_gain(head.bem, head.to_head, potentials, frame.positions))
    return np.vstack(gains).astype(np.float32)


@dataclass(frozen=True, repr=False)
class Head:
    """All that :func:`mne.make_forward_solution` needs.

    Attributes
    ----------
    info : mne.Info | None
        The sensors. With None, :func:`mne_peb.localize` takes the recording's.
    trans : mne.transforms.Transform
        From head to MRI coordinates.
    src : mne.SourceSpaces
        The cortex.
    bem : mne.bem.ConductorModel
        The conductor.
    mri_mni_t : mne.transforms.Transform | None
        From MRI to MNI coordinates, if that is known.
    misfit : float | None
        For a fitted template: the median distance in metres from its scalp to the digitised
        points, or between the fiducials if there are no others.
    source_error : float
        How far this model puts a source from its true location, as a root mean square in
        metres. It is the coregistration's error, and for a template also the anatomy's.
    mindist : float
        Sources this near the inner skull are left out, in mm.

    See Also
    --------
    mne_peb.template_head : Make one without an MRI.

    Examples
    --------
    >>> own = mne_peb.Head(head.info, head.trans, head.src, head.bem, head.mri_mni_t)
    >>> own_forward = own.make_forward()
    """

    info: mne.Info
    trans: mne.Transform
    src: mne.SourceSpaces
    bem: Conductor
    mri_mni_t: mne.Transform | None = None
    misfit: float | None = None
    source_error: float = 0.003
    mindist: float = 5.0

    def __repr__(self) -> str:
        count = sum(space["nuse"] for space in self.src)
        fit = "" if self.misfit is None else f", misfit {self.misfit * 1e3:.1f} mm"
        channels = "" if self.info is None else f"{self.info['nchan']} channels, "
        return f"<Head | {channels}{count} sources{fit}>"

    @property
    def to_head(self) -> Array:
        """The 4 × 4 matrix from MRI to head coordinates."""
        return np.linalg.inv(self.trans["trans"])

    @property
    def has_scalp(self) -> bool:
        """Whether the conductor can serve EEG."""
        return len(self.bem["layers" if self.bem["is_sphere"] else "surfs"]) > 1

    def make_forward(self, src: mne.SourceSpaces | None = None) -> mne.Forward:
        """Compute the forward, without the sources that are near the skull.

        Parameters
        ----------
        src : mne.SourceSpaces | None
            Other sources than the head's own.

        Returns
        -------
        forward : mne.Forward
            With EEG only if the conductor has a scalp.
        """
        if self.info is None:
            raise ValueError("This head has no sensors. Give it a recording's info.")
        types = channel_types(self.info)
        lost = set(unlocated(self.info))
        eeg = [name for name, kind in types.items() if kind == "eeg"]
        names = [name for name in types if name not in eeg]
        if not names and eeg and not self.has_scalp:
            raise ValueError(
                "EEG needs a conductor with three layers, and this one has one layer. Use "
                "mne_peb.template_head(info)."
            )
        if self.has_scalp and not (names and set(eeg) <= lost):
            names += eeg
        good = [name for name in names if name not in self.info["bads"]]
        head = self if src is None else replace(self, src=src)
        forward = quick_forward(head, self.info, good or names)
        if self.mri_mni_t is not None:
            in_single_precision(forward["src"])
            numbers = " ".join(f"{x:.9g}" for x in self.mri_mni_t["trans"].ravel())
            add_to_command_line(forward, f"{_MNI_NOTE}{numbers}")
        return forward

    def off_mesh(self, n_points: int = 3000, rng: Seed = 0) -> mne.SourceSpaces:
        """Draw cortical points that are no source of the mesh, to simulate from.

        Parameters
        ----------
        n_points : int
            How many.
        rng : int | numpy.random.Generator | None
            The seed.

        Returns
        -------
        src : mne.SourceSpaces
            A discrete space: centres and normals of the full surface's triangles.
        """
        check_int("n_points", n_points)
        corners = np.concatenate([space["rr"][space["tris"]] for space in self.src])
        corners = make_rng(rng).permutation(corners)[:n_points]
        normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
        normals /= np.linalg.norm(normals, axis=1, keepdims=True)
        points = dict(rr=corners.mean(axis=1), nn=normals)
        return mne.setup_volume_source_space(pos=points, verbose=False)


def noted_mni_transform(forward: mne.Forward) -> Array | None:
    """Give the move from MRI to MNI coordinates, if :class:`Head` made this forward."""
    _, _, numbers = (forward["info"].get("command_line") or "").partition(_MNI_NOTE)
    values = numbers.split()
    return np.array(values, float).reshape(4, 4) if len(values) == 16 else None
