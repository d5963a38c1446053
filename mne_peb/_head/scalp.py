"""fsaverage's scalp and skull, from the two surfaces that ship with MNE."""

import functools
import tempfile
from pathlib import Path

import mne
import numpy as np
from mne.io.constants import FIFF

from .._common.mne_types import Conductor
from .._common.typing import Array
from .._conductor.collocation import solve_bem
from .._conductor.surface import Surface

FSAVERAGE = Path(mne.__file__).parent / "data" / "fsaverage"
# The skull is at most this thick, in metres, and takes at most this share of the way from
# its inner surface to the skin.
_SKULL = 0.006, 0.5
# MNE's defaults for brain, skull and skin, in S/m.
_CONDUCTIVITIES = 0.3, 0.006, 0.3
_KINDS = (
    FIFF.FIFFV_BEM_SURF_ID_BRAIN,
    FIFF.FIFFV_BEM_SURF_ID_SKULL,
    FIFF.FIFFV_BEM_SURF_ID_HEAD,
)
_ICO = 3  # 1,280 triangles a layer


@functools.cache
def template_scalp() -> Surface:
    """Read fsaverage's scalp, in MNI coordinates and metres."""
    (surface,) = mne.read_bem_surfaces(FSAVERAGE / "fsaverage-head.fif", verbose=False)
    return Surface(surface["rr"], surface["nn"], surface["tris"])


def template_fiducials() -> Array:
    """Give fsaverage's left ear, nasion and right ear, shape (3, 3)."""
    points, _ = mne.io.read_fiducials(
        FSAVERAGE / "fsaverage-fiducials.fif", verbose=False
    )
    return np.array([point["r"] for point in points], float)


@functools.cache
def _inner_skull() -> tuple[Array, Array]:
    """Give the points and the triangles of fsaverage's inner skull, made coarser."""
    path = FSAVERAGE / "fsaverage-inner_skull-bem.fif"
    (skull,) = mne.read_bem_surfaces(path, verbose=False)
    with tempfile.TemporaryDirectory() as scratch, mne.use_log_level("warning"):
        (folder := Path(scratch) / "head" / "bem").mkdir(parents=True)
        mne.write_surface(folder / "inner_skull.surf", skull["rr"] * 1e3, skull["tris"])
        (inner,) = mne.make_bem_model("head", _ICO, _CONDUCTIVITIES[:1], scratch)
    return inner["rr"], inner["tris"]


@functools.cache
def _layers() -> Array:
    """Give both sides of the skull, and the skin, on rays from the brain's centre."""
    inner = _inner_skull()[0]
    centre = inner.mean(axis=0)
    radii = np.linalg.norm(inner - centre, axis=1)
    directions = (inner - centre) / radii[:, None]
    skin = template_scalp().along_rays(centre, directions)
    bone = radii + np.minimum(_SKULL[0], _SKULL[1] * (skin - radii))
    return centre + np.array([radii, bone, skin])[..., None] * directions


def template_bem(scale: Array, n_layers: int) -> Conductor:
    """Solve the template's BEM, with one layer or three, stretched along its axes."""
    inner, triangles = _inner_skull()
    layers = _layers() if n_layers > 1 else [inner]
    surfaces = []
    for points, kind, sigma in zip(layers, _KINDS, _CONDUCTIVITIES, strict=False):
        surface = dict(
            rr=points * scale,
            tris=triangles.copy(),
            np=len(points),
            ntri=len(triangles),
            id=kind,
            sigma=sigma,
            coord_frame=FIFF.FIFFV_COORD_MRI,
        )
        surfaces.append(mne.surface.complete_surface_info(surface, verbose=False))
    return solve_bem(surfaces[::-1])
