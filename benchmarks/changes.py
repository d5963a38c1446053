"""Differences, induced power and steady responses in simulation, beside MNE's beamformers.

The methods were developed on seeds below 100, and those of studies on seeds below 200.
"""

import functools
import os

import mne
import numpy as np
import pandas as pd
from mne import beamformer
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from mne_peb import Atlas, prepare_study

from . import _changes as cases
from ._responses import quietly
from .common import mapped, seeds, show, stored, timed, yardstick

FIRST_SEED = int(os.environ.get("MNE_PEB_FIRST_SEED", 100))
N_SEEDS = 15
N_RIVAL_SEEDS = 4
N_SUBJECTS = 9
# A row further than this from any source, in metres, is a false one.
FOUND = 0.025


def scored(rows, places):
    """Match the rows one to one with the true places. Give each match, and the scores."""
    distances = cdist(rows[["x", "y", "z"]].to_numpy(float), places)
    own, true = linear_sum_assignment(distances)
    away = distances[own, true]
    is_found = away <= np.maximum(FOUND, rows["radius"].to_numpy(float)[own])
    # A source's first row is judged, however far off it is.
    scores = dict(
        found=is_found.sum() / len(places) if len(places) else np.nan,
        false=len(rows) - is_found.sum(),
        error=(1e3 * away).tolist(),
        covered=(away <= rows["radius"].to_numpy(float)[own]).tolist(),
    )
    return rows.iloc[own[is_found]], scores


def beamformer_maps(epochs, forward, band, sides):
    """Give the log ratios of LCMV's and DICS's power, for two (condition, tmin, tmax)."""
    epochs = epochs.copy().pick("grad" if "grad" in epochs else "eeg")
    if "eeg" in epochs:
        epochs.set_eeg_reference(projection=True).apply_proj()
    parts = [epochs[name].subtract_evoked() for name, *_ in sides]
    covariances, spectra = [], []
    for part, (_, tmin, tmax) in zip(parts, sides, strict=True):
        spectrum = mne.time_frequency.csd_fourier(part, *band, tmin=tmin, tmax=tmax)
        spectra.append(spectrum.mean())
        part.filter(*band, method="iir")
        covariances.append(mne.compute_covariance(part, tmin=tmin, tmax=tmax))
    both = spectra[0].copy()
    both._data = (spectra[0]._data + spectra[1]._data) / 2
    options = dict(reg=0.05, pick_ori="max-power", reduce_rank="grad" in epochs)
    lcmv = beamformer.make_lcmv(
        epochs.info, forward, covariances[0] + covariances[1], **options
    )
    dics = beamformer.make_dics(epochs.info, forward, both, **options)
    powers = dict(
        LCMV=[beamformer.apply_lcmv_cov(each, lcmv) for each in covariances],
        DICS=[beamformer.apply_dics_csd(each, dics)[0] for each in spectra],
    )
    return {name: np.log(a.data / b.data)[:, 0] for name, (a, b) in powers.items()}


@stored
def induced(seed, sensors, is_difference, is_bilateral):
    own, epochs, options, indices, change = cases.induced_case(
        sensors, seed, is_difference, is_bilateral
    )
    seconds, result = timed(lambda: own.fit(epochs, **options))
    rows, scores = scored(result.peaks, own.places[indices])
    holds = (rows["change_low"] <= change) & (change <= rows["change_high"])
    scores.update(
        interval=holds.tolist(),
        bias=((rows["change"] - change) * np.sign(change)).tolist(),
        width=(rows["change_high"] - rows["change_low"]).tolist(),
        cost=seconds / yardstick(1),
    )
    if seed % 100 < N_RIVAL_SEEDS and not is_bilateral and FIRST_SEED:
        start = float(epochs.times[0])
        sides = ("A", 0, -start), ("B", 0, -start) if is_difference else ("A", start, 0)
        maps = quietly(beamformer_maps, epochs, own.forward, options["band"], sides)
        for name, values in maps.items():
            peak = own.forward["source_rr"][np.argmax(values * np.sign(change))]
            scores[name] = [1e3 * np.linalg.norm(peak - own.places[indices[0]])]
    return scores


@stored
def difference(seed, sensors, kind):
    own, epochs, indices, size = cases.difference_case(sensors, seed, kind)
    seconds, result = timed(lambda: own.fit(epochs, difference=("A", "B"), tmin=0))
    rows = result.peaks[result.peaks["condition"] == "A - B"]
    rows, scores = scored(rows, own.places[indices if size else []])
    holds = (rows["amplitude_low"] <= size) & (size <= rows["amplitude_high"])
    return dict(scores, interval=holds.tolist(), cost=seconds / yardstick(1))


@stored
def steady(seed, sensors, is_bilateral):
    own, epochs, frequencies, indices = cases.steady_case(sensors, seed, is_bilateral)
    start = float(epochs.times[0])
    seconds, result = timed(
        lambda: own.fit(epochs, frequencies=frequencies, tmin=start)
    )
    return dict(
        scored(result.peaks, own.places[indices])[1], cost=seconds / yardstick(1)
    )


@stored
def study(seed, measure, has_effect):
    own, subjects, place = cases.study_case(seed, measure, N_SUBJECTS, has_effect)
    options = dict(measure="induced", band=(15, 30))
    if measure == "steady":
        options = dict(frequencies=[13])
    group = quietly(prepare_study, subjects, **options)
    rows = quietly(group.difference_sources, ("A", "B"))
    rows[["x", "y", "z"]] = Atlas(own.forward).from_mni(
        rows[["mni_x", "mni_y", "mni_z"]]
    )
    return scored(rows, place[None][: int(has_effect)])[1]


def summary(function, *arguments, first=FIRST_SEED):
    """Give the shares and the medians over the seeds."""
    runs = mapped(function, [first + seed for seed in seeds(N_SEEDS)], *arguments)
    row = dict(case=" ".join(map(str, arguments)))
    for name, values in pd.DataFrame(runs).items():
        values = values.explode().dropna().astype(float)
        is_share = name in ("found", "false", "covered", "interval")
        row[name] = values.mean() if is_share else values.median()
    return row


def growth():
    """Give each measure's yardsticks with one, two and four times the trials."""
    own, epochs, *_ = cases.difference_case("eeg", FIRST_SEED, "larger")
    measures = dict(
        induced=dict(measure="induced", band=(15, 30)),
        steady=dict(frequencies=[12]),
        difference={},
    )
    for name, options in measures.items():
        row = dict(measure=name)
        for step in 4, 2, 1:
            some = epochs[::step]
            fit = functools.partial(
                own.fit, some, difference=("A", "B"), tmin=0, **options
            )
            row[len(some)] = timed(fit)[0] / yardstick(3)
        yield row


def main():
    sensors, switches = ("eeg", "meg"), (False, True)
    show(
        "Induced power: sensors, whether between conditions, whether bilateral",
        [
            summary(induced, s, a, b)
            for s in sensors
            for a in switches
            for b in switches
        ],
    )
    kinds = "larger", "only", "alike"
    show("Differences", [summary(difference, s, k) for s in sensors for k in kinds])
    show("Steady responses", [summary(steady, s, b) for s in sensors for b in switches])
    measures = "induced", "steady"
    show(
        "Studies",
        [
            summary(study, m, effect, first=2 * FIRST_SEED)
            for m in measures
            for effect in switches
        ],
    )
    show("Yardsticks by trials", list(growth()))


if __name__ == "__main__":
    main()
