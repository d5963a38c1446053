"""Whether sources are fixed or free, and along which axes. It is decided only here."""

from dataclasses import dataclass

import mne
import numpy as np

from .._common.checks import check_number, check_option
from .._common.typing import Array

ORIENTATIONS = ("auto", "fixed", "free")


@dataclass(frozen=True)
class Orientation:
    """What the user has asked for, and what the prior can do.

    Attributes
    ----------
    asked : "auto" | "fixed" | "free"
        The ``orientation`` setting.
    loose : float | None
        The variance of tangential currents, relative to the normal one.
    prior_finds_it : bool
        Whether the prior sets each source's orientation itself, if it may.
    """

    asked: str = "auto"
    loose: float | None = None
    prior_finds_it: bool = False

    def __post_init__(self) -> None:
        check_option("orientation", self.asked, ORIENTATIONS)
        check_number("loose", self.loose, 0, 1, optional=True)
        if self.loose and self.asked == "fixed":
            raise ValueError('loose needs free sources, but orientation is "fixed".')

    @property
    def is_left_to_prior(self) -> bool:
        """Whether the prior chooses. It may only where the user has left all open."""
        return self.prior_finds_it and self.asked == "auto" and self.loose is None

    def is_fixed(self, forward: mne.Forward) -> bool:
        """Tell whether a forward's sources get one dipole each, and not three."""
        if self.asked != "auto":
            return self.asked == "fixed"
        if self.loose:
            return False
        if mne.forward.is_fixed_orient(forward):
            return True
        on_surfaces = all(space["type"] == "surf" for space in forward["src"])
        return on_surfaces and not self.is_left_to_prior

    def frames(self, surface_normals: Array | None) -> Array | None:
        """Give the axes that ``loose`` holds free sources to, or None for no limit.

        ``surface_normals`` are those of :class:`Sources`, so None for fixed sources.
        """
        if self.loose is None or surface_normals is None:
            return None
        if not surface_normals.any() and self.loose != 1:
            raise ValueError(
                "loose needs sources on a surface. Leave it out, or use 1."
            )
        return _loose_frames(surface_normals, self.loose)


def _loose_frames(normals: Array, loose: float) -> Array | None:
    """Give free sources' axes, as rows: two tangents times √loose, and the normal.

    Sources that are not on a surface keep the head's axes. None means that all do.
    """
    if not normals.any():
        return None
    on_surface = normals.any(axis=1)
    if loose == 0 and on_surface.all():
        return normals[:, None]
    # Tangents that follow one axis of the head change smoothly over the cortex.
    guide = np.where(np.abs(normals[:, 2:]) < 0.99, [0, 0, 1.0], [1.0, 0, 0])
    first = np.cross(guide, normals)
    first /= np.maximum(np.linalg.norm(first, axis=1, keepdims=True), 1e-12)
    tangents = np.sqrt(loose) * np.stack([first, np.cross(normals, first)], axis=1)
    frames = np.concatenate([tangents, normals[:, None]], axis=1)
    frames[~on_surface] = np.eye(3)
    return frames
