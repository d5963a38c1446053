from pathlib import Path
from unittest import mock

import h5py
import mne
import nibabel
import numpy as np

from mne_peb import read_estimator
from mne_peb._forward import template_subject


def assert_close(actual, expected, rtol=1e-6):
    """Compare relative to the largest value, since sources span many magnitudes."""
    expected = np.asarray(expected)
    assert np.any(expected)
    np.testing.assert_allclose(actual, expected, 0, rtol * np.abs(expected).max())


def fixed_gain(forward, ch_names):
    fixed = mne.convert_forward_solution(forward, force_fixed=True)
    return fixed["sol"]["data"][[fixed.ch_names.index(n) for n in ch_names]].astype(
        float
    )


def peak_error(stc, forward, positions):
    """Metres from the strongest source to the nearest true one."""
    peak = forward["source_rr"][np.sum(stc.data**2, axis=1).argmax()]
    return np.linalg.norm(positions - peak, axis=1).min()


def visual_error(stc, forward, condition):
    """Millimetres from the 70 to 130 ms peak to the visual cortex that should respond."""
    from mne_peb.datasets._sample import _mri_to_mni

    target = {"Left visual": (14, -97, -3), "Right visual": (-16, -94, -8)}[condition]
    peak = np.abs(stc.copy().crop(0.07, 0.13).data).max(axis=1).argmax()
    move = _mri_to_mni()["trans"] @ np.linalg.inv(forward["mri_head_t"]["trans"])
    mni = mne.transforms.apply_trans(move, forward["source_rr"][peak]) * 1e3
    return np.linalg.norm(mni - target)


def substance(path):
    """Give what a file holds, without a report's date or HDF5's own bookkeeping."""
    if path.suffix == ".h5":
        with h5py.File(path) as file:
            return [
                each[()].tobytes() for each in (file["tree"], *file["arrays"].values())
            ]
    return b"" if path.suffix == ".html" else path.read_bytes()


def saved_fit(folder, prior):
    """Read one prior's fit from the only result that the command wrote below a folder."""
    (path,) = Path(folder).rglob("*localization.h5")
    return read_estimator(path).pooled[prior]


def write_coarse_subject(subjects_dir):
    """Write the template subject with a blank T1 of 8 mm, which is quick to work on."""

    def write_volumes(folder):
        (folder / "transforms").mkdir(parents=True)
        (folder / "transforms/talairach.xfm").write_text(template_subject._IDENTITY)
        affine = template_subject._VOXELS_TO_RAS * [8, 8, 8, 1]
        for name in "T1.mgz", "orig.mgz":
            image = nibabel.MGHImage(np.ones((32, 32, 32), np.uint8), affine)
            image.to_filename(folder / name)

    with mock.patch.object(template_subject, "_write_volumes", write_volumes):
        return template_subject.write_template_subject(subjects_dir)
