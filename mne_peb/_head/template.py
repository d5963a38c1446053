"""The fsaverage head, from files that ship with nilearn and MNE."""

import functools
import shutil
import tempfile
from pathlib import Path

import mne
import nibabel
import numpy as np
from mne.transforms import Transform

from .._common.checks import check_number, check_option
from .._common.recent import Recent
from .._common.typing import Array, PathLike
from .head import Head
from .scalp import FSAVERAGE, template_bem, template_fiducials

SUBJECT = "fsaverage5"
SPACINGS = ("ico3", "ico4", "ico5")
# The vertices of one hemisphere, which are the first of fsaverage's. The ico4 ones are the
# first of these.
N_FINE = 10242
_SIDES = dict(lh="left", rh="right")
# The helmet's tilt in degrees and shift in metres. They leave 17 mm between the
# scalp and the nearest sensor, and about 25 mm to the typical one.
_PLACEMENT = {"neuromag": (-10, (0, -0.002, 0.048)), "ctf275": (-10, (0, 0.016, 0.060))}
_CORTICES: Recent[mne.SourceSpaces] = Recent(2)


def write_template_subject(subjects_dir: PathLike) -> str:
    """Write the template as a FreeSurfer subject, for ``stc.plot`` and morphing.

    Parameters
    ----------
    subjects_dir : path-like
        It is created if need be. A subject of this name there is left alone.

    Returns
    -------
    subject : str
        "fsaverage5".

    See Also
    --------
    mne_peb.datasets.load_template : Its head model.

    Examples
    --------
    >>> datasets.write_template_subject("subjects")
    'fsaverage5'
    """
    target = Path(subjects_dir).expanduser() / SUBJECT
    if not target.exists():
        target.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=target.parent) as scratch:
            _write_subject(Path(scratch) / SUBJECT)
            shutil.move(Path(scratch) / SUBJECT, target)
    return SUBJECT


@functools.cache
def template_mesh(name: str, hemi: str) -> tuple[Array, Array]:
    """Give fsaverage5's "white" or "infl" surface: points in metres, and triangles."""
    points, triangles = nibabel.load(
        _template_files()[f"{name}_{_SIDES[hemi]}"]
    ).agg_data()
    return points.astype(float) / 1e3, triangles


@functools.cache
def template_curvature(hemi: str) -> Array:
    """Give the curvature of fsaverage5's white surface, which is positive in sulci."""
    return nibabel.load(_template_files()[f"curv_{_SIDES[hemi]}"]).agg_data()


def _template_files() -> dict[str, str]:
    from nilearn.datasets import fetch_surf_fsaverage

    return fetch_surf_fsaverage(SUBJECT)


def _write_subject(folder: Path, warp: Array | None = None) -> None:
    files = _template_files()
    for name in "surf", "bem":
        (folder / name).mkdir(parents=True)
    kinds = {"white": "white", "pial": "pial", "inflated": "infl", "sphere": "sphere"}
    for hemi, side in _SIDES.items():
        for name, key in {**kinds, "sphere.reg": "sphere"}.items():
            points, triangles = nibabel.load(files[f"{key}_{side}"]).agg_data()
            if warp is not None and key != "sphere":
                points = mne.transforms.apply_trans(warp, points / 1e3) * 1e3
            mne.write_surface(folder / "surf" / f"{hemi}.{name}", points, triangles)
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
        _write_subject(Path(scratch) / SUBJECT, warp)
        return mne.setup_source_space(
            SUBJECT, spacing, subjects_dir=scratch, add_dist=False, verbose=False
        )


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
