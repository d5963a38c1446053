"""
A doubtful head position
========================

Is the coregistration right, and can the data correct it? The search needs the subject's
own cortex, and no recording with one is small enough to download here. So the files are
simulated, and the truth is known; :doc:`../validation` has a real recording.
"""

# %%
# The activity comes from points that are not on the mesh, in a real empty room's noise. The
# coregistration is spoiled by 10 mm and 5 degrees. For your own data, skip this cell.
import tempfile
from pathlib import Path

import mne
import numpy as np

import mne_peb
from mne_peb import viz

mne.set_log_level("warning")
scratch = tempfile.TemporaryDirectory()
folder = Path(scratch.name)
sample = mne_peb.datasets.load_sample()
head = sample.head
forward = head.make_forward(head.off_mesh(2000))
truth = mne_peb.simulation.simulate_rest(
    head.info, forward, 1000, duration=25, noise_cov=sample.empty_room_cov, rng=0
)
error = mne.transforms.translation(0.008, 0, 0.006) @ mne.transforms.rotation(z=0.087)
wrong = mne.Transform("head", "mri", head.trans["trans"] @ error)
truth.data.save(folder / "rest_raw.fif")
truth.noise_cov.save(folder / "empty_room-cov.fif")
mne.write_trans(folder / "sub-trans.fif", wrong)
head.src.save(folder / "sub-src.fif")
mne.write_bem_solution(folder / "sub-bem-sol.fif", head.bem)

# %%
# The search takes the files that a forward is made from, an empty room's covariance, and
# ongoing activity.
search = mne_peb.CoregSearch(
    folder / "sub-trans.fif",
    folder / "sub-src.fif",
    folder / "sub-bem-sol.fif",
    mne.read_cov(folder / "empty_room-cov.fif"),
    rng=0,
).fit(mne.io.read_raw(folder / "rest_raw.fif"))
print(search)
if search.reliable_:
    mne.write_trans(folder / "corrected-trans.fif", search.trans_)
scratch.cleanup()

# %%
# Only a simulation can say how near that is to the truth.
points = np.concatenate([space["rr"][space["vertno"]] for space in head.src])
true, given, found = (
    mne.transforms.apply_trans(np.linalg.inv(trans["trans"]), points)
    for trans in (head.trans, wrong, search.trans_)
)
for name, places in dict(before=given, after=found).items():
    print(f"Error {name}: {np.linalg.norm(places - true, axis=1).mean() * 1e3:.1f} mm")

# %%
# The figures
# -----------
# The first shows the cortex before and after. The second has the evidence along each axis:
# a sharp peak is a well-determined one.
viz.plot_head_move(search)
_ = viz.plot_pose_profiles(search)

# %%
# The sentence
# ------------
print(
    "The head's position was refined from the MEG data (López et al., 2012). This moved\n"
    f"the sources by {search.displacement_ * 1e3:.1f} mm, with a 95% credible radius of "
    f"{search.credible_radius() * 1e3:.1f} mm."
)
