"""
How many millimetres can a prior resolve?
=========================================

Distort the cortex, and find the least distortion that worsens the fit (Little et al.
2018). This small study has five simulated subjects who share the template's head. With
real subjects, build each one's library from their FreeSurfer folder, and call
``fit(raw)`` on their resting recording.
"""

# %%
import tempfile

import mne

import mne_peb
from mne_peb import viz

mne.set_log_level("warning")
head = mne_peb.datasets.load_template("neuromag")
room = mne_peb.datasets.load_sample().empty_room_cov
with tempfile.TemporaryDirectory() as subjects_dir:
    subject = mne_peb.datasets.write_template_subject(subjects_dir)
    library = mne_peb.MeshLibrary(
        subject, subjects_dir, spacing="ico4", orders=[1, 4, 8, 14, 25]
    )
_ = viz.plot_meshes(library, [1, 4, 14, "true"])

# %%
# The sources are off every mesh, and the noise is a real empty room's. To be quick, we use
# fewer states, folds and modes than the paper's recipe, which the defaults follow. Each
# curve is one subject's loss against the true cortex, which should shrink as the mesh gains
# detail.
forward = head.make_forward(head.off_mesh())
settings = dict(priors=["iid", "ebb"], n_states=2, n_folds=3, n_spatial_modes=80)
groups = {}
for name, control in {"as recorded": {}, "shuffled": dict(shuffle=True)}.items():
    benchmarks = []
    for seed in range(5):
        truth = mne_peb.simulation.simulate_rest(
            head.info, forward, 20, n_states=2, duration=20, noise_cov=room, rng=seed
        )
        benchmark = mne_peb.AnatomyBenchmark(
            library, head.trans, head.bem, room, rng=seed, **settings, **control
        )
        benchmarks.append(benchmark.fit(truth.data, truth.states))
    groups[name] = mne_peb.AnatomyGroup(benchmarks)
group = groups["as recorded"]
_ = viz.plot_anatomy_group(group, "ebb")

# %%
# The highest order up to which all are significantly worse than the truth gives the
# resolution.
viz.plot_anatomy_resolution(group)
group.resolution().round(2)

# %%
# With shuffled channels, the data no longer come from this cortex.
_ = viz.plot_anatomy_conditions(groups, "ebb")
