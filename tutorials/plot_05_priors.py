"""
Priors, beside dSPM
===================

Fit one prior with :class:`~mne_peb.PEBInverse`, compare it with dSPM, and rank four priors
by their evidence. The real visual response has only six trials.
"""

# %%
# The head is MNE's "sample" subject, with the canonical cortex warped into it.
import mne

import mne_peb
from mne_peb import viz

mne.set_log_level("warning")
sample = mne_peb.datasets.load_sample()
evoked = sample.evokeds["Right visual"].crop(0, 0.15)
forward = sample.head.make_forward()
noise_cov = sample.baseline_cov

# %%
# ``prior="auto"`` samples dipoles and patches, and maps whatever else exceeds the noise.
auto = mne_peb.PEBInverse(forward, noise_cov, prior="auto", rng=0).fit(evoked)
print(f"{auto.widespread_share_:.0%} of the fitted field is widespread.")

# %%
# Each source has a place in head coordinates, a posterior probability, a 95% credible
# radius, an area and a time. All units are SI.
auto.peaks(evoked)

# %%
# A stimulus on the right drives the left occipital lobe. Here is the estimate from 70 to
# 130 ms, and then dSPM's. Each dot is a point of the cortex, seen through the head, and
# darker is stronger.
stc = auto.apply(evoked)
viz.plot_glass_brain(stc.copy().crop(0.07, 0.13), forward, title="auto")

operator = mne.minimum_norm.make_inverse_operator(evoked.info, forward, noise_cov)
dspm = mne.minimum_norm.apply_inverse(evoked, operator).crop(0.07, 0.13)
_ = viz.plot_glass_brain(dspm, forward, unit="dSPM", title="dSPM")

# %%
# The estimates are currents. Neighbouring vertices share a source, so the band around the
# strongest one includes the uncertainty about which of them holds it.
_ = viz.plot_time_courses(stc, n_sources=3, std=auto.source_std(evoked))

# %%
# Any priors can be ranked. Ask for their predictive evidence: the free energy would favour
# those that are built from the data. The longest bar wins.
settings = dict(noise_model="brain", predictive=True, rng=0)
fits = {
    prior: mne_peb.PEBInverse(forward, noise_cov, prior=prior, **settings).fit(evoked)
    for prior in ["iid", "ebb", "sbl", "focal"]
}
_ = viz.plot_evidence(mne_peb.compare_models(fits))

# %%
# With the whole sample data set, or your own files
# -------------------------------------------------
# Replace the first cell's three objects. The estimates then also work with
# ``stc.plot``, given the subject's FreeSurfer folder.
#
# .. code-block:: python
#     :caption: This downloads the whole data set.
#
#     folder = mne.datasets.sample.data_path() / "MEG" / "sample"
#     evoked = mne.read_evokeds(
#         folder / "sample_audvis-ave.fif", "Right visual", baseline=(None, 0)
#     )
#     forward = mne.read_forward_solution(folder / "sample_audvis-meg-oct-6-fwd.fif")
#     noise_cov = mne.read_cov(folder / "sample_audvis-cov.fif")
