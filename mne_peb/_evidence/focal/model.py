"""The data and the lead field of the sampler, in few modes and in units of their own."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from ..._common.typing import Array
from ..groups import group_power, has_field, leading_modes, outer_sum, times
from ..noise import Noise
from ..reml import Moment, reml

MOST_SPATIAL_MODES = 120
_MOST_TEMPORAL_MODES = 8
# The modes that follow those above the noise show the noise's shape.
_NOISE_MODES = 4
# A temporal mode holds signal if its power exceeds the median mode's by the factor that
# noise alone reaches. Real noise is never that well known, nor that badly.
_THRESHOLD_RANGE = (1.3, 2.0)
_MODES_PER_SLOT = 6
# The variances of a source, the same at all places. With a variance of one, the median
# source would give all the data's power.
VARIANCES = 3.0 ** np.arange(1, -8, -1)
# The neighbours whose fields show how a source's field changes with its place.
_N_NEIGHBOURS = 16
# A source lies off its vertex by this share of the mesh's spacing. It also has a width,
# so that the mismatch is never less than the distance below, in metres.
_OFF_MESH = 0.5
_LEAST_MISMATCH = 0.003


@dataclass(frozen=True)
class Source:
    """What a slot holds: a vertex, and an index into :data:`VARIANCES`."""

    vertex: int
    level: int

    @property
    def variance(self) -> float:
        """The prior variance of each component of its moment."""
        return float(VARIANCES[self.level])


@dataclass(frozen=True)
class FocalModel:
    """All that the chains share.

    Attributes
    ----------
    gain : array of float32, shape (n_modes, n_orient, n_sources)
        The lead field. With the sources last, arithmetic over all of them is fast.
    data : array, shape (n_modes, n_columns)
        The temporal modes that rise above the noise, with a mean square of one.
    noise_data : array, shape (n_modes, n_noise_columns)
        The modes that follow.
    noise : Noise
        The noise components.
    positions : array, shape (n_sources, 3)
        In metres.
    basis : array, shape (n_input_modes, n_modes)
        From the caller's modes to these.
    gain_unit : float
        What the caller's lead field was multiplied by.
    variance_unit : float
        What a variance here is worth, per sample of the caller's data.
    place_weights : array, shape (n_sources,) | None
        Each place's prior probability, relative to their mean. None is uniform.
    """

    gain: Array
    data: Array
    noise_data: Array
    noise: Noise
    positions: Array
    basis: Array
    gain_unit: float
    variance_unit: float
    place_weights: Array | None = None
    max_sources: int = 8

    @classmethod
    def of(
        cls, moment: Moment, noise: Noise, gain: Array, positions: Array
    ) -> "FocalModel":
        """Reduce whitened data, and a lead field (n_sources, n_orient, n_modes)."""
        basis = leading_modes(gain, MOST_SPATIAL_MODES)
        moment = moment.within(basis)
        noise = noise.within(basis)
        gain = times(gain, basis)
        power = group_power(gain)
        gain_unit = np.sqrt(noise.n_modes / np.median(power[has_field(power)]))
        data, noise_data = _temporal_modes(moment, noise, gain)
        data_unit = np.sqrt(np.mean(data**2))
        return cls(
            np.ascontiguousarray((gain * gain_unit).T, np.float32),
            data / data_unit,
            noise_data / data_unit,
            noise,
            positions,
            basis,
            float(gain_unit),
            float(data.shape[1] * (data_unit * gain_unit) ** 2),
        )

    @property
    def n_slots(self) -> int:
        """The most sources: fewer, if there are few sensors."""
        return int(np.clip(len(self.gain) // _MODES_PER_SLOT, 1, self.max_sources))

    @cached_property
    def gram(self) -> Array:
        """``L Lᵀ``, with a mean diagonal of one."""
        flat = self.gain.reshape(len(self.gain), -1)
        gram = (flat @ flat.T).astype(float)
        return gram / np.mean(np.diag(gram))

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.positions)

    def field(self, vertex: int) -> Array:
        """Give one vertex's lead field, shape (n_modes, n_orient)."""
        return self.gain[:, :, vertex].astype(float)

    def mismatch(self, vertex: int) -> Array:
        """Give the covariance of the field that a source misses by being at a vertex.

        It is for a moment of one in each direction, and comes from how the neighbours'
        fields differ. Without it, a strong source would be split in two or three.
        """
        count = min(_N_NEIGHBOURS + 1, len(self.positions))
        distances, neighbours = self._tree.query(
            self.positions[vertex], range(1, count + 1)
        )
        changes = self.gain[:, :, neighbours] - self.gain[:, :, [vertex]]
        changes = changes.reshape(len(changes), -1).astype(float)
        if not distances.any():
            return np.zeros((len(changes), len(changes)))
        spacing = distances[1:5].mean()
        shift = max(_OFF_MESH * spacing, _LEAST_MISMATCH)
        return changes @ changes.T * shift**2 / np.sum(distances**2)


def _temporal_modes(moment: Moment, noise: Noise, gain: Array) -> tuple[Array, Array]:
    """Give the temporal modes that rise above the noise, and the next few.

    They are ranked against a first estimate of the noise, or a sensor type that is noisier
    than its covariance says would fill them all.
    """
    uniform = outer_sum(gain, np.ones(len(gain)))
    components = np.array([*noise.components, uniform])
    first = reml(moment, components, floors=noise.floors(moment), tol=0.1)
    covariance = noise.covariance(first.weights)
    root = moment.root
    powers, mixing = np.linalg.eigh(root.T @ np.linalg.solve(covariance, root))
    modes = (root @ mixing)[:, ::-1]

    rank = min(noise.n_modes, max(1, round(moment.n_samples)))
    powers = np.pad(powers[::-1], (0, rank))[:rank]  # noise-free data have zeros
    aspect = rank / max(noise.n_modes, moment.n_samples)
    # The edge of the Marchenko-Pastur law, over its median.
    threshold = np.clip(
        (1 + np.sqrt(aspect)) ** 2 / (1 - aspect / 3), *_THRESHOLD_RANGE
    )
    n_above = np.count_nonzero(powers > threshold * np.median(powers))
    count = int(np.clip(n_above, 1, _MOST_TEMPORAL_MODES))
    return modes[:, :count], modes[:, count : count + _NOISE_MODES]
