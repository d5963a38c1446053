"""
The sources of one response
===========================

Where does a real visual response come from, and how sure is that? Start from an average
and a noise covariance on disk, with no MRI.
"""

# %%
# These are two files of MNE's "sample" subject. The first does not mark its bad channels.
import mne

import mne_peb
from mne_peb import viz

mne.set_log_level("warning")
recording = mne_peb.datasets.fetch_file("sample/audvis-ave.fif.gz")
noise_cov = mne_peb.datasets.fetch_file("sample/baseline-cov.fif")

# %%
# One call fits the template head to the digitised points, and finds the sources. It prints
# what it has decided. With an MRI, pass your forward in place of ``None``.
result = mne_peb.localize(
    recording,
    None,
    noise_cov,
    conditions="Right visual",
    ch_types="meg",
    bads=["MEG 2443"],
    tmin=0.0,
    tmax=0.15,
)
print(result)

# %%
# Which other sets of sources do the data allow?
result.alternatives[["probability", "regions"]]

# %%
# Does the model fit? The residual should be no larger during the response than before it.
evoked = mne.read_evokeds(recording, "Right visual", baseline=(None, 0)).crop(0, 0.15)
evoked.info["bads"] = ["MEG 2443"]
inverse = result.estimators["Right visual"]
_ = viz.plot_fit(evoked, inverse.fitted_field(evoked))

# %%
# The figure
# ----------
# A stimulus on the right drives the left occipital lobe. Each blue line encloses the cortex
# within a source's 95% credible radius. Most of that radius is the template's error.
_ = result.plot()

# %%
# The sentence
# ------------
# ``result.report("visual.html")`` has all figures, and a methods paragraph with references.
peak = result.peaks.iloc[0]
print(
    f"The strongest source peaked at {peak.time * 1e3:.0f} ms near {peak.region},\n"
    f"at MNI ({peak.mni_x:.0f}, {peak.mni_y:.0f}, {peak.mni_z:.0f}) mm (posterior "
    f"probability {peak.probability:.2f}, 95% credible radius {peak.radius * 1e3:.0f} mm)."
)
