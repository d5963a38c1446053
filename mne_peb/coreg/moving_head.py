"""The MEG lead field of a moving head, and its derivatives.

The head and its conductor do not change with the pose: the sensors move about them.
"""

import copy

import mne
import numpy as np
from mne.transforms import Transform
from scipy.spatial import KDTree

from .._mne_private import Coils, read_coils
from .._typing import Array
from ..conductor.meg import BemField, Elements, field_model
from ..conductor.model import HeadModel
from .pose import inverse_derivatives, pose_matrix

# Skull and scalp are at least this thick, where the conductor has neither.
_COVER = 0.006
# Beyond this median or overall relative error, MNE's own forward is used.
TOLERATED = (0.005, 0.015)
_STEPS = np.repeat([2e-4, 0.15], 3)  # for finite differences, in metres and degrees
Picks = Array | slice  # some of the sources
_ALL = slice(None)


class MovingField:
    """The lead field at any pose.

    Parameters
    ----------
    head : HeadModel
        The head at the zero pose. Its sources are the same at every pose.
    info : mne.Info
        The sensors.
    ch_names : list of str
        The MEG channels to use.
    orientation : "auto" | "fixed" | "free"
        The sources' orientation.

    Attributes
    ----------
    sources : Sources
        Where they are at the zero pose.
    exact : bool
        Set it to have MNE compute every lead field.
    """

    def __init__(
        self,
        head: HeadModel,
        info: mne.Info,
        ch_names: list[str],
        orientation: str = "auto",
    ) -> None:
        self.head = head
        self.info = info
        self.ch_names = ch_names
        self.operator = np.eye(len(ch_names))
        self.coils = read_coils(info, ch_names)
        self._rough_coils = read_coils(info, ch_names, rough=True)
        self.sources = head.sources(orientation)
        self._dipoles = Elements.at(self.sources.positions, self.sources.normals)
        self._scalp = self._find_scalp()
        self._tree = KDTree(self._scalp[0])
        draws = np.random.default_rng(0).normal(0, np.repeat([0.008, 6], 3), (100, 6))
        poses = [np.zeros(6), *(pose for pose in draws if self.clearance(pose) > 0)][:8]
        self._model = field_model(
            head.bem, head.to_head, [self._placed(p) for p in poses]
        )
        self.exact = self._model is None
        if self._model is not None:
            self._strengths = self._model.strengths(self._dipoles)

    def _find_scalp(self) -> tuple[Array, Array]:
        bem = self.head.bem
        if not bem["is_sphere"]:
            points, normals = self.head.surface(0)
            return points + _COVER * (len(bem["surfs"]) == 1) * normals, normals
        # A sphere's radius says little about the head, so wrap the sources instead.
        outward = self.sources.positions - bem["r0"]
        normals = outward / np.maximum(
            np.linalg.norm(outward, axis=1, keepdims=True), 1e-9
        )
        return self.sources.positions + 2 * _COVER * normals, normals

    def through(self, operator: Array) -> "MovingField":
        """Give the same field, seen through an operator (n_modes, n_channels)."""
        field = copy.copy(self)
        field.operator = operator
        return field

    def rough(self) -> "MovingField":
        """Give a field with coarser coils, for where speed matters more than 1%."""
        field = copy.copy(self)
        field.coils = self._rough_coils
        return field

    def _placed(self, pose: Array) -> Coils:
        return self.coils.moved(np.linalg.inv(pose_matrix(pose)))

    def clearance(self, pose: Array) -> float:
        """Give the least distance from the scalp to a sensor; negative is inside."""
        centres = self._placed(pose).centres
        (points, normals) = self._scalp
        nearest = self._tree.query(centres)[1]
        return float(np.vecdot(centres - points[nearest], normals[nearest]).min())

    def info_at(self, pose: Array) -> mne.Info:
        """Give the header with the head position of a pose."""
        info = self.info.copy()
        matrix = np.linalg.inv(pose_matrix(pose)) @ info["dev_head_t"]["trans"]
        info["dev_head_t"] = Transform("meg", "head", matrix)
        return info

    def _rows(self, picks: Picks) -> Picks:
        if isinstance(picks, slice) or self.sources.n_orient == 1:
            return picks
        return (3 * picks[:, None] + np.arange(3)).ravel()

    def _mne_gain(self, pose: Array, picks: Picks) -> Array:
        positions = self.sources.positions
        normals = self.sources.normals
        points = positions[picks], None if normals is None else normals[picks]
        return self.head.gain_at(
            self.info_at(pose), *points, self.ch_names, self.operator
        )

    def gain(self, pose: Array, picks: Picks = _ALL) -> Array:
        """Give ``Lᵀ`` for some sources, shape (n_picks, n_orient, n_modes)."""
        if self.exact or self._model is None:
            return self._mne_gain(pose, picks)
        rows = self._rows(picks)
        mixing = self.operator @ self.coils.mixing
        field = self._model.field(
            self._placed(pose), self._dipoles[rows], self._strengths[rows]
        )
        size = np.abs(mixing).max()  # keeps any units within float32
        flat = np.multiply(field @ (mixing.T / size).astype("f4"), size, dtype=float)
        return flat.reshape(-1, self.sources.n_orient, len(mixing))

    def pull_back(self, pose: Array, slope: Array, picks: Picks = _ALL) -> Array:
        """Turn a function's derivative by :meth:`gain` into its gradient by the pose."""
        if not slope.size:
            return np.zeros(6)
        if self.exact or not isinstance(self._model, BemField):
            changes = [
                np.vdot(
                    slope, self.gain(pose + step, picks) - self.gain(pose - step, picks)
                )
                for step in np.diag(_STEPS)
            ]
            return np.array(changes) / (2 * _STEPS)
        rows = self._rows(picks)
        by_coil = slope.reshape(-1, slope.shape[-1]) @ (
            self.operator @ self.coils.mixing
        )
        by_point, by_normal = self._model.slopes(
            self._placed(pose), self._dipoles[rows], self._strengths[rows], by_coil
        )
        by_rotation = by_point.T @ self.coils.points + by_normal.T @ self.coils.normals
        by_matrix = np.column_stack([by_rotation, by_point.sum(axis=0)])
        return np.tensordot(inverse_derivatives(pose)[:, :3], by_matrix, 2)

    def error(self, pose: Array, n_sources: int = 300) -> tuple[float, float]:
        """Give the median and overall relative error against MNE's forward.

        It is taken through the operator, on sources from all over the head.
        """
        picks = np.unique(np.linspace(0, len(self.sources) - 1, n_sources).astype(int))
        exact = self._mne_gain(pose, picks)
        misses = np.sum((self.gain(pose, picks) - exact) ** 2, axis=(1, 2))
        sizes = np.sum(exact**2, axis=(1, 2))
        ratios = misses / np.maximum(sizes, 1e-12 * sizes.max())
        return float(np.median(ratios) ** 0.5), float(
            (misses.sum() / sizes.sum()) ** 0.5
        )
