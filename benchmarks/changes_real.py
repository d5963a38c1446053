"""Differences, induced power and steady responses in real EEG, with and without an effect.

All recordings with an effect were seen in development; the shuffles below seed 100 too.
"""

import functools
from dataclasses import replace

import mne
import numpy as np
from scipy.spatial.distance import cdist

from mne_peb import (
    apply_montage,
    datasets,
    localize,
    make_epochs,
    prepare_study,
    read_recording,
)

from ._changes import SUBJECTS, fists, real, sham_epochs
from ._responses import quietly
from .changes import FIRST_SEED, beamformer_maps
from .common import data, mapped, seeds, show, stored, timed, yardstick

MNI = ["mni_x", "mni_y", "mni_z"]
N_TRIES = 50
REST = [f"eegbci/S00{subject}R0{run}.edf" for subject in (1, 2, 3) for run in (1, 2)]
HANDS = dict(measure="induced", band=(8, 28), tmin=0.5, tmax=3.5)
HARMONICS = [1.2, 2.4, 3.6, 4.8, 7.2, 8.4]


def away(rows, zone):
    """Give the mm from the nearest row to a zone, or NaN without a row."""
    return cdist(rows[MNI].to_numpy(float), zone).min() if len(rows) else np.nan


@stored
def hands(subject, window):
    raw, sides = real.fists(subject), ("right", "left")
    options = dict(HANDS, difference=sides, window=window)
    result = quietly(localize, raw, **options)
    seconds, _ = timed(lambda: quietly(localize, raw, **options))
    peaks = result.peaks
    row = dict(
        subject=subject,
        window=window,
        rows=len(peaks),
        fall=away(peaks[peaks["change"] < 0], real.LEFT_HAND),
        rise=away(peaks[peaks["change"] > 0], real.RIGHT_HAND),
        cost=seconds / yardstick(3),
    )
    if window is None:
        epochs = quietly(make_epochs, raw, sides, tmin=-1, tmax=4)
        spans = [(name, 0.5, 3.5) for name in sides]
        maps = quietly(beamformer_maps, epochs, result.forward, HANDS["band"], spans)
        mni = result.atlas.to_mni(result.forward["source_rr"])
        for name, values in maps.items():
            row[f"{name} fall"] = np.linalg.norm(mni[values.argmin()] - real.LEFT_HAND)
            row[f"{name} rise"] = np.linalg.norm(mni[values.argmax()] - real.RIGHT_HAND)
    return row


def tagged():
    epochs = mne.read_epochs(data("derived/ssvep-epo.fif"))
    for frequencies in [12], HARMONICS:
        peaks = quietly(localize, epochs, frequencies=frequencies).peaks
        for name in epochs.event_id:
            own = peaks[peaks["condition"] == name]
            first = own[:1]
            yield dict(
                frequencies=frequencies,
                condition=name,
                rows=len(own),
                first=" ".join(first["region"]),
                away=away(first, real.VISUAL),
            )


@stored
def n170(numbers):
    """Give the first source of faces minus cars, in a grand average and in a study."""
    names = ["Faces", "Cars"]
    subjects = {
        str(number): mne.read_evokeds(
            data(f"derived/n170/sub-{number:02d}-ave.fif"), names
        )
        for number in range(*numbers)
    }
    means = [
        mne.grand_average(list(each)) for each in zip(*subjects.values(), strict=True)
    ]
    for mean, name in zip(means, names, strict=True):
        mean.comment = name
    study = quietly(prepare_study, subjects)
    row = dict(subjects=str(range(*numbers)))
    for tmin, tmax in (0, 0.3), (0.11, 0.15):
        span = dict(tmin=tmin, tmax=tmax)
        peaks = quietly(localize, means, difference=names, **span).peaks
        first = peaks[peaks["condition"] == "Faces - Cars"][:1]
        row[f"average from {tmin}"] = away(first, real.VISUAL)
        first = quietly(study.difference_sources, names, **span)[:1]
        row[f"study from {tmin}"] = away(first, real.VISUAL)
    return row


@functools.cache
def rest(index):
    raw = apply_montage(read_recording(data(REST[index])), "standard_1005")
    return raw.load_data().filter(1, None)


