"""
KalmanEM against minimum norm
=============================

Minimum norm treats every sample alone, and gives every source the same variance. The
Kalman smoother uses the samples before and after, and learns a variance for each source.
For your own data, replace ``evoked``, ``forward`` and ``noise_cov``.
"""

# %%
# Two patches, simulated off the mesh at 0 dB.
import matplotlib.pyplot as plt
import mne
import numpy as np

import mne_peb
from mne_peb import viz

mne.set_log_level("warning")
head = mne_peb.datasets.load_template("neuromag")
off_mesh = head.make_forward(head.off_mesh())
spots = [(-0.05, 0.02, 0.08), (0.03, -0.04, 0.07)]
centres = [np.linalg.norm(off_mesh["source_rr"] - s, axis=1).argmin() for s in spots]
truth = mne_peb.simulation.simulate_patches(head.info, off_mesh, centres, rng=0)
evoked, noise_cov, forward = truth.data, truth.noise_cov, head.make_forward()

kalman = mne_peb.KalmanEM(forward, noise_cov).fit(evoked)
static = mne_peb.PEBInverse(forward, noise_cov, prior="iid").fit(evoked)
estimates = {"Minimum norm": static.apply(evoked), "KalmanEM": kalman.apply(evoked)}
for name, stc in estimates.items():
    viz.plot_glass_brain(stc, forward, truth=truth.positions, title=name)

# %%
# Minimum norm spreads each current over many sources. Here is the strongest source
# near the first patch, beside that patch's whole current.
near = np.linalg.norm(forward["source_rr"] - truth.positions[0], axis=1) < 0.015
figure, ax = plt.subplots(figsize=(8, 2.8), layout="constrained")
ax.plot(evoked.times, truth.currents[0] * 1e9, "k", label="The whole patch")
for name, stc in estimates.items():
    course = stc.data[near][stc.data[near].std(axis=1).argmax()]
    ax.plot(stc.times, course * np.sign(course @ truth.currents[0]) * 1e9, label=name)
ax.set(xlim=(0, 0.4), ylim=(-22, 30), xlabel="Time (s)", ylabel="Current (nAm)")
_ = ax.legend(ncols=3)

# %%
print(kalman)
_ = kalman.plot_convergence()
