"""The settings of an inversion, as arrays: shared by all that fit a prior."""

from dataclasses import dataclass, replace
from numbers import Integral

import numpy as np
from scipy import sparse

from .._checks import check_int, check_number, make_rng
from .._logging import warn
from .._mne_types import PatchSetting, PriorSetting
from .._typing import Array, Seed
from ..cortex import Green, Sources, spread_evenly
from ..evidence.groups import group_power
from ..evidence.reml import Moment, mean_diagonals
from ..sensors import SensorSpace, spatial_modes
from .components import LeadField
from .custom import resolve_prior
from .priors import Prior, Problem, Solution

# As in MNE: no source's amplitude is raised more than this, relative to another's.
_DEPTH_LIMIT = 10.0


@dataclass(frozen=True)
class PriorSettings:
    """The settings of :class:`mne_peb.PEBInverse` that describe the prior."""

    prior: PriorSetting
    patches: PatchSetting = 512
    n_patch_sets: int = 1
    smoothness: float = 0.6
    depth: float | None = None
    max_iter: int = 1000
    rng: Seed = None

    def __post_init__(self) -> None:
        check_number("smoothness", self.smoothness, 0, 100)
        check_number("depth", self.depth, 0, 1, optional=True)
        check_int("max_iter", self.max_iter)
        check_int("n_patch_sets", self.n_patch_sets)


@dataclass(frozen=True)
class SourceModel:
    """A prior on one source graph, ready for any lead field and any data.

    Attributes
    ----------
    prior : Prior
        Its row of the table.
    green : Green
        The Green's function.
    centres : list of array of int
        The centres of each set of patches.
    patch_sets : list of sparse array
        Their shapes.
    depth : float | None
        The exponent of the depth weighting.
    max_iter : int
        The most iterations of a search.
    """

    prior: Prior
    green: Green
    centres: list[Array]
    patch_sets: list[sparse.csr_array]
    depth: float | None
    max_iter: int

    @classmethod
    def on(cls, sources: Sources, settings: PriorSettings) -> "SourceModel":
        """Build the model that some settings describe."""
        prior = resolve_prior(settings.prior, sources)
        green = sources.green(settings.smoothness)
        centres = []
        if prior.uses_patches:
            centres = _patch_centres(
                sources, settings.patches, settings.n_patch_sets, settings.rng
            )
        shapes = [green.patches(each) for each in centres]
        return cls(prior, green, centres, shapes, settings.depth, settings.max_iter)

    def weigh(self, gain: Array) -> tuple[LeadField, Array]:
        """Apply the depth weighting; give the lead field and its sources' weights."""
        if not self.depth:
            return LeadField(gain, self.green), np.ones(len(gain))
        power = group_power(gain)
        weights = np.maximum(power / power.max(), _DEPTH_LIMIT**-2) ** (-self.depth / 2)
        return LeadField(gain * weights[:, None, None], self.green), weights

    def solve(self, lead: LeadField, moment: Moment, noise: Array) -> Solution:
        """Fit the prior."""
        return self.prior.fit(
            Problem(lead, moment, noise, self.patch_sets, self.max_iter)
        )


def _patch_centres(
    sources: Sources, patches: PatchSetting, n_sets: int, rng: Seed
) -> list[Array]:
    if isinstance(patches, Integral):
        check_int("patches", patches)
        starts = [None] + [make_rng(rng)] * (n_sets - 1)
        return [spread_evenly(sources.positions, int(patches), s) for s in starts]
    centres = np.asarray(patches)
    valid = centres.ndim == 1 and len(centres) and centres.dtype.kind in "iu"
    if not (valid and 0 <= centres.min() and centres.max() < len(sources)):
        raise ValueError(
            "patches must be a count, or an array of source indices from 0 to "
            f"{len(sources) - 1}, got {np.array2string(centres, threshold=8)}."
        )
    if n_sets > 1:
        raise ValueError("n_patch_sets must be 1 when patches gives the centres.")
    return [centres]


def keep_spatial_modes(
    space: SensorSpace, gain: Array, n_modes: int | None
) -> tuple[SensorSpace, Array]:
    """Reduce a space and its lead field to at most ``n_modes`` spatial modes."""
    if n_modes is not None and n_modes < space.n_modes:
        modes = spatial_modes(gain, n_modes)
        flat = gain.reshape(-1, space.n_modes) @ modes
        space = space.reduce(modes)
        gain = flat.reshape(*gain.shape[:2], n_modes)
    present = mean_diagonals(space.noise_components) > 1e-9
    types = [
        name for name, keep in zip(space.noise_types, present, strict=True) if keep
    ]
    components = space.noise_components[present]
    return replace(space, noise_types=types, noise_components=components), gain


def usable_moments(moments: list[Moment], pooled: Moment) -> list[Moment]:
    """Shrink each state that has fewer samples than modes towards the pooled data."""
    if len(moments) == 1:
        return moments
    n_modes = len(pooled.matrix)
    needed = min(n_modes, pooled.n_samples)
    if rare := [k for k, moment in enumerate(moments) if moment.n_samples < needed]:
        warn(
            f"States {rare} have fewer independent samples than the {n_modes} spatial "
            "modes, so their priors are fitted to data shrunk towards the pooled "
            "covariance. Use fewer states, or more data."
        )
    shares = [min(1.0, moment.n_samples / needed) for moment in moments]
    return [
        Moment(s * each.matrix + (1 - s) * pooled.matrix, max(each.n_samples, needed))
        for s, each in zip(shares, moments, strict=True)
    ]
