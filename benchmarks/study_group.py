"""A study with a group prior and a contrast: its memory, and surviving kills."""

import os
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import mne

from mne_peb.datasets import write_template_subject
from mne_peb.pipeline._cli import main as command
from mne_peb.simulation import simulate_patches

from .common import QUICK, in_new_process, show, template_forward
from .study import same, wait_for

FLAGS = "--prior ebb --contrast a b --group-prior --no-figures".split()


def write_study(root, n_subjects):
    head, forward = template_forward("neuromag")
    simulated = template_forward("neuromag", True)[1]
    write_template_subject(root.with_name("freesurfer"))
    forward.save(shared := root.with_name("shared-fwd.fif"))
    for index in range(n_subjects):
        (folder := root / f"sub-{index:02}" / "meg").mkdir(parents=True)
        evokeds = []
        for number, name in enumerate("ab"):
            truth = simulate_patches(
                head.info, simulated, [number], n_times=60, rng=index
            )
            truth.data.comment = name
            evokeds.append(truth.data)
        mne.write_evokeds(folder / f"sub-{index:02}_task-a_ave.fif", evokeds)
        truth.noise_cov.save(folder / f"sub-{index:02}_proc-clean_cov.fif")
        os.link(shared, folder / f"sub-{index:02}_fwd.fif")


def arguments(root, out, count):
    subjects = [f"{index:02}" for index in range(count)]
    return ["bids", str(root), "--out", str(out), *FLAGS, "--subjects", *subjects]


def run(root, out, count):
    with warnings.catch_warnings(action="ignore"):  # of too few subjects
        assert command(arguments(root, out, count)) == 0


def main():
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        root = folder / "pipeline"
        counts = 2, 3 if QUICK else 20
        write_study(root, counts[1])
        peaks = {
            n: in_new_process(run, root, folder / f"out-{n}", n)[1] for n in counts
        }
        show("Peak memory", [dict(subjects=n, GB=peak) for n, peak in peaks.items()])
        out = folder / "killed"
        for pattern in "sub-*/meg/*share_log.json", "models/*.h5", "sub-*/*.html":
            line = [sys.executable, "-m", "mne_peb", *arguments(root, out, 2)]
            process = subprocess.Popen(line, stdout=subprocess.DEVNULL)
            wait_for(out, pattern, 1)
            process.kill()
            process.wait()
        run(root, out, 2)
        show(
            "Killed three times, and resumed", [dict(same=same(folder / "out-2", out))]
        )


if __name__ == "__main__":
    main()
