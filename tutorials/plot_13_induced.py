"""
Where a rhythm falls and rises
==============================

Moving a hand weakens the mu and beta rhythms of the opposite hand area. These are six
minutes of one person's EEG, from PhysioNet's Motor Movement/Imagery set (Schalk et al.
2004), in which a cue says which fist to open and close.
"""

# %%
import mne

import mne_peb

mne.set_log_level("error")
runs = [mne_peb.datasets.fetch_file(f"fists/S079R{run:02d}.edf") for run in (3, 7, 11)]
raw = mne.concatenate_raws([mne.io.read_raw(run, preload=True) for run in runs])
raw.annotations.rename(dict(T0="rest", T1="left", T2="right"))
options = dict(
    montage="standard_1005", measure="induced", band=(8, 28), tmin=0.5, tmax=3.5
)

# %%
# From the baseline
# -----------------
# Either movement lowers the power on both sides. Blue is a fall, and the frame is the
# window and the band that were fitted.
_ = mne_peb.localize(raw, conditions="right", **options).plot_sources()

# %%
# Between two conditions
# ----------------------
# Right minus left is then a fall on the left, and a rise on the right.
result = mne_peb.localize(raw, difference=("right", "left"), **options)
result.peaks[["region", "change", "change_low", "change_high", "probability"]].round(2)

# %%
_ = result.plot_sources()

# %%
# The sentence
# ------------
# The interval is lopsided. Other activity dilutes what the sensors see of a change, so the
# source's own may be much larger.
first = result.peaks.iloc[0]
print(
    f"The power from 8 to 28 Hz differed by {first.change:+.1f} dB (95% interval "
    f"{first.change_low:+.1f} to {first.change_high:+.1f})\nnear {first.region} (posterior "
    f"probability {first.probability:.2f}, 95% credible radius "
    f"{first.radius * 1e3:.0f} mm)."
)
