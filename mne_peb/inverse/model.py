"""The settings of an inversion, as arrays: shared by all that fit a prior."""

from dataclasses import dataclass, replace
from numbers import Integral

import mne
import numpy as np

from .._checks import check_int, check_number, check_option, make_rng
from .._logging import warn
from .._mne_types import Estimate, PatchSetting, PriorSetting
from .._typing import Array, Seed
from ..cortex import Green, Sources
from ..cortex.sources import apply_operator, channel_gain
from ..evidence.groups import group_power
from ..evidence.noise import Noise
from ..evidence.reml import Moment, mean_diagonals
from ..sensors import SensorSpace
from .components import LeadField
from .custom import read_source_weights, resolve_prior
from .patch_sets import PatchSet, make_patch_sets
from .priors import Prior, Problem, Solution, named

# As in MNE: no source's amplitude is raised more than this, relative to another's.
_DEPTH_LIMIT = 10.0
NOISE_MODELS = ("auto", "broadband", "brain")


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
    noise_model: str = "auto"
    loose: float | None = None
    move_patches: bool = True
    source_weights: Estimate | Array | None = None
    orientation: str = "auto"

    def __post_init__(self) -> None:
        check_number("smoothness", self.smoothness, 0, 100)
        check_number("depth", self.depth, 0, 1, optional=True)
        check_int("max_iter", self.max_iter)
        check_int("n_patch_sets", self.n_patch_sets)
        if isinstance(self.patches, Integral):
            check_int("patches", self.patches)
        check_option("noise_model", self.noise_model, NOISE_MODELS)
        check_number("loose", self.loose, 0, 1, optional=True)

    def source_orientation(self, forward: mne.Forward | None = None) -> str:
        """Settle ``orientation="auto"``, if the prior or ``loose`` needs free sources."""
        asked = self.orientation
        if self.loose and asked == "fixed":
            raise ValueError('loose needs free sources, but orientation is "fixed".')
        if asked != "auto":
            return asked
        if self.loose:
            return "free"
        finds_them = (
            isinstance(self.prior, str) and named(self.prior).finds_orientations
        )
        is_fixed = isinstance(forward, mne.Forward) and mne.forward.is_fixed_orient(
            forward
        )
        return "free" if finds_them and self.loose is None and not is_fixed else asked


@dataclass(frozen=True)
class SourceModel:
    """A prior on one source graph, ready for any lead field and any data.

    Attributes
    ----------
    prior : Prior
        Its row of the table.
    green : Green
        The Green's function.
    patch_sets : list of PatchSet
        The sets of patches, for a prior that uses them.
    depth : float | None
        The exponent of the depth weighting.
    max_iter : int
        The most iterations of a search.
    sources : Sources
        The sources.
    noise_model : "broadband" | "brain"
        The model of the noise.
    frames : array, shape (n_sources, n_axes, 3) | None
        The axes that free sources are held to, if they are loose.
    candidate_frames : array | None
        Those of the distributed candidates of a prior that chooses.
    seed : int
        For a prior that samples.
    source_weights : array, shape (n_sources,) | None
        What each source's prior variance is multiplied by, with a mean of one.
    """

    prior: Prior
    green: Green
    patch_sets: list[PatchSet]
    depth: float | None
    max_iter: int
    sources: Sources
    noise_model: str
    frames: Array | None
    candidate_frames: Array | None
    seed: int
    source_weights: Array | None = None

    @classmethod
    def on(cls, sources: Sources, settings: PriorSettings) -> "SourceModel":
        """Build the model that some settings describe."""
        prior = resolve_prior(settings.prior, sources)
        green = sources.green(settings.smoothness)
        patch_sets = []
        if prior.uses_patches:
            patch_sets = make_patch_sets(
                sources,
                green,
                settings.patches,
                settings.n_patch_sets,
                settings.move_patches,
                settings.rng,
            )
        noise_model = settings.noise_model
        frames = None if settings.loose is None else sources.frames(settings.loose)
        if (
            settings.loose not in (None, 1)
            and frames is None
            and sources.normals is None
        ):
            raise ValueError(
                "loose needs sources on a surface. Leave it out, or use 1."
            )
        # Only what the user has left open is the prior's to choose.
        is_open = settings.orientation == "auto" and settings.loose is None
        chooses_frames = prior.finds_orientations and is_open
        return cls(
            prior,
            green,
            patch_sets,
            settings.depth,
            settings.max_iter,
            sources,
            prior.noise_model if noise_model == "auto" else noise_model,
            frames,
            sources.frames(0) if chooses_frames else None,
            int(make_rng(settings.rng).integers(2**63)),
            read_source_weights(settings.source_weights, sources),
        )

    def noise(self, space: SensorSpace) -> Noise:
        """Give the components of the noise in a whitened space."""
        if self.noise_model == "brain":
            return Noise.brain(space.noise_components, space.noise_patterns)
        return Noise.broadband(space.noise_components)

    def weigh(self, gain: Array) -> tuple[LeadField, Array]:
        """Weight by depth and by source; give the lead field and its factors."""
        weights = np.ones(len(gain))
        if not self.depth and self.source_weights is None:
            return LeadField(gain, self.green), weights
        if self.depth:
            power = group_power(gain)
            weights *= np.maximum(power / power.max(), _DEPTH_LIMIT**-2) ** (
                -self.depth / 2
            )
        if self.source_weights is not None:
            weights *= np.sqrt(self.source_weights)
        return LeadField(gain * weights[:, None, None], self.green), weights

    def problem(self, lead: LeadField, moment: Moment, noise: Noise) -> Problem:
        """Gather all that the prior is fitted to."""
        return Problem(
            lead,
            moment,
            noise,
            self.sources,
            self.patch_sets,
            self.max_iter,
            self.seed,
            self.candidate_frames,
            source_weights=self.source_weights,
        )

    def solve(self, lead: LeadField, moment: Moment, noise: Noise) -> Solution:
        """Fit the prior."""
        return self.prior.solve(self.problem(lead, moment, noise), self.frames)


def read_in_modes(
    forward: mne.Forward, space: SensorSpace, n_modes: int | None
) -> tuple[SensorSpace, Array]:
    """Keep at most ``n_modes`` spatial modes of a space, and read the lead field in it."""
    rows = channel_gain(forward, space.ch_names)
    if n_modes is not None and n_modes < space.n_modes and np.isfinite(rows).all():
        modes = np.linalg.eigh(space.whiten(rows @ rows.T))[1]
        space = space.reduce(modes[:, : -n_modes - 1 : -1])
    gain = apply_operator(forward, rows, space.whitener)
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
