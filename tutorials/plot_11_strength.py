"""
A group's test of strength
==========================

Is the response stronger in one condition than in the other, and where? Eight simulated
subjects have the same three sources, each on other folds of the cortex. The one in the
left motor cortex is 40% stronger in "attend". That condition also has four times the
trials, which must not pass for a difference.
"""

# %%
# For your own study, read each subject's averages, noise covariance and forward, and make
# the morph from their FreeSurfer folder: ``FsaverageMorph(forward["src"], surf)``.
import mne
import numpy as np

import mne_peb
from mne_peb import viz

mne.set_log_level("warning")
head = mne_peb.datasets.load_template("neuromag", sfreq=150)
noise_cov = mne_peb.datasets.load_sample().baseline_cov  # a real one
forward = head.make_forward()
morph = mne_peb.FsaverageMorph(forward["src"])
places = [(-40, -20, 52), (52, -22, 8), (12, -92, 4)]  # MNI, mm
amplitudes = dict(attend=[35e-9, 25e-9, 25e-9], ignore=[25e-9, 25e-9, 25e-9])
trials = dict(attend=200, ignore=50)
subjects = []
for seed in range(8):
    truth = mne_peb.simulation.simulate_conditions(
        head,
        places,
        amplitudes,
        noise_cov=noise_cov,
        n_trials=trials,
        rng=seed,
    )
    subjects.append(([each.data for each in truth.values()], truth["attend"].noise_cov))

# %%
# Fit each subject's conditions together, so that they share one prior. From those fits
# the group learns where its sources are. The map shows all three, within the circles.
alone = [mne_peb.PEBInverse(forward, cov).fit(evokeds) for evokeds, cov in subjects]
group = mne_peb.GroupPrior().fit(alone, [morph] * 8)
fsaverage = mne_peb.datasets.load_template().src
_ = viz.plot_glass_brain(
    group.source_variance_,
    fsaverage,
    truth=np.array(places) / 1e3,
    unit="Variance / mean",
)

# %%
# Fit again with the group's weights, and map the difference in strength. Unlike a signed
# current, it does not cancel between subjects whose sources face opposite ways.
maps = []
for evokeds, cov in subjects:
    inverse = mne_peb.PEBInverse(forward, cov, source_weights=group.weights_for(morph))
    stc = inverse.fit(evokeds).strength_contrast(evokeds, dict(attend=1, ignore=-1))
    maps.append(morph.apply(stc))

# %%
# The test is corrected over all places and times. Only rows with p below 0.05 are
# findings, and with eight subjects p cannot go below 1/128.
result = mne_peb.cluster_test(maps, rng=0)
result.clusters.head(3)[
    ["p", "mni_x", "mni_y", "mni_z", "region", "tmin", "tmax"]
].round(3)

# %%
# Red is where "attend" is stronger, and the black line is the significant cluster. Colour
# outside it is no finding. The cluster's size says little about the source's.
_ = viz.plot_clusters(result)

# %%
# ``mne-peb bids ROOT --out DIR --contrast attend ignore --group-prior`` does the same for
# a BIDS study. :doc:`../study` has the tests between groups, of power and of states.
