"""Where a source may be and how wide it is, with the field that it would then have."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from ..._common.typing import Array
from .patches import AREAS, Cortex

# The prior probability of a point whose orientation is free, and not of a patch.
POINT_SHARE = 0.2
# A patch's prior probability falls with this power of its area.
AREA_DECAY = 0.25
# A patch's moment is expected to grow as the root of 1 + its area over this one, in m².
MOMENT_AREA = 2e-4
# The root mean square distance from a source to its vertex, as a share of their spacing.
OFF_MESH = 0.5
_N_NEIGHBOURS = 16
# The error of the EEG's gain beside the MEG's, as the skull's conductivity makes it.
GAIN_ERROR = 0.2
# Sources further apart than this, in metres, are a list of places and no mesh.
_COARSEST = 0.02


@dataclass(frozen=True)
class Places:
    """Every candidate for a source. Along a second axis, the point precedes the patches.

    Attributes
    ----------
    cortex : Cortex
        The geometry.
    fields : array of float32, shape (n_sources, 3 + n_areas, n_spatial)
        Three dipoles whose power adds up to one, and the patches, each of unit power.
    strengths : array, shape (n_sources, 1 + n_areas)
        The norm of each candidate's field for a unit moment, before that scaling.
    log_priors : array, shape (n_sources, 1 + n_areas)
        Each candidate's prior probability.
    usual_moments : array, shape (1 + n_areas,)
        The moment that each kind of source is expected to need for a field of unit norm.
    eeg_part : array, shape (n_spatial, n_spatial) | None
        Keeps the EEG's part of a field, if there is MEG too.
    """

    cortex: Cortex
    fields: Array
    strengths: Array
    log_priors: Array
    usual_moments: Array
    eeg_part: Array | None

    @classmethod
    def of(cls, cortex: Cortex, gain: Array, eeg_part: Array | None) -> "Places":
        """Compute the fields from a lead field (n_sources, n_orient, n_spatial)."""
        unit = np.abs(
            gain
        ).max()  # so that single precision holds any of the data's units
        gain = (gain / unit).astype(np.float32)
        n_sources, n_orient, n_spatial = gain.shape
        fields = np.zeros((n_sources, 3 + len(AREAS), n_spatial), np.float32)
        fields[:, :n_orient] = gain
        outwards = np.einsum("ij,ijk->ik", cortex.normals.astype(np.float32), gain)
        fields[:, 3:] = cortex.patches_of(outwards * cortex.on_surface[:, None])
        powers = np.einsum("ijk,ijk->ij", fields, fields)
        norms = np.sqrt(np.column_stack([powers[:, :3].sum(axis=1), powers[:, 3:]]))
        is_seen = norms > 1e-6 * norms.max()
        norms = np.where(is_seen, norms, np.inf)
        fields /= norms[:, [0, 0, *range(1 + len(AREAS))], None]

        patches = AREAS**-AREA_DECAY
        kinds = (
            np.r_[POINT_SHARE, (1 - POINT_SHARE) * patches / patches.sum()] * is_seen
        )
        kinds[:, 1:] *= np.sum(cortex.on_surface) / max(len(cortex.centres), 1)
        kinds[~cortex.on_surface, 0] = is_seen[~cortex.on_surface, 0]
        priors = kinds * cortex.odds[:, None]
        with np.errstate(divide="ignore"):
            log_priors = np.log(priors / priors.sum())
        typical = np.median(norms[is_seen[:, 0], 0]) * unit / np.sqrt(n_orient)
        usual = np.sqrt(1 + np.r_[0, AREAS] / MOMENT_AREA) / typical
        return cls(
            cortex, fields, norms.astype(float) * unit, log_priors, usual, eeg_part
        )

    @cached_property
    def tree(self) -> KDTree:
        """Finds the sources near a point."""
        return KDTree(self.cortex.positions)

    @cached_property
    def _neighbourhoods(self) -> dict[int, tuple[Array, Array, Array]]:
        return {}

    def _neighbourhood(self, vertex: int) -> tuple[Array, Array, Array]:
        """Give a source's neighbours, their relative strengths, and a matrix (3, n).

        That takes the changes of a field among them to its changes off the vertex.
        """
        positions = self.cortex.positions
        count = min(_N_NEIGHBOURS + 1, len(positions))
        distances, near = self.tree.query(positions[vertex], range(1, count + 1))
        sizes = (
            np.nan_to_num(self.strengths[near, 0], posinf=0) / self.strengths[vertex, 0]
        )
        to_slopes = np.linalg.pinv(positions[near] - positions[vertex], 0.1)
        spacing = distances[1:5].mean() if count > 1 else 0.0
        return near, sizes, to_slopes * OFF_MESH * min(spacing, _COARSEST) / np.sqrt(3)

    def shifts(self, vertex: int, pattern: Array) -> Array:
        """Give how a pattern (n_spatial,) may be wrong as a whole.

        Three columns are for a source that lies off its vertex, and come from the
        neighbours' fields. One more is for the EEG's gain beside the MEG's. Without them, a
        strong source would gain companions.
        """
        if vertex not in self._neighbourhoods:
            self._neighbourhoods[vertex] = self._neighbourhood(vertex)
        near, sizes, to_shifts = self._neighbourhoods[vertex]
        own = self.fields[vertex, :3].astype(float)
        moment = np.linalg.solve(own @ own.T + 0.01 * np.eye(3), own @ pattern)
        changes = sizes[:, None] * (moment @ self.fields[near, :3]) - moment @ own
        moved = to_shifts @ changes
        if self.eeg_part is None:
            return moved.T
        return np.vstack([moved, GAIN_ERROR * self.eeg_part @ pattern]).T

    @cached_property
    def centres(self) -> Array:
        """Each candidate's centre of mass, shape (n_sources, 1 + n_areas, 3)."""
        positions = self.cortex.positions
        patches = self.cortex.patches_of(positions.astype(np.float32))
        return np.concatenate([positions[:, None], patches], axis=1)

    @cached_property
    def error_shape(self) -> Array:
        """The variances (n_spatial,) of the lead field's error, which add up to one.

        Half of it is rough from sensor to sensor, and half is like any source's field.
        """
        dipoles = self.fields[:, :3]
        smooth = np.einsum("ijk,ijk->k", dipoles, dipoles).astype(float)
        return (1 / len(smooth) + smooth / smooth.sum()) / 2
