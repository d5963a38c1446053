"""Make the template's three layers. Run as a module, this writes the package's file."""

import tempfile
from pathlib import Path

import mne
import numpy as np

from mne_peb._forward import template

# The skull is at most this thick, in metres, and takes at most this share of the way from
# its inner surface to the skin.
SKULL = 0.006, 0.5


def inner_skull():
    """Give the points and the 1,280 triangles of fsaverage's inner skull."""
    path = template.FSAVERAGE / "fsaverage-inner_skull-bem.fif"
    (skull,) = mne.read_bem_surfaces(path, verbose=False)
    with tempfile.TemporaryDirectory() as scratch, mne.use_log_level("warning"):
        (folder := Path(scratch) / "head" / "bem").mkdir(parents=True)
        mne.write_surface(folder / "inner_skull.surf", skull["rr"] * 1e3, skull["tris"])
        (inner,) = mne.make_bem_model("head", 3, [0.3], scratch)
    return inner["rr"], inner["tris"]


def along_rays(surface, origin, directions):
    """Give the distance at which each ray leaves a surface for the last time."""
    first, second, third = surface.points[surface.triangles.T] - origin
    # A ray meets a triangle if it is a sum of its corners with positive weights.
    duals = np.array(
        [np.cross(second, third), np.cross(third, first), np.cross(first, second)]
    )
    duals /= np.vecdot(first, duals[0])[:, None]
    triangles, rays = np.nonzero(np.all(duals @ directions.T >= -1e-9, axis=0))
    lengths = np.zeros(len(directions))
    sums = np.vecdot(duals.sum(axis=0)[triangles], directions[rays])
    np.maximum.at(lengths, rays, 1 / sums)
    return lengths


def make_layers():
    """Put the outer skull and the skin on rays from the brain's centre."""
    inner, triangles = inner_skull()
    centre = inner.mean(axis=0)
    radii = np.linalg.norm(inner - centre, axis=1)
    directions = (inner - centre) / radii[:, None]
    skin = along_rays(template.template_scalp(), centre, directions)
    bone = radii + np.minimum(SKULL[0], SKULL[1] * (skin - radii))
    outer = centre + np.array([bone, skin])[..., None] * directions
    return np.array([inner, *outer]), triangles


if __name__ == "__main__":
    points, triangles = make_layers()
    path = Path(template.__file__).with_name("fsaverage-layers.npz")
    np.savez_compressed(path, points=points, triangles=triangles)
