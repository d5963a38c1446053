"""Thirty spikes from two foci in real EEG, off the mesh and in another head.

The method was developed on seeds below 100.
"""

import mne
import numpy as np
from scipy.spatial.distance import cdist

from . import _changes as cases
from .changes import FIRST_SEED
from .common import mapped, seeds, show, stored, timed, yardstick

N_SEEDS = 6
N_SPIKES = 30
# The usual moment in A m, which gives about 100 µV.
MOMENT = 3e-7


def recording(seed):
    """Give a scene, its recording with spikes, and each spike's true place."""
    rng, scene = np.random.default_rng([seed, 8]), cases.scene("eeg", seed)
    foci = cases.choose(scene, rng) * 2
    while np.linalg.norm(np.subtract(*scene.places[foci])) < 0.05:
        foci[1:] = cases.choose(scene, rng)
    raw = cases.fists(cases.SUBJECTS[seed % 3]).copy().crop(0, 120)
    onsets = 2 + 3.8 * np.arange(N_SPIKES) + rng.uniform(0, 1, N_SPIKES)
    sources = np.array(foci)[rng.permutation(N_SPIKES) % 2]
    for onset, source in zip(onsets, sources, strict=True):
        spike = np.exp(-(((raw.times - onset) / 0.018) ** 2))
        wave = spike - 0.35 * np.exp(-(((raw.times - onset - 0.12) / 0.06) ** 2))
        raw._data += np.outer(
            scene.fields[:, source], MOMENT * rng.lognormal(0, 0.3) * wave
        )
    raw.set_annotations(mne.Annotations(onsets, 0, "spike"))
    return scene, raw, scene.places[sources]


@stored
def spikes(seed):
    scene, raw, places = recording(seed)
    seconds, result = timed(
        lambda: scene.fit(
            raw, conditions="spike", each_trial=True, tmin=-0.05, tmax=0.05
        )
    )
    rows = result.peaks.dropna(subset="trial")
    first = rows.drop_duplicates("trial")
    away = np.linalg.norm(
        first[["x", "y", "z"]] - places[first["trial"].to_numpy(int)], axis=1
    )
    clusters = result.clusters
    return dict(
        seed=seed,
        with_a_row=len(first),
        more_rows=len(rows) - len(first),
        clusters=clusters["n_trials"].tolist(),
        centres=(1e3 * cdist(clusters[["x", "y", "z"]], places).min(axis=1))
        .round()
        .tolist(),
        error=1e3 * np.median(away),
        covered=np.mean(away <= first["radius"]),
        radius=1e3 * first["radius"].median(),
        cost=seconds / N_SPIKES / yardstick(1),
    )


def main():
    show("Spikes", mapped(spikes, [FIRST_SEED + seed for seed in seeds(N_SEEDS)]))


if __name__ == "__main__":
    main()
