"""The fsaverage head, from files that ship with nilearn and MNE, and its regions."""

import functools
import json
import tempfile
from pathlib import Path

import mne
import nibabel
import numpy as np
from mne.io.constants import FIFF
from mne.transforms import Transform

from .._base.checks import check_number, check_option
from .._base.mne_types import Conductor
from .._base.recent import Recent
from .._base.typing import Array
from .bem import Surface, solve_bem
from .head import Head, in_single_precision

FSAVERAGE = Path(mne.__file__).parent / "data" / "fsaverage"
# MNE's defaults for brain, skull and skin, in S/m.
_CONDUCTIVITIES = 0.3, 0.006, 0.3
_KINDS = (
    FIFF.FIFFV_BEM_SURF_ID_BRAIN,
    FIFF.FIFFV_BEM_SURF_ID_SKULL,
    FIFF.FIFFV_BEM_SURF_ID_HEAD,
)

MEDIAL_WALL = "unknown"
_FILE = Path(__file__).with_name("fsaverage5-aparc.json")

SUBJECT = "fsaverage5"
SPACINGS = ("ico3", "ico4", "ico5")
# The vertices of one hemisphere, which are the first of fsaverage's. The ico4 ones are the
# first of these.
N_FINE = 10242
# The vertices of its meshes. Each begins with those of the coarser ones.
FSAVERAGES = {"fsaverage": 163842, "fsaverage6": 40962, SUBJECT: N_FINE}
_SIDES = dict(lh="left", rh="right")
# The helmet's tilt in degrees and shift in metres. They leave 17 mm between the
# scalp and the nearest sensor, and about 25 mm to the typical one.
_PLACEMENT = {"neuromag": (-10, (0, -0.002, 0.048)), "ctf275": (-10, (0, 0.016, 0.060))}
_CORTICES: Recent[mne.SourceSpaces] = Recent(2)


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
def template_layers() -> tuple[Array, Array]:
    """Give the points (3, 642, 3) of inner skull, outer skull and skin, and the triangles.

    ``tests/forward/template_layers.py`` makes them from the fsaverage that MNE ships.
    """
    with np.load(Path(__file__).with_name("fsaverage-layers.npz")) as file:
        return file["points"], file["triangles"]


def template_bem(scale: Array, n_layers: int) -> Conductor:
    """Solve the template's BEM, with one layer or three, stretched along its axes."""
    layers, triangles = template_layers()
    surfaces = []
    for points, kind, sigma in zip(
        layers[:n_layers], _KINDS, _CONDUCTIVITIES, strict=False
    ):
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


@functools.cache
def template_regions() -> tuple[Array, Array]:
    """Give the name of each vertex's region, in the left and the right hemisphere."""
    content = json.loads(_FILE.read_text("utf-8"))
    names = np.array(content["names"])
    # Each vertex is one character, counted from "0".
    left, right = (
        names[np.frombuffer(content[hemi].encode(), np.uint8) - ord("0")]
        for hemi in ("lh", "rh")
    )
    return left, right


def without_medial_wall(src: mne.SourceSpaces) -> mne.SourceSpaces:
    """Take the vertices that are no cortex out of a source space on fsaverage5."""
    for space, regions in zip(src, template_regions(), strict=True):
        space["inuse"][regions == MEDIAL_WALL] = 0
        space["vertno"] = np.flatnonzero(space["inuse"])
        space["nuse"] = len(space["vertno"])
    return src


@functools.cache
def _read_mesh(name: str, hemi: str) -> tuple[Array, Array]:
    return nibabel.load(_template_files()[f"{name}_{_SIDES[hemi]}"]).agg_data()


@functools.cache
def template_mesh(name: str, hemi: str) -> tuple[Array, Array]:
    """Give fsaverage5's "white", "infl" or "sphere": points in metres, and triangles."""
    points, triangles = _read_mesh(name, hemi)
    return points.astype(float) / 1e3, triangles


@functools.cache
def template_curvature(hemi: str) -> Array:
    """Give the curvature of fsaverage5's white surface, which is positive in sulci."""
    return nibabel.load(_template_files()[f"curv_{_SIDES[hemi]}"]).agg_data()


def _template_files() -> dict[str, str]:
    from nilearn.datasets import fetch_surf_fsaverage

    return fetch_surf_fsaverage(SUBJECT)


