"""
KalmanEM against minimum norm
=============================

What does a model of the time courses gain? Minimum norm treats every sample alone, and
gives every source the same variance. The Kalman smoother uses the samples before and after,
and learns a variance for each source.
For your own data, replace ``evoked``, ``forward`` and ``noise_cov``.
"""

# %%
# Two patches are simulated off the mesh, in slow noise with a real covariance. The green
# circles are their true places. The smoother is sharp, but here it misses the deeper one.
import matplotlib.pyplot as plt
import mne
import numpy as np

import mne_peb
from mne_peb import viz

mne.set_log_level("warning")
sample = mne_peb.datasets.load_sample()
truth = mne_peb.simulation.simulate_lifelike(
    sample.head, "patches", noise_cov=sample.baseline_cov, rng=0
)
evoked, noise_cov, forward = truth.data, truth.noise_cov, sample.head.make_forward()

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
ax.set(xlabel="Time (s)", ylabel="Current (nAm)")
_ = ax.legend(loc="upper left")

# %%
# The curve should level off. If it still climbs, raise ``max_iter``.
print(kalman)
_ = kalman.plot_convergence()
