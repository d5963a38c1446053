"""
A BIDS study
============

Which prior suits a whole study, and where is its mean response? Run over the derivatives of
MNE-BIDS-Pipeline. Here we write three simulated subjects under the pipeline's file names;
for your own study, set ``root`` to its derivatives folder and skip the first cell.
"""

# %%
import shutil
import tempfile
from pathlib import Path

import mne
import numpy as np
import pandas as pd

import mne_peb
from mne_peb.pipeline import StudySettings, run_study

mne.set_log_level("warning")
folder = Path(tempfile.mkdtemp())
root, subjects_dir = folder / "mne-bids-pipeline", folder / "freesurfer" / "subjects"
mne_peb.datasets.write_template_subject(subjects_dir)
head = mne_peb.datasets.load_template("neuromag", sfreq=150)
noise_cov = mne_peb.datasets.load_sample().baseline_cov  # a real one
forward = head.make_forward()
places = np.array([(-52, -22, 8), (52, -22, 8)])  # MNI, mm
for seed, subject in enumerate(["sub-01", "sub-02", "sub-03"]):
    truth = mne_peb.simulation.simulate_conditions(
        head,
        places,
        dict(tone=[3e-8, 3e-8]),
        noise_cov=noise_cov,
        rng=seed,
    )["tone"]
    (meg := root / subject / "meg").mkdir(parents=True)
    truth.data.save(meg / f"{subject}_task-tone_ave.fif")
    truth.noise_cov.save(meg / f"{subject}_proc-clean_cov.fif")
    forward.save(meg / f"{subject}_fwd.fif")

# %%
# A dry run lists the work. In a shell, this is
# ``mne-peb bids ROOT --out DIR --prior iid ebb msp --dry-run``.
out, settings = folder / "mne-peb", StudySettings(prior=("iid", "ebb", "msp"))
run_study(root, out, settings, dry_run=True)[["name", "to_do", "forward", "cov"]]

# %%
# Now run it. A second call would find everything done.
run_study(root, out, settings)
print(*sorted(path.name for path in out.glob("sub-01/meg/*ebb*")), sep="\n")

# %%
# The group folder has the model selection. ``protected_exceedance`` is the probability that
# a prior is the commonest among the subjects, which three of them cannot make high.
pd.read_csv(out / "group" / "task-tone_desc-selection_table.tsv", sep="\t").round(3)

# %%
# It also has the mean estimates on fsaverage. The circles are the simulated places.
# :doc:`plot_11_strength` goes on to a test.
stc = mne.read_source_estimate(out / "group" / "task-tone_desc-fsaverageEbbRms_stc")
cortex = mne_peb.datasets.load_template(spacing="ico5").src
mne_peb.viz.plot_glass_brain(stc, cortex, truth=places / 1e3, title="Group mean")
shutil.rmtree(folder)
