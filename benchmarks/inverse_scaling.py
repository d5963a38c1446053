"""How a fit's time and memory grow with the sources and with the duration."""

import functools
import tracemalloc

import mne
import numpy as np

from mne_peb import PEBInverse, localize
from mne_peb._inverse.priors import PRIORS
from mne_peb.datasets import load_template
from mne_peb.simulation import simulate_trials

from .common import in_new_process, individual_sources, show, timed


@functools.cache
def forward_of(spacing):
    """Give a forward on the individual cortex. A sphere model keeps this quick."""
    head = load_template("neuromag", "ico3")
    src = individual_sources(spacing)
    centre = np.concatenate([space["rr"] for space in src]).mean(axis=0)
    shift = mne.transforms.translation(*(centre - (0, 0.01, 0.05)))
    trans = mne.Transform("head", "mri", shift)
    sphere = mne.make_sphere_model((0, 0.01, 0.04), None)
    forward = mne.make_forward_solution(head.info, trans, src, sphere)
    return head.info, forward


def recording(spacing, n_times, cls, fixed=True):
    info, forward = forward_of(spacing)
    rng = np.random.default_rng(0)
    if fixed:
        forward = mne.convert_forward_solution(forward, force_fixed=True)
    gain = forward["sol"]["data"]
    signal = gain[:, rng.choice(gain.shape[1], 5)] @ rng.normal(0, 1e-8, (5, n_times))
    noise = np.sqrt(mne.make_ad_hoc_cov(info).data)[:, None]
    return forward, cls(signal + noise * rng.standard_normal(signal.shape), info)


def cost(prior, *problem):
    forward, inst = recording(*problem, not PRIORS[prior].finds_orientations)
    inverse = PEBInverse(forward, prior=prior, rng=0)
    seconds, _ = timed(lambda: inverse.fit(inst), 3)
    tracemalloc.start()
    inverse.fit(inst)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return np.array([forward["nsource"] * len(inst.times), seconds, peak])


def cost_of_trials(n_trials):
    head = load_template("neuromag", "ico3")
    forward = head.make_forward()
    epochs = simulate_trials(head, [1e-4], n_trials=n_trials, rng=0).data
    seconds, _ = timed(lambda: localize(epochs, forward, tmin=0))
    tracemalloc.start()
    localize(epochs, forward, tmin=0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return np.array([n_trials, seconds, peak])


def whole_ebb():
    forward, evoked = recording(33_000, 200, mne.EvokedArray)
    PEBInverse(forward).fit(evoked).apply(evoked)
    return forward["nsource"]


def main():
    evoked, raw = mne.EvokedArray, mne.io.RawArray
    pairs = {
        "sources": [("oct5", 200, evoked), ("ico5", 200, evoked)],
        "evoked duration": [("oct5", 2000, evoked), ("oct5", 20_000, evoked)],
        "raw duration": [("oct5", 12_000, raw), ("oct5", 120_000, raw)],
    }
    rows = []
    for grown, (small, large) in pairs.items():
        for prior in (
            ["iid", "loreta", "ebb", "msp", "sbl", "focal", "auto"]
            if grown == "sources"
            else ["ebb"]
        ):
            size, seconds, memory = cost(prior, *large) / cost(prior, *small)
            rows.append(
                dict(grown=grown, prior=prior, size=size, time=seconds, memory=memory)
            )
    size, seconds, memory = cost_of_trials(800) / cost_of_trials(80)
    rows.append(
        dict(grown="trials", prior="auto", size=size, time=seconds, memory=memory)
    )
    show("Growth factors", rows)
    n_sources, peak = in_new_process(whole_ebb)
    show("EBB, with its forward", [{"sources": n_sources, "peak GB": peak}])


if __name__ == "__main__":
    main()
