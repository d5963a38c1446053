"""
Find the head from the MEG data alone
=====================================

Is the coregistration right, and can the data mend it? We ask first in a simulation, where
the truth is known, and then of real ongoing activity.
"""

# %%
# We simulate rest from points that are not on the mesh, in a real empty room's noise, and
# spoil the coregistration by 10 mm and 5 degrees. The first figure shows the cortex before
# and after the search. The second has the evidence along each axis: a sharp peak is a
# well-determined one.
import mne
import numpy as np

import mne_peb
from mne_peb import viz

mne.set_log_level("warning")
sample = mne_peb.datasets.load_sample()
head = sample.head
forward = head.make_forward(head.off_mesh(2000))
truth = mne_peb.simulation.simulate_rest(
    head.info, forward, 1000, duration=25, noise_cov=sample.empty_room_cov, rng=0
)
error = mne.transforms.translation(0.008, 0, 0.006) @ mne.transforms.rotation(z=0.087)
wrong = mne.Transform("head", "mri", head.trans["trans"] @ error)

quick = dict(n_replicates=5, n_average=2, rng=0)  # the defaults are 8 and 10
search = mne_peb.CoregSearch(wrong, head.src, head.bem, truth.noise_cov, **quick)
search.fit(truth.data)


def apart(first, second, src):
    """Give the mean distance in mm between where two transforms put the sources."""
    points = np.concatenate([space["rr"][space["vertno"]] for space in src])
    moved = [
        mne.transforms.apply_trans(np.linalg.inv(trans["trans"]), points)
        for trans in (first, second)
    ]
    return np.linalg.norm(moved[0] - moved[1], axis=1).mean() * 1e3


print(search)
print(f"Error before: {apart(wrong, head.trans, head.src):.1f} mm")
print(f"Error after:  {apart(search.trans_, head.trans, head.src):.1f} mm")
viz.plot_head_move(search)
_ = viz.plot_pose_profiles(search)

# %%
# The error bar comes from replicates, each with half of the mesh, without a region of
# the sensors, and with errors in the gains and the conductor.
_ = viz.plot_pose_posterior(search)

# %%
# Real data
# ---------
# The pre-stimulus covariance of the sample recording is ongoing brain activity, and
# the empty room is its noise. We start from the digitised pose.
search = mne_peb.CoregSearch(
    head.trans, head.src, head.bem, sample.empty_room_cov, **quick
)
search.fit(sample.baseline_cov, info=head.info)
print(search)
_ = viz.plot_head_move(search)

# %%
# **This is the canonical cortex, and that has a cost.** The replicates disagree so much
# that the radius is about 10 mm, too wide to improve on a digitiser, and above 10 mm the
# search warns. Nor does the radius allow for all that is wrong with somebody else's
# folds. :doc:`../validation` has the same search on the subject's own cortex. For your
# own data, pass the subject's ``-trans.fif``, ``-src.fif`` and ``-bem-sol.fif``, and if
# ``search.reliable_`` is true, save ``search.trans_`` with :func:`mne.write_trans`.
