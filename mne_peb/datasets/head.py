"""A head in a sensor array."""

from dataclasses import dataclass

import mne
import numpy as np

from .._checks import check_int, make_rng
from .._mne_private import add_to_command_line
from .._mne_types import Conductor
from .._typing import Array, Seed
from ..conductor import HeadModel
from ..sensors.geometry import unlocated
from ..sensors.kinds import channel_types

# A forward has no field for its MNI transform, but its record of how it was made is saved.
_MNI_NOTE = "; mne-peb's mri_mni_t: "


@dataclass(frozen=True, repr=False)
class Head:
    """All that :func:`mne.make_forward_solution` needs.

    Attributes
    ----------
    info : mne.Info
        The sensors.
    trans : mne.transforms.Transform
        From head to MRI coordinates.
    src : mne.SourceSpaces
        The cortex.
    bem : mne.bem.ConductorModel
        The conductor.
    mri_mni_t : mne.transforms.Transform
        From MRI to MNI coordinates.
    misfit : float | None
        For a fitted template: the median distance in metres from its scalp to the digitised
        points, or between the fiducials if there are no others.
    source_error : float
        How far this model puts a source from its true place, as a root mean square in
        metres. It is the coregistration's error, and for a template also the anatomy's.

    See Also
    --------
    mne_peb.datasets.template_head : Make one without an MRI.

    Examples
    --------
    >>> own = datasets.Head(head.info, head.trans, head.src, head.bem, head.mri_mni_t)
    >>> own_forward = own.make_forward()
    """

    info: mne.Info
    trans: mne.Transform
    src: mne.SourceSpaces
    bem: Conductor
    mri_mni_t: mne.Transform
    misfit: float | None = None
    source_error: float = 0.003

    def __repr__(self) -> str:
        count = sum(space["nuse"] for space in self.src)
        fit = "" if self.misfit is None else f", misfit {self.misfit * 1e3:.1f} mm"
        return f"<Head | {self.info['nchan']} channels, {count} sources{fit}>"

    def make_forward(self, src: mne.SourceSpaces | None = None) -> mne.Forward:
        """Compute the forward, without sources within 5 mm of the skull.

        Parameters
        ----------
        src : mne.SourceSpaces | None
            Other sources than the head's own.

        Returns
        -------
        forward : mne.Forward
            With EEG only if the conductor has a scalp.
        """
        model = HeadModel(self.trans, self.src if src is None else src, self.bem, 5.0)
        types = channel_types(self.info)
        lost = set(unlocated(self.info))
        eeg = [name for name, kind in types.items() if kind == "eeg"]
        names = [name for name in types if name not in eeg]
        if not names and eeg and not model.has_scalp:
            raise ValueError(
                "EEG needs a conductor with three layers, and this one has one layer. Use "
                "mne_peb.datasets.template_head(info)."
            )
        if model.has_scalp and not (names and set(eeg) <= lost):
            names += eeg
        good = [name for name in names if name not in self.info["bads"]]
        forward = model.forward(self.info, good or names)
        if self.mri_mni_t is not None:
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
