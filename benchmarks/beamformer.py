"""HMMBeamformer on Woolrich's simulation, and whole-brain power beside MNE."""

import functools
import warnings

import mne
import numpy as np
import pandas as pd
from mne.beamformer import apply_lcmv_raw, make_lcmv
from scipy.ndimage import uniform_filter1d
from scipy.signal import hilbert

from mne_peb import HMMBeamformer, HMMSegmenter, StateSequence
from mne_peb.datasets import load_template
from mne_peb.simulation import simulate_woolrich
from mne_peb.simulation._switching import _CONFOUNDS, _SIGNAL

from .common import QUICK, data, in_new_process, mapped, seeds, show, stored, timed


@functools.cache
def scene(system="ctf275"):
    """Give the template, and a forward at the paper's own coordinates."""
    head = load_template(system, sfreq=150)
    points = np.array([_SIGNAL, *_CONFOUNDS]) / 1e3
    src = mne.setup_volume_source_space(
        pos=dict(rr=points, nn=np.tile([0, 0, 1.0], (11, 1)))
    )
    return head, mne.make_forward_solution(head.info, head.trans, src, head.bem)


@stored
def woolrich(system, noise, snr, seed):
    head, forward = scene(system)
    room = mne.read_cov(data("sample/empty_room-cov.fif")) if noise == "room" else None
    truth = simulate_woolrich(head.info, forward, snr=snr, noise_cov=room, rng=seed)
    with warnings.catch_warnings(action="ignore"):
        inferred = HMMSegmenter(10, rng=seed).fit(truth.data).predict(truth.data)
    raw = truth.data.filter(13, 30)
    beta = mne.filter.filter_data(truth.currents[0], 150, 13, 30)
    envelope = uniform_filter1d(np.abs(hilbert(beta)), 15)
    schemes = {
        "stationary": None,
        "windows": StateSequence.from_windows(raw, 10),
        "true states": truth.states,
        "inferred states": inferred,
    }
    found = {}
    for name, states in schemes.items():
        with warnings.catch_warnings(action="ignore"):
            beamformer = HMMBeamformer(forward, room, shrinkage=0).fit(raw, states)
        power = beamformer.apply(raw, states, label=[0], output="z_power", window=0.1)
        found[name] = np.corrcoef(power.data[0], envelope)[0, 1]
    return found


def _by_shrinkage(forward, noise_cov, raw, states, score):
    """Score the stationary filter, the paper's and the default one."""
    found = {}
    for name, own, share in (
        ("stationary", None, 1),
        ("paper", states, 0),
        ("auto", states, "auto"),
    ):
        with warnings.catch_warnings(action="ignore"):
            beamformer = HMMBeamformer(forward, noise_cov, shrinkage=share).fit(
                raw, own
            )
        found[name] = score(beamformer, own)
        if own is not None:
            found[f"{name}, held-out dB"] = beamformer.gain_
    return found


@stored
def shrunk_run(seed, setting):
    """Correlate the beta signal with the truth, with the true states."""
    if setting == "room":
        head, forward = scene("neuromag")
        noise_cov = mne.read_cov(data("sample/empty_room-cov.fif"))
        truth = simulate_woolrich(head.info, forward, noise_cov=noise_cov, rng=seed)
        raw, states, wave, near = truth.data, truth.states, truth.currents[0], [0]
    else:
        from . import _rest_cases as rest  # which needs the shared simulators

        raw, states, wave, centre = rest.switching_interferers(seed, setting)
        forward, noise_cov = rest.trials.forward(setting), rest.sensor_noise(setting)
        distances = np.linalg.norm(rest.lifelike.positions(forward) - centre, axis=1)
        near = np.flatnonzero(distances < 0.008)
    raw.filter(13, 30)
    beta = mne.filter.filter_data(wave.astype(float), raw.info["sfreq"], 13, 30)

    def score(beamformer, own):
        signals = beamformer.apply(raw, own, label=near).data
        return np.abs(np.corrcoef(signals, beta)[-1, :-1]).max()

    return _by_shrinkage(forward, noise_cov, raw, states, score)


def shrinkage():
    rows = []
    for setting in "room", "meg", "eeg":
        runs = pd.DataFrame(
            mapped(shrunk_run, [100 + seed for seed in seeds(6)], setting)
        )
        worst = (runs["auto"] - runs["stationary"]).min()
        rows.append(dict(setting=setting, **runs.mean(), worst=worst))
    show("Correlation with the true beta signal", rows)


def whole_brain():
    head, forward = scene()
    truth = simulate_woolrich(head.info, forward, duration=50 if QUICK else 500, rng=0)
    sphere = mne.make_sphere_model((0, 0.015, 0.045), None)
    forward = mne.make_forward_solution(
        head.info, head.trans, head.off_mesh(10_000), sphere
    )
    return (
        truth.data,
        truth.states,
        mne.convert_forward_solution(forward, force_fixed=True, copy=False),
    )


def ours():
    raw, states, forward = whole_brain()
    beamformer = HMMBeamformer(forward)
    return timed(
        lambda: beamformer.fit(raw, states).apply(
            raw, states, output="z_power", sfreq=2
        )
    )[0]


def mne_loop():
    raw, states, forward = whole_brain()

    def run():
        signals = np.empty((forward["nsource"], raw.n_times))
        for state in np.unique(states.labels):
            own = mne.io.RawArray(raw.get_data()[:, states.labels == state], raw.info)
            cov = mne.Covariance(
                np.cov(own.get_data()), own.ch_names, [], [], own.n_times
            )
            estimate = apply_lcmv_raw(
                own, make_lcmv(own.info, forward, cov, weight_norm=None)
            ).data
            signals[:, states.labels == state] = estimate / estimate.std(
                axis=1, keepdims=True
            )
        for block in np.array_split(signals, 50):  # all at once would take over 24 GB
            np.abs(hilbert(block)).reshape(len(block), -1, 75).mean(axis=2)

    return timed(run)[0]


def accuracy():
    cases = [("ctf275", "white", snr) for snr in (4.001e-3, 1.44e-3, 0.735e-3)]
    cases += [("neuromag", noise, 4.001e-3) for noise in ("white", "room")]
    rows = []
    for case in cases:
        runs = pd.DataFrame([woolrich(*case, seed) for seed in seeds(10)])
        rows.append(
            dict(zip(["system", "noise", "snr"], case, strict=True), **runs.mean())
        )
    show("Correlation with the true beta envelope", rows)


def speed():
    (seconds, peak), (theirs, their_peak) = (
        in_new_process(ours),
        in_new_process(mne_loop),
    )
    row = {"seconds": seconds, "GB": peak, "MNE seconds": theirs, "MNE GB": their_peak}
    show(
        "z-power of 10,000 sources, 10 states",
        [{**row, "times faster": theirs / seconds}],
    )


def main():
    accuracy()
    speed()
    shrinkage()


if __name__ == "__main__":
    main()
