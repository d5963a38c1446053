"""
The HMM beamformer against the stationary one
=============================================

When does switching help? A weak source in the left motor cortex competes with ten strong
ones that take turns (Woolrich et al. 2013). A stationary beamformer must suppress all ten
at once. One that switches needs to suppress only one at a time. We simulate this in the
paper's white noise, and then in a real empty room's. For your own data, replace ``raw`` and
``forward``.
"""

# %%
import matplotlib.pyplot as plt
import mne
import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.signal import hilbert

import mne_peb
from mne_peb import viz

mne.set_log_level("warning")
head = mne_peb.datasets.load_template("neuromag", sfreq=150)
true_forward = head.make_forward(head.off_mesh())
truth = mne_peb.simulation.simulate_woolrich(
    head.info, true_forward, duration=400, rng=0
)
states = mne_peb.HMMSegmenter(10, n_init=4, rng=0).fit(truth.data).predict(truth.data)
raw = truth.data.filter(13, 30)
_ = states.plot(duration=60)

# %%
# We beamform on the mesh, and correlate each source's beta power with the truth. A good map
# is dark only inside the green circle, and a good envelope follows the black line.
forward = head.make_forward()
beta = mne.filter.filter_data(truth.currents[0], 150, 13, 30)
envelope = uniform_filter1d(np.abs(hilbert(beta)), 15)[::15]
figure, ax = plt.subplots(figsize=(8, 2.8), layout="constrained")
for name, own in ("Stationary", None), ("HMM", states):
    beamformer = mne_peb.HMMBeamformer(
        forward, truth.noise_cov, orientation="max-power"
    )
    beamformer.fit(raw, own)
    power = beamformer.apply(raw, own, output="z_power", sfreq=10)
    r = np.array([np.corrcoef(course, envelope)[0, 1] for course in power.data])
    stc = mne.SourceEstimate(r[:, None], power.vertices, 0, 1)
    title = f"{name}: r = {r.max():.2f} at the peak"
    viz.plot_glass_brain(
        stc, forward, truth=truth.positions[:1], unit="|r|", title=title
    )
    best = power.data[r.argmax()]
    ax.plot(power.times, best / best.mean(), label=name)
ax.plot(power.times, envelope / envelope.mean(), "k", label="Truth")
ax.set(
    xlim=(10, 16), ylim=(0, 2.8), xlabel="Time (s)", ylabel="Beta envelope / its mean"
)
_ = ax.legend(ncols=3)

# %%
# Each state's own power map shows the confound that it stands for.
_ = viz.plot_glass_brain(
    beamformer.state_power_, forward, column=0, unit="Power over noise", title="State 0"
)

# %%
# In real noise
# -------------
# The same sources, in as much noise from a real empty room. Here switching gains nothing,
# even with the true states. So compare with the stationary beamformer on your own data,
# and do not take the gain for granted.
room = mne_peb.datasets.load_sample().empty_room_cov
in_room = mne_peb.simulation.simulate_woolrich(
    head.info, true_forward, duration=400, noise_cov=room, rng=0
)
raw = in_room.data.filter(13, 30)
for name, own in ("Stationary", None), ("True states", in_room.states):
    beamformer = mne_peb.HMMBeamformer(forward, room, orientation="max-power")
    power = beamformer.fit(raw, own).apply(raw, own, output="z_power", sfreq=10)
    r = [np.corrcoef(course, envelope)[0, 1] for course in power.data]
    print(f"{name}: r = {max(r):.2f} at the peak")

# %%
# ``beamformer.seed_regression`` and ``beamformer.glm`` turn the same power into t maps,
# or with ``output="p"`` into p maps that are corrected over the sources.
