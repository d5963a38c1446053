"""A head in a sensor array."""

from dataclasses import dataclass

import mne
import numpy as np

from .._checks import check_int, make_rng
from .._mne_types import Conductor
from .._typing import Seed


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
    """

    info: mne.Info
    trans: mne.Transform
    src: mne.SourceSpaces
    bem: Conductor
    mri_mni_t: mne.Transform

    def __repr__(self) -> str:
        count = sum(space["nuse"] for space in self.src)
        return f"<Head | {self.info['nchan']} channels, {count} sources>"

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
        layers = self.bem["layers" if self.bem["is_sphere"] else "surfs"]
        src = self.src if src is None else src
        return mne.make_forward_solution(
            self.info,
            self.trans,
            src,
            self.bem,
            eeg=len(layers) > 1,
            mindist=5,
            verbose=False,
        )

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
