"""
A group study
=============

Do two conditions differ in a group, and where? Start from one file of averages for each
subject. No real study is small enough to download here, so twelve subjects are simulated;
:doc:`../validation` has a real one.
"""

# %%
# Every subject has an occipital and a right temporal source. The temporal one is twice as
# strong for "faces". For your own study, skip this cell.
import tempfile
from pathlib import Path

import mne

import mne_peb
from mne_peb import viz

mne.set_log_level("warning")
scratch = tempfile.TemporaryDirectory()
folder = Path(scratch.name)
head = mne_peb.datasets.load_template("neuromag", sfreq=150)
noise_cov = mne_peb.datasets.load_sample().baseline_cov  # a real one
head.make_forward().save(folder / "head-fwd.fif")
for number in range(1, 13):
    truth = mne_peb.simulation.simulate_conditions(
        head,
        places=[(-12, -92, 4), (52, -58, 4)],  # MNI, mm
        amplitudes=dict(faces=[25e-9, 40e-9], cars=[25e-9, 20e-9]),
        noise_cov=noise_cov,
        scatter=0.005,
        rng=number,
    )
    averages = [each.data for each in truth.values()]
    mne.write_evokeds(folder / f"sub-{number:02}-ave.fif", averages)
    truth["faces"].noise_cov.save(folder / f"sub-{number:02}-cov.fif")

# %%
# Name each subject's recording and noise covariance. These subjects share one forward.
# Without one, each gets the template head.
recordings = {path.name[:6]: path for path in sorted(folder.glob("sub-*-ave.fif"))}
covariances = {name: folder / f"{name}-cov.fif" for name in recordings}
study = mne_peb.prepare_study(recordings, folder / "head-fwd.fif", covariances)
scratch.cleanup()

# %%
# The test is of the difference wave, corrected over all places and times. Only rows with p
# below 0.05 are findings.
test = study.test(["faces", "cars"])
test.clusters[["p", "n_vertices"]].head(3).round(3)

# %%
# A cluster says that there is a difference. Its sources say where.
sources = study.difference_sources(["faces", "cars"])
sources[["mni_x", "mni_y", "mni_z", "region", "time", "probability", "radius"]].round(3)

# %%
# The figure
# ----------
# The black line is the significant cluster. Its size says little about the source's.
(maps,) = test.maps.values()
_ = viz.plot_clusters(maps)

# %%
# The sentence
# ------------
# ``study.report("group.html", test)`` has the tables, the figures and a methods paragraph.
best, source = test.clusters.iloc[0], sources.iloc[0]
print(
    f"In {len(test.subjects)} subjects, the responses to faces and cars differed (cluster "
    f"permutation test,\np = {best.p:.3f}, corrected). The difference had a source "
    f"near {source.region}\n(posterior probability {source.probability:.2f}, 95% credible "
    f"radius {source.radius * 1e3:.0f} mm)."
)
