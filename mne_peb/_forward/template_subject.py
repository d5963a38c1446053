"""Write the template as a FreeSurfer subject, for MNE's own functions."""

import shutil
import tempfile
from pathlib import Path

import nibabel
import numpy as np
from scipy import ndimage

from .._base.typing import PathLike
from .template import FSAVERAGE, SUBJECT, template_regions, write_surfaces

# FreeSurfer's conformed volume of 256 voxels a side, centred as fsaverage's is.
_VOXELS_TO_RAS = np.array(
    [[-1.0, 0, 0, 128], [0, 0, 1, -128], [0, -1, 0, 128], [0, 0, 0, 1]]
)
# From FreeSurfer's page on coordinate systems, in mm.
_MNI305_TO_152 = np.array(
    [
        [0.9975, -0.0073, 0.0176, -0.0429],
        [0.0146, 1.0009, -0.0024, 1.5496],
        [-0.0130, -0.0093, 0.9971, 1.1840],
        [0, 0, 0, 1],
    ]
)
_IDENTITY = """MNI Transform File

Transform_Type = Linear;
Linear_Transform =
1 0 0 0
0 1 0 0
0 0 1 0;
"""


def _write_volumes(folder: Path) -> None:
    """Write nilearn's MNI152 brain in the place of fsaverage's T1, which we do not ship."""
    from nilearn.datasets import load_mni152_template

    (folder / "transforms").mkdir(parents=True)
    (folder / "transforms" / "talairach.xfm").write_text(_IDENTITY)
    brain = load_mni152_template()
    to_brain = np.linalg.inv(brain.affine) @ _MNI305_TO_152 @ _VOXELS_TO_RAS
    values = (255 * brain.get_fdata()).astype(np.uint8)
    voxels = ndimage.affine_transform(
        values, to_brain, output_shape=(256,) * 3, order=0
    )
    nibabel.MGHImage(voxels, _VOXELS_TO_RAS).to_filename(folder / "T1.mgz")
    shutil.copy(folder / "T1.mgz", folder / "orig.mgz")


def _write_regions(folder: Path) -> None:
    folder.mkdir()
    for hemi, regions in zip(("lh", "rh"), template_regions(), strict=True):
        names, codes = np.unique(regions, return_inverse=True)
        # A region is known by its colour, so no two may have the same.
        colours = (np.arange(1, len(names) + 1)[:, None] * [37, 101, 173, 0]) % 256
        path = folder / f"{hemi}.aparc.annot"
        nibabel.freesurfer.write_annot(path, codes, colours, names.tolist())


def write_template_subject(subjects_dir: PathLike) -> str:
    """Write the template as a FreeSurfer subject, for plots, labels and coordinates.

    It has fsaverage's surfaces, scalp and "aparc". Its T1 is the MNI152 brain, moved to
    fsaverage's space.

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
            write_surfaces(folder := Path(scratch) / SUBJECT)
            _write_volumes(folder / "mri")
            _write_regions(folder / "label")
            for kind in "head", "fiducials":
                copy = folder / "bem" / f"{SUBJECT}-{kind}.fif"
                shutil.copyfile(FSAVERAGE / f"fsaverage-{kind}.fif", copy)
            shutil.move(folder, target)
    return SUBJECT
