"""
Rank priors on a real evoked response
=====================================

Invert a visual response with several priors, let the evidence choose among them, and
compare the result with dSPM. The response has only six trials.
"""

# %%
# The head is MNE's "sample" subject, with the canonical cortex warped into it.
import mne

import mne_peb
from mne_peb import viz

mne.set_log_level("warning")
sample = mne_peb.datasets.load_sample()
evoked = sample.evokeds["Left visual"].crop(0, 0.3)
forward, noise_cov = sample.head.make_forward(), sample.baseline_cov

# %%
# Every fit sees the same data, so their free energies compare. Three nats are odds of
# 20 to 1.
priors = ["iid", "loreta", "ebb", "gs", "msp"]
fits = {p: mne_peb.PEBInverse(forward, noise_cov, prior=p).fit(evoked) for p in priors}
table = mne_peb.compare_models(fits)
viz.plot_evidence(table)
table.round(2)

# %%
# A stimulus on the left drives the right occipital lobe. Here are the default prior,
# the prior with the most evidence, and dSPM, from 70 to 130 ms.
for prior in dict.fromkeys(["ebb", table["free_energy"].idxmax()]):
    stc = fits[prior].apply(evoked).crop(0.07, 0.13)
    viz.plot_glass_brain(stc, forward, title=prior)

operator = mne.minimum_norm.make_inverse_operator(evoked.info, forward, noise_cov)
dspm = mne.minimum_norm.apply_inverse(evoked, operator).crop(0.07, 0.13)
_ = viz.plot_glass_brain(dspm, forward, unit="dSPM", title="dSPM")

# %%
# The estimates are currents, and come with a posterior standard deviation.
ebb = fits["ebb"]
_ = viz.plot_time_courses(ebb.apply(evoked), std=ebb.source_std_)

# %%
# With the whole sample data set, or your own files
# -------------------------------------------------
# Replace the first cell's three objects. The estimates then also work with
# ``stc.plot``, given the subject's FreeSurfer folder.
#
# .. code-block:: python
#
#     folder = mne.datasets.sample.data_path() / "MEG" / "sample"
#     evoked = mne.read_evokeds(
#         folder / "sample_audvis-ave.fif", "Left visual", baseline=(None, 0)
#     )
#     forward = mne.read_forward_solution(folder / "sample_audvis-meg-oct-6-fwd.fif")
#     noise_cov = mne.read_cov(folder / "sample_audvis-cov.fif")
