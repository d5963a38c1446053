"""
A BIDS study
============

Run over the derivatives of MNE-BIDS-Pipeline. Here we write three simulated subjects
under the pipeline's file names; for your own study, set ``root`` to its derivatives
folder and skip the first cell.
"""

# %%
import shutil
import tempfile
from pathlib import Path

import mne
import pandas as pd

import mne_peb
from mne_peb.pipeline import StudySettings, run_study

mne.set_log_level("warning")
folder = Path(tempfile.mkdtemp())
root, subjects_dir = folder / "mne-bids-pipeline", folder / "freesurfer" / "subjects"
mne_peb.datasets.write_template_subject(subjects_dir)
head = mne_peb.datasets.load_template()
forward, off_mesh = head.make_forward(), head.make_forward(head.off_mesh())
for seed, subject in enumerate(["sub-01", "sub-02", "sub-03"]):
    truth = mne_peb.simulation.simulate_patches(head.info, off_mesh, [10, 20], rng=seed)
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
# The group folder has the model selection, and the mean estimates on fsaverage.
pd.read_csv(out / "group" / "task-tone_desc-selection_table.tsv", sep="\t").round(3)

# %%
stc = mne.read_source_estimate(out / "group" / "task-tone_desc-fsaverageEbbRms_stc")
cortex = mne_peb.datasets.load_template(spacing="ico5").src
places = mne.transforms.apply_trans(head.trans, truth.positions)
mne_peb.viz.plot_glass_brain(stc, cortex, truth=places, title="Group mean")
shutil.rmtree(folder)