@functools.cache
def trials_of(name):
    """Give the trials of a subject's fists, of their cues, or of EEGLAB's targets."""
    if name == "square":
        return make_epochs(datasets.load_eeg().filter(1, 30), name)
    kind, subject = name
    if kind == "fists":
        return make_epochs(fists(subject), ["left", "right"], tmin=-1, tmax=3.5)
    return make_epochs(fists(subject).copy().filter(None, 30), ["left", "right"])


def shuffled(epochs, rng, share=0.5):
    epochs = epochs.copy()
    epochs.events[:, 2] = 1 + (rng.permutation(len(epochs)) >= share * len(epochs))
    epochs.event_id = dict(A=1, B=2)
    return epochs


def _null_case(kind, seed):
    rng, sides = np.random.default_rng([seed, 5]), dict(difference=("A", "B"))
    band = [(8, 13), (8, 28), (15, 30), (4, 8)][seed // 6 % 4]
    share = [0.5, 0.25][seed // 4 % 2]
    if kind == "difference, shuffled":
        name = ["square", *(("cue", each) for each in SUBJECTS)][seed % 4]
        return shuffled(trials_of(name), rng, share), dict(sides, tmin=0)
    if kind == "induced, shuffled":
        epochs = trials_of(("fists", SUBJECTS[seed % 3]))
        return shuffled(epochs, rng, share), {**HANDS, **sides, "band": band}
    raw = rest(seed % len(REST))
    if kind == "difference, rest":
        return sham_epochs(raw, rng, span=(-0.2, 0.4)), dict(sides, tmin=0)
    span = (-0.2 if seed % 4 < 2 else -0.5, 1) if kind == "induced, rest" else (0, 2)
    epochs = sham_epochs(raw, rng, span=span)
    epochs.events[:, 2], epochs.event_id = 1, dict(A=1)
    if kind == "induced, rest":
        return epochs, dict(measure="induced", band=band)
    frequencies = rng.uniform(5, 15) * np.arange(1, seed % 3 + 2)
    return (raw if seed // 6 % 2 else epochs), dict(frequencies=frequencies)


@stored
def has_a_row(seed, kind):
    inst, options = quietly(_null_case, kind, seed)
    peaks = quietly(localize, inst, **options).peaks
    return bool(
        np.any(peaks["condition"] == "A - B") if "difference" in options else len(peaks)
    )


@functools.cache
def face_study():
    files = {str(n): data(f"derived/n170/sub-{n:02d}-ave.fif") for n in range(1, 21)}
    return quietly(prepare_study, files, conditions=["Faces", "Cars"])


@stored
def swapped_has_a_row(seed, count):
    """Swap faces and cars in a random half of some subjects."""
    rng, study = np.random.default_rng([seed, 6]), face_study()
    subjects = {}
    for rank, name in enumerate(rng.permutation(list(study.subjects))[:count]):
        own = study.subjects[name]
        subjects[name] = replace(own, waves=own.waves[:: 1 if rank % 2 else -1])
    study = replace(study, subjects=subjects)
    return len(quietly(study.difference_sources, ("Faces", "Cars"), tmax=0.3)) > 0


def nulls(count=N_TRIES):
    for kind in (
        "difference, shuffled",
        "difference, rest",
        "induced, shuffled",
        "induced, rest",
        "steady, rest",
    ):
        found = mapped(has_a_row, [FIRST_SEED + seed for seed in seeds(count)], kind)
        yield dict(kind=kind, tries=len(found), with_a_row=sum(found))
    for size in 10, 20:
        found = mapped(swapped_has_a_row, [FIRST_SEED + s for s in seeds(count)], size)
        yield dict(
            kind=f"{size} subjects, swapped", tries=len(found), with_a_row=sum(found)
        )


def main():
    windows = None, (0, 4), (-2, 4)
    show(
        "Right minus left", [row for w in windows for row in mapped(hands, SUBJECTS, w)]
    )
    show("Tagged frequencies", list(tagged()))
    show("Faces minus cars", mapped(n170, [(1, 21), (1, 21, 2), (2, 21, 2)]))
    show("Tries without an effect", list(nulls()))


if __name__ == "__main__":
    main()
