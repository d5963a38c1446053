"""fsaverage's scalp and skull, from the two surfaces that ship with MNE."""

import functools
import tempfile
from pathlib import Path

import mne
import numpy as np

from .._common.mne_types import Conductor
from .._common.typing import Array
from .._conductor.surface import Surface

FSAVERAGE = Path(mne.__file__).parent / "data" / "fsaverage"
# The skull is at most this thick, in metres, and takes at most this share of the way from
# its inner surface to the skin.
_SKULL = 0.006, 0.5
# MNE's defaults for brain, skull and skin, in S/m.
_CONDUCTIVITIES = 0.3, 0.006, 0.3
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


def template_bem(scale: Array, n_layers: int) -> Conductor:
    """Solve the template's BEM, with one layer or three, stretched along its axes."""
    path = FSAVERAGE / "fsaverage-inner_skull-bem.fif"
    (skull,) = mne.read_bem_surfaces(path, verbose=False)
    with tempfile.TemporaryDirectory() as scratch, mne.use_log_level("warning"):
        (folder := Path(scratch) / "head" / "bem").mkdir(parents=True)

        def write(name: str, points: Array, triangles: Array) -> None:
            mne.write_surface(
                folder / f"{name}.surf", points * 1e3, triangles, overwrite=True
            )

        write("inner_skull", skull["rr"], skull["tris"])
        (inner,) = mne.make_bem_model("head", _ICO, _CONDUCTIVITIES[:1], scratch)
        # The outer layers get the same triangles, on rays from the brain's centre.
        centre = inner["rr"].mean(axis=0)
        radii = np.linalg.norm(inner["rr"] - centre, axis=1)
        directions = (inner["rr"] - centre) / radii[:, None]
        skin = template_scalp().along_rays(centre, directions)
        bone = radii + np.minimum(_SKULL[0], _SKULL[1] * (skin - radii))
        for name, lengths in dict(
            inner_skull=radii, outer_skull=bone, outer_skin=skin
        ).items():
            write(name, (centre + lengths[:, None] * directions) * scale, inner["tris"])
        model = mne.make_bem_model("head", None, _CONDUCTIVITIES[:n_layers], scratch)
        return mne.make_bem_solution(model)
