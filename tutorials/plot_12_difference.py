"""
Where two conditions differ
===========================

A stimulus on the left drives the right occipital lobe, and the other way round. Find the
sources that tell the two apart, in real MEG of six trials each and without an MRI.
"""

# %%
import mne

import mne_peb

mne.set_log_level("warning")
result = mne_peb.localize(
    mne_peb.datasets.fetch_file("sample/audvis-ave.fif.gz"),
    noise_cov=mne_peb.datasets.fetch_file("sample/baseline-cov.fif"),
    difference=("Left visual", "Right visual"),
    ch_types="meg",
    bads=["MEG 2443"],
    tmin=0.0,
    tmax=0.15,
)

# %%
# One number is one source in every condition. ``differs`` is the probability that its time
# course is not the same in both.
result.peaks[["condition", "source", "region", "time", "probability", "differs"]].round(
    3
)

# %%
# The figure
# ----------
# The black line is the difference, with its 95% band.
_ = result.plot_sources()

# %%
# The sentence
# ------------
first = result.peaks.iloc[0]
print(
    f"The responses differed near {first.region} from {first.onset * 1e3:.0f} to "
    f"{first.offset * 1e3:.0f} ms, by {first.amplitude * 1e9:.0f} nAm\n(95% interval "
    f"{first.amplitude_low * 1e9:.0f} to {first.amplitude_high * 1e9:.0f}; posterior "
    f"probability {first.probability:.2f}, 95% credible radius "
    f"{first.radius * 1e3:.0f} mm)."
)
