"""A head in a sensor array."""

from dataclasses import dataclass, replace

import mne
import numpy as np

from .._common.checks import check_int, make_rng
from .._common.mne_private import add_to_command_line
from .._common.mne_types import Conductor
from .._common.typing import Array, Seed
from .._whitening.geometry import unlocated
from .._whitening.kinds import channel_types
from .forward import quick_forward

# A forward has no field for its MNI transform, but its record of how it was made is saved.
_MNI_NOTE = "; mne-peb's mri_mni_t: "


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
        How far this model puts a source from its true place, as a root mean square in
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
