"""
Where spikes come from
======================

Do a recording's spikes have one focus or several? Fit each alone, and cluster their
sources.
"""

# %%
# We have no patient's recording to hand out. So this adds simulated spikes of about 100 µV
# from two foci to real EEG from PhysioNet (Schalk et al. 2004), and saves it with their
# annotations. With your own file, skip this step.
import tempfile
from pathlib import Path

import mne
import numpy as np

import mne_peb

mne.set_log_level("error")
raw = mne_peb.read_recording(mne_peb.datasets.fetch_file("eegbci/S002R01.edf"))
raw = mne_peb.apply_montage(raw, "standard_1005").load_data().filter(1, 45)
head = mne_peb.template_head(raw.info)
foci = dict(
    rr=np.array([[-0.055, -0.015, -0.015], [0.035, -0.045, 0.055]]),
    nn=np.array([[-1.0, 0, 0], [0.6, 0, 0.8]]),
)
forward = head.make_forward(mne.setup_volume_source_space(pos=foci))
fields = mne.convert_forward_solution(forward, force_fixed=True)["sol"]["data"]
onsets = 2 + 4 * np.arange(14) + np.random.default_rng(0).uniform(0, 1, 14)
waves = -6e-7 * np.exp(-(((raw.times - onsets[:, None]) / 0.018) ** 2))
spikes = fields[:, np.arange(14) % 2] @ waves
raw.apply_function(lambda values: values + spikes, channel_wise=False)
raw.set_annotations(mne.Annotations(onsets, 0, "spike"))
folder = tempfile.TemporaryDirectory()
recording = Path(folder.name) / "spikes_raw.fif"
_ = raw.save(recording)

# %%
# ``peaks`` has the rows of the average, and then those of each spike.
result = mne_peb.localize(
    recording, conditions="spike", each_trial=True, tmin=-0.05, tmax=0.05
)
result.clusters[["source", "n_trials", "region", "mni_x", "mni_y", "mni_z", "spread"]]

# %%
# The figure
# ----------
# Each dot is a source of one spike. The foci are at about MNI (-55, -15, -15) and
# (35, -45, 55). At half this size, most of the temporal spikes would have no row of their
# own, and only the average would show that focus.
_ = result.plot_trials()

# %%
# The sentence
# ------------
for cluster in result.clusters.itertuples():
    print(
        f"{cluster.n_trials} of {len(onsets)} spikes had a source near {cluster.region}, a "
        f"median {cluster.spread * 1e3:.0f} mm from their centre."
    )
folder.cleanup()
