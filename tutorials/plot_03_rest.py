"""
Rhythms at rest
===============

Where is the alpha rhythm, and at what frequency? Start from a minute of real EEG with
closed eyes, in an EDF file that has no electrode positions.
"""

# %%
# The recording is from PhysioNet's EEG Motor Movement/Imagery set (Schalk et al. 2004). In
# your own data, filter line noise and annotate artefacts first.
import mne

import mne_peb
from mne_peb import viz

mne.set_log_level("warning")
recording = mne_peb.datasets.fetch_file("eegbci/S001R02.edf")

# %%
# The montage places the electrodes, and the template stands in for an MRI.
# ``connectivity=True`` would add the coupling between regions.
result = mne_peb.localize(recording, montage="standard_1005", prior="ebb", spectra=True)
spectra = result.spectra

# %%
# Each region's spectrum is split into an aperiodic component and its peaks.
peaks = spectra.peaks()[["region", "peak_frequency", "peak_height", "exponent"]]
peaks.nlargest(5, "peak_height").round(2)

# %%
# The figures
# -----------
# Each line is one region. The map is the power in the alpha band.
viz.plot_spectra(spectra)
alpha = spectra.band_map("alpha")
_ = viz.plot_cortex(alpha.sqrt(), result.atlas)

# %%
# The sentence
# ------------
# A distributed map says where the power is largest, but not how many sources make it.
powers = spectra.band_powers().query("band == 'alpha'").set_index("region")
region = powers["power"].idxmax()
frequency = peaks.set_index("region").loc[region, "peak_frequency"]
print(
    f"With closed eyes, alpha power was largest near {region}, with its peak at\n"
    f"{frequency:.1f} Hz (empirical Bayes beamformer on the fsaverage head)."
)
