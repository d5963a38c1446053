"""The three schemes of Martínez-Vargas et al. on a grid of translations."""

import warnings

import numpy as np

from mne_peb import CoregSearch, HMMSegmenter, StateSequence
from mne_peb.simulation import simulate_martinez_vargas

from .common import seeds, show, stored, template_forward

STEP = 0.005


@stored
def grid_scheme(scheme, seed):
    head, forward = template_forward(off_mesh=True)
    truth = simulate_martinez_vargas(head.info, forward, rng=seed)
    raw, states = truth.data, None
    if scheme != "stationary":
        hmm = HMMSegmenter(5, rng=seed)
        states = (
            hmm.fit(raw).predict(raw)
            if scheme == "HMM"
            else StateSequence.from_windows(raw, 5)
        )
    grid = dict.fromkeys("xyz", np.arange(-2, 3) * STEP)
    settings = dict(
        method="grid",
        grid=grid,
        n_spatial_modes=60,
        n_replicates=3,
        n_average=1,
        rng=seed,
    )
    with warnings.catch_warnings(action="ignore"):
        search = CoregSearch(head.trans, head.src, head.bem, **settings).fit(
            raw, states
        )
    drops = [np.sort(search.grid_.log_marginal(axis))[-2] for axis in "xyz"]
    return np.abs(search.pose_).max() / STEP, -np.mean(drops)


def main():
    rows = []
    for scheme in "stationary", "windows", "HMM":
        steps, drops = np.array([grid_scheme(scheme, seed) for seed in seeds(3)]).T
        rows.append(
            {
                "scheme": scheme,
                "most steps off": steps.max(),
                "nats to the next node": np.median(drops),
            }
        )
    show("Off the mesh, ±10 mm in steps of 5", rows)


if __name__ == "__main__":
    main()
