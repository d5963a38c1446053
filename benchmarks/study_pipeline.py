"""Run the real MNE-BIDS-Pipeline on a simulated study, and then mne-peb on its output.

It needs the command ``mne_bids_pipeline``, which may be in an environment of its own.
"""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import mne
import mne_bids
import nibabel
import numpy as np

from mne_peb.datasets import write_template_subject
from mne_peb.simulation import simulate_rest

from .common import show, template_forward

CONFIG = """
bids_root, subjects_dir = {root!r}, {subjects_dir!r}
ch_types, task, conditions = ["meg"], "tone", ["beep"]
process_empty_room, noise_cov = True, "emptyroom"
spatial_filter, ssp_meg = "ssp", "combined"  # without it there is no proc-clean raw
n_proj_ecg = n_proj_eog = dict(n_mag=0, n_grad=0, n_eeg=0)
spacing, run_source_estimation, decode = "oct5", True, False
"""
STEPS = ["preprocessing", "sensor/make_evoked", "sensor/make_cov"]
STEPS += [
    f"source/{name}"
    for name in ("make_bem_solution", "setup_source_space", "make_forward")
]


def write_subject(root, subjects_dir, subject, seed):
    head, forward = template_forward("neuromag", True)
    name = f"sub-{subject}"
    shutil.move(
        subjects_dir / write_template_subject(subjects_dir), subjects_dir / name
    )
    (subjects_dir / name / "mri").mkdir()
    affine = np.array(
        [[-4, 0, 0, 128], [0, 0, 4, -128], [0, -4, 0, 128], [0, 0, 0, 1.0]]
    )
    image = nibabel.MGHImage(np.ones((64, 64, 64), np.uint8), affine)
    nibabel.save(image, subjects_dir / name / "mri" / "T1.mgz")
    raws = [
        simulate_rest(head.info, forward, 4, duration=30, snr_db=db, rng=seed).data
        for db in (0, -100)
    ]
    raws[1].apply_function(lambda x: x * 1e-5, channel_wise=False)
    for raw in raws:
        raw.set_meas_date(1e9 + seed * 1e6).info["line_freq"] = 50
        raw.set_montage(head.info.get_montage())
    raws[0].set_annotations(mne.Annotations(np.arange(1, 29.0), 0, "beep"))
    path = mne_bids.BIDSPath(subject, task="tone", run="01", datatype="meg", root=root)
    options = dict(
        allow_preload=True, format="FIF", event_id=dict(beep=1), overwrite=True
    )
    mne_bids.write_raw_bids(raws[0], path, empty_room=raws[1], **options)
    landmarks = mne_bids.get_anat_landmarks(
        image, raws[0].info, head.trans, name, subjects_dir
    )
    mne_bids.write_anat(
        image, mne_bids.BIDSPath(subject, root=root), landmarks=landmarks
    )
    return head


def main():
    if not shutil.which("mne_bids_pipeline"):
        print("Not run: mne_bids_pipeline is not installed.")
        return
    with tempfile.TemporaryDirectory() as name:
        root = Path(name) / "study"
        subjects_dir, derived = (
            root / "derivatives/freesurfer/subjects",
            root / "derivatives/mne-bids-pipeline",
        )
        for seed, subject in enumerate(["01", "02"]):
            head = write_subject(root, subjects_dir, subject, seed)
        config = Path(name) / "config.py"
        config.write_text(
            CONFIG.format(root=str(root), subjects_dir=str(subjects_dir))
            + 'on_error = "continue"'
        )
        result = subprocess.run(
            ["mne_bids_pipeline", f"--config={config}", f"--steps={','.join(STEPS)}"],
            capture_output=True,
            text=True,
        )
        print(*(result.stdout + result.stderr).splitlines()[-25:], sep="\n")
        written = [
            *derived.glob("sub-01/meg/*.fif"),
            *derived.glob("sub-01/meg/*rank.json"),
        ]
        written += subjects_dir.glob("sub-01/bem/*.fif")
        show(
            "Written by the pipeline",
            [dict(file=path.name) for path in sorted(written)],
        )
        for subject in "01", "02":
            if not (
                path := derived / f"sub-{subject}/meg/sub-{subject}_trans.fif"
            ).exists():
                mne.write_trans(path, head.trans)
                print(f"Added {path.name}")
        command = [sys.executable, "-m", "mne_peb", "bids", derived, "--out"]
        runs = {
            "evoked": ["--prior", "iid", "ebb"],
            "raw": ["--states", "2", "--beamformer", "--anatomy", "--orders", "1", "5"],
        }
        for kind, flags in runs.items():
            out = root / "derivatives" / f"mne-peb-{kind}"
            subprocess.run(
                [*command, out, *flags], check=True, stdout=subprocess.DEVNULL
            )
            print(
                f"On the {kind} data, mne-peb wrote {len([*out.rglob('*.*')])} files."
            )


if __name__ == "__main__":
    main()
