"""HMMSegmenter on Martínez-Vargas's simulation, and on the real EEG recording."""

import itertools
import warnings

import mne
import numpy as np

from mne_peb import HMMSegmenter, StateSequence
from mne_peb.datasets import load_eeg
from mne_peb.simulation import simulate_martinez_vargas

from .common import data, seeds, show, stored, template_forward


def between(states, raw):
    return states.divergence(raw)[np.triu_indices(states.n_states, 1)]


@stored
def recovery(artefact, seed):
    head, forward = template_forward(off_mesh=True)
    truth = simulate_martinez_vargas(head.info, forward, rng=seed)
    raw = truth.data
    if artefact:
        raw[:, 4000:4400] = raw.get_data(start=4000, stop=4400) * 1e6
        raw.set_annotations(mne.Annotations(20, 2, "BAD_jump"))
    segmenter = HMMSegmenter("elbow", rng=seed).fit(raw)
    states, windows = segmenter.predict(raw), StateSequence.from_windows(raw, 5)
    restarts = segmenter.restart_free_energies_
    return {
        "artefact": artefact,
        "seed": seed,
        "elbow": segmenter.n_states_,
        "least r": states.match(truth.states)["correlation"].min(),
        "least KL ratio": between(states, raw).min() / between(windows, raw).max(),
        "good restarts": int(np.sum(restarts > restarts.max() - 50)),
    }


def real_eeg():
    raw = load_eeg().filter(2, 30)
    fits = [HMMSegmenter(4, rng=seed).fit(raw).predict(raw) for seed in range(5)]
    show("Real EEG, 2 to 30 Hz, four states", fits[0].to_data_frame())
    pairs = [a.match(b)["correlation"] for a, b in itertools.combinations(fits, 2)]
    show(
        "Agreement of five seeds",
        [{"median r": np.median(pairs), "least r": np.min(pairs)}],
    )
    seen, unseen = raw.copy().crop(0, 160), raw.copy().crop(160)
    scores = {k: HMMSegmenter(k, rng=0).fit(seen).score(unseen) for k in (1, 2, 4, 8)}
    rows = [
        {"states": k, "nats a sample over one": s - scores[1]}
        for k, s in scores.items()
    ]
    show("The last 78 s, held out", rows)


def group_states():
    """Fit four states to three people's EEG: a minute with open eyes, then with closed."""
    raws = []
    for subject in 1, 2, 3:
        paths = [data(f"eegbci/S00{subject}R0{run}.edf") for run in (1, 2)]
        runs = [mne.io.read_raw(path, preload=True).filter(2, 30) for path in paths]
        raws.append(mne.concatenate_raws(runs))
    rows = []
    for align in False, True:
        with warnings.catch_warnings(action="ignore"):
            found = HMMSegmenter(4, align=align, rng=0).fit(raws).predict(raws)
        halves = [np.array_split(states.labels, 2) for states in found]
        shares = np.array(
            [[np.mean(x[:, None] == np.arange(4), 0) for x in h] for h in halves]
        )
        rises = shares[:, 1] - shares[:, 0]
        rows.append(
            {
                "align": align,
                "largest share, by subject": shares.mean(axis=1).max(axis=1).round(2),
                "one state's rise with closed eyes": rises[
                    :, rises.mean(0).argmax()
                ].round(2),
            }
        )
    show("States of a group", rows)


def main():
    group_states()
    rows = [
        recovery(artefact, seed) for artefact in (False, True) for seed in seeds(10)
    ]
    show("Five states, 75 s, 0 dB, off the template's mesh", rows)
    real_eeg()


if __name__ == "__main__":
    main()