def _write_surface(path: Path, key: str, warp: Array | None) -> None:
    """Write one of nilearn's surfaces, of the hemisphere in the file's name."""
    points, triangles = _read_mesh(key, path.name[:2])
    if warp is not None:
        points = mne.transforms.apply_trans(warp, points / 1e3) * 1e3
    mne.write_surface(path, points, triangles)


def write_surfaces(folder: Path, warp: Array | None = None) -> None:
    """Write the surfaces of a FreeSurfer subject, moved by an affine map."""
    files = _template_files()
    for name in "surf", "bem":
        (folder / name).mkdir(parents=True)
    kinds = {"white": "white", "pial": "pial", "inflated": "infl", "sphere": "sphere"}
    for hemi, side in _SIDES.items():
        for name, key in {**kinds, "sphere.reg": "sphere"}.items():
            moves = None if key == "sphere" else warp
            _write_surface(folder / "surf" / f"{hemi}.{name}", key, moves)
        for name in "curv", "sulc":
            values = nibabel.load(files[f"{name}_{side}"]).agg_data()
            nibabel.freesurfer.write_morph_data(
                folder / "surf" / f"{hemi}.{name}", values
            )
    path = FSAVERAGE / "fsaverage-inner_skull-bem.fif"
    (skull,) = mne.read_bem_surfaces(path, verbose=False)
    mne.write_surface(
        folder / "bem" / "inner_skull.surf", skull["rr"] * 1e3, skull["tris"]
    )


def template_cortex(spacing: str, warp: Array | None = None) -> mne.SourceSpaces:
    """Make a source space on fsaverage5's white surface, moved by an affine map."""
    check_option("spacing", spacing, SPACINGS)
    return _CORTICES.get([spacing, warp], lambda: _cortex(spacing, warp)).copy()


def _cortex(spacing: str, warp: Array | None) -> mne.SourceSpaces:
    with tempfile.TemporaryDirectory() as scratch:
        (folder := Path(scratch) / SUBJECT / "surf").mkdir(parents=True)
        for hemi in _SIDES:
            _write_surface(folder / f"{hemi}.white", "white", warp)
            _write_surface(folder / f"{hemi}.sphere", "sphere", None)
        src = mne.setup_source_space(
            SUBJECT, spacing, subjects_dir=scratch, add_dist=False, verbose=False
        )
    return in_single_precision(src)


def load_template(
    system: str = "ctf275", spacing: str = "ico4", *, sfreq: float = 200.0
) -> Head:
    """Put the fsaverage head into a standard MEG helmet. Nothing is downloaded.

    Parameters
    ----------
    system : "ctf275" | "neuromag"
        The sensors. The CTF array has no reference channels.
    spacing : "ico3" | "ico4" | "ico5"
        1,284, 5,124 or 20,484 sources on the white surface.
    sfreq : float
        The sampling rate in ``info``.

    Returns
    -------
    head : Head
        With a one-layer BEM of 1,280 triangles. Its MRI frame is MNI space.

    See Also
    --------
    mne_peb.template_head : The template in your own sensors.

    Examples
    --------
    >>> datasets.load_template("neuromag", "ico3")
    <Head | 306 channels, 1284 sources>
    """
    check_option("system", system, _PLACEMENT)
    check_number("sfreq", sfreq, 0, strict=True)
    sensors = mne.channels.read_meg_canonical_info(system, verbose=False)
    info = mne.create_info(sensors.ch_names, sfreq, sensors.get_channel_types())
    for channel, canonical in zip(info["chs"], sensors["chs"], strict=True):
        channel.update(canonical)
    tilt, shift = _PLACEMENT[system]
    move = mne.transforms.translation(*shift) @ mne.transforms.rotation(
        np.radians(tilt)
    )
    info["dev_head_t"] = Transform("meg", "head", move)
    trans = mne.read_trans(FSAVERAGE / "fsaverage-trans.fif", verbose=False)
    lpa, nasion, rpa = mne.transforms.apply_trans(
        mne.transforms.invert_transform(trans), template_fiducials()
    )
    landmarks = dict(lpa=lpa, nasion=nasion, rpa=rpa, coord_frame="head")
    info.set_montage(mne.channels.make_dig_montage(**landmarks), verbose=False)
    bem = template_bem(np.ones(3), 1)
    return Head(info, trans, template_cortex(spacing), bem, Transform("mri", "mni_tal"))
