"""
The source of a steady response
===============================

A flicker drives visual cortex at its own rate and at twice that. Find that source in one
minute of EEG, with no events and no baseline.
"""

# %%
# We have no such recording to hand out. So this adds a simulated source to real resting EEG
# from PhysioNet (Schalk et al. 2004), and saves it. With your own file, skip this step.
import tempfile
from pathlib import Path

import mne
import numpy as np

import mne_peb

mne.set_log_level("error")
raw = mne_peb.read_recording(mne_peb.datasets.fetch_file("eegbci/S001R01.edf"))
raw = mne_peb.apply_montage(raw, "standard_1005").load_data()
head = mne_peb.template_head(raw.info)
dipole = dict(rr=np.array([[0.015, -0.088, 0.005]]), nn=np.array([[0, -1.0, 0]]))
forward = head.make_forward(mne.setup_volume_source_space(pos=dipole))
field = mne.convert_forward_solution(forward, force_fixed=True)["sol"]["data"]
wave = 12e-9 * np.sin(2 * np.pi * 15 * raw.times) + 6e-9 * np.sin(
    2 * np.pi * 30 * raw.times
)
raw.apply_function(lambda values: values + field * wave, channel_wise=False)
folder = tempfile.TemporaryDirectory()
recording = Path(folder.name) / "flicker_raw.fif"
_ = raw.save(recording)

# %%
# The frequencies share their sources, and each has an amplitude and a phase.
result = mne_peb.localize(recording, frequencies=[15, 30])
result.peaks[
    ["region", "probability", "amplitude_15Hz", "amplitude_30Hz", "phase_15Hz"]
]

# %%
# The figure
# ----------
# The source was put at about MNI (15, -88, 5). Grey lines mark the fitted frequencies.
_ = result.plot_sources()

# %%
# The sentence
# ------------
# The dipole had 12 nAm. The amplitude is that of a patch, whose folds partly cancel, and so
# can be three times as large.
first = result.peaks.iloc[0]
print(
    f"The response at 15 Hz came from near {first.region}, with "
    f"{first.amplitude_15Hz * 1e9:.0f} nAm\n(posterior probability "
    f"{first.probability:.2f}, 95% credible radius {first.radius * 1e3:.0f} mm)."
)
folder.cleanup()
