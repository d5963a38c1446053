import warnings

import mne
import numpy as np
import pytest
from scipy import signal

from mne_peb import (
    HMMSegmenter,
    PEBInverse,
    StateSequence,
    align_signs,
    compare_models,
    viz,
)
from mne_peb._ongoing.hmm.diagnostics import warn_if_apart
from mne_peb.datasets import load_eeg
from mne_peb.simulation import simulate_martinez_vargas
from tests.helpers import assert_close


@pytest.fixture(scope="module")
def truth(head, off_mesh):
    return simulate_martinez_vargas(head.info, off_mesh, duration=40, rng=0)


@pytest.fixture(scope="module")
def segmenter(truth):
    return HMMSegmenter("elbow", n_components=15, rng=0).fit(truth.data)


def two_states(make):
    """A Raw that alternates every second between what ``make(state)`` gives."""
    labels = np.arange(6000) // 100 % 2
    values = np.where(labels, make(1), make(0)) * 1e-6
    raw = mne.io.RawArray(values, mne.create_info(len(values), 100.0, "eeg"))
    return raw, StateSequence(labels, 100.0)


def agreement(segmenter, raw, states):
    return segmenter.fit(raw).predict(raw).match(states)["correlation"].min()


def test_recovers_the_states(segmenter, truth):
    states, raw = segmenter.predict(truth.data), truth.data
    assert segmenter.n_states_ == 5 and segmenter.converged_
    assert states.match(truth.states)["correlation"].min() > 0.95
    np.testing.assert_allclose(states.lifetimes(), 0.1, atol=0.03)
    assert segmenter.stability_.min() > 0.9
    assert np.all(np.diff(segmenter.predict_proba(raw).sum(axis=0)) < 1)
    assert np.diff(segmenter.free_energy_history_).min() > -1e-6
    pairs = np.triu_indices(5, 1)
    windows = StateSequence.from_windows(raw, 5).divergence(raw, 15)[pairs]
    assert states.divergence(raw, 15)[pairs].min() > 10 * windows.max()
    marginal = segmenter.predict(raw, method="marginal")
    np.testing.assert_array_equal(
        marginal.labels, segmenter.predict_proba(raw).argmax(1)
    )
    assert np.any(marginal.labels != states.labels)


def test_new_recordings_epochs_and_groups(segmenter, truth, head, off_mesh):
    new = simulate_martinez_vargas(head.info, off_mesh, duration=15, rng=1)
    assert segmenter.predict(new.data).match(new.states)["correlation"].min() > 0.95
    one = HMMSegmenter(1, n_components=15).fit(truth.data)
    assert segmenter.score(new.data) > one.score(new.data) + 1
    epochs = [mne.make_fixed_length_epochs(each.data, 1.0) for each in (truth, new)]
    group = HMMSegmenter(5, n_components=15, rng=0).fit(epochs).predict(epochs)
    assert [states.labels.shape for states in group] == [(40, 200), (15, 200)]
    expected = StateSequence(new.states.labels.reshape(15, 200), 200.0)
    assert group[1].match(expected)["correlation"].min() > 0.9
    with pytest.raises(ValueError, match="fitted at 200 Hz"):
        segmenter.predict(new.data.copy().resample(100))


def test_restarts_differ_but_workers_do_not(truth):
    fits = [
        HMMSegmenter(3, n_components=8, n_init=4, tol=1e-3, rng=0, n_jobs=n).fit(
            truth.data
        )
        for n in (1, 2)
    ]
    assert len(set(fits[0].restart_free_energies_)) == 4
    assert fits[0].free_energy_ >= fits[0].restart_free_energies_.max()
    np.testing.assert_array_equal(fits[0].transitions_, fits[1].transitions_)


def test_occupancy_rule(truth):
    fit = HMMSegmenter(
        "occupancy", n_components=8, n_init=2, min_occupancy=11, tol=1e-3, rng=0
    )
    curves = fit.fit(truth.data).selection_
    assert curves["n_states"][-1] == fit.n_states_ + 1 > 2
    assert curves["min_occupancy"][-1] < 11 <= curves["min_occupancy"][-2]
    assert len(fit.plot_selection().axes) == 4


def test_lags_tell_spectra_apart():
    rng = np.random.default_rng(0)
    raw, states = two_states(
        lambda k: signal.lfilter(
            [1], [1, 0.8 - 1.6 * k], rng.standard_normal((3, 6000))
        )
    )
    raw.set_annotations(mne.Annotations(30, 1, "BAD"))
    segmenter = HMMSegmenter(2, n_lags=2, rng=0)
    assert agreement(segmenter, raw, states) > 0.9
    undefined = np.flatnonzero(segmenter.predict(raw).labels < 0)
    np.testing.assert_array_equal(undefined, [0, 1, *range(2998, 3102), 5998, 5999])


def test_free_means_and_envelopes():
    rng = np.random.default_rng(0)
    raw, states = two_states(lambda k: rng.standard_normal((4, 6000)) + k)
    assert agreement(HMMSegmenter(2, free_means=True, rng=0), raw, states) > 0.9
    raw, states = two_states(
        lambda k: rng.standard_normal((4, 6000)) * [[1 + 2 * k], [3 - 2 * k], [1], [1]]
    )
    assert agreement(HMMSegmenter(2, features="envelope", rng=0), raw, states) > 0.9


def test_the_lifetime_prior_is_in_seconds(truth):
    fit = HMMSegmenter(
        2, n_components=5, n_init=1, lifetime=0.5, lifetime_weight=1e7, rng=0
    )
    stay = np.diag(fit.fit(truth.data).transitions_)
    np.testing.assert_allclose(1 / (1 - stay) / 200, 0.5, 1e-3)


def test_one_inversion_per_state(forward, truth):
    raw, states = truth.data, truth.states
    inverse = PEBInverse(forward, truth.noise_cov).fit(raw, states)
    assert inverse.free_energy_ == pytest.approx(inverse.state_free_energies_.sum())
    table = compare_models([inverse, PEBInverse(forward, truth.noise_cov).fit(raw)])
    assert table["probability"].iloc[0] > 0.999
    labels, data = states.labels, raw.get_data()
    estimate = inverse.apply(raw, states).data
    for state in range(5):
        own = data[:, labels == state]
        assert_close(estimate[:, labels == state], inverse.kernel_[state] @ own)
        alone = mne.EvokedArray(own - data.mean(axis=1, keepdims=True), raw.info)
        single = PEBInverse(forward, truth.noise_cov, n_temporal_modes=None).fit(alone)
        assert_close(inverse.kernel_[state], single.kernel_)
    peaks = forward["source_rr"][inverse.source_rms_.data.argmax(axis=0)]
    nearest = np.linalg.norm(peaks[:, None] - truth.positions[1:], axis=2).argmin(
        axis=1
    )
    np.testing.assert_array_equal(nearest, range(5))
    with pytest.raises(ValueError, match="fitted with states"):
        inverse.apply(raw)


def test_figures(segmenter, truth):
    states, raw = segmenter.predict(truth.data), truth.data
    assert len(states.plot().axes[0].collections) == 5
    assert len(viz.plot_state_statistics(states).axes[1].patches) == 5
    assert viz.plot_divergence(states.divergence(raw)).axes[0].images
    for ch_type in "mag", "grad", "eeg":
        assert len(viz.plot_state_maps(states, raw, ch_type).axes) == 6


def test_real_eeg(data):
    raw = load_eeg().filter(2, 30)
    seen, unseen = raw.copy().crop(0, 160), raw.copy().crop(160)
    fits = [HMMSegmenter(k, n_init=3, tol=1e-4, rng=0).fit(seen) for k in (1, 4)]
    assert fits[1].score(unseen) > fits[0].score(unseen)
    assert fits[1].predict(raw).flag_artifacts(raw)["flagged"].sum() < 4


def test_real_states_with_lags_do_not_depend_on_the_seed(data):
    raw = load_eeg().filter(2, 30).crop(0, 60)
    options = dict(n_components=20, n_lags=7, n_init=2)
    first, second = (HMMSegmenter(5, rng=n, **options).fit(raw) for n in (0, 1))
    assert first.predict(raw).match(second.predict(raw))["correlation"].min() > 0.8


def test_a_short_real_meg_recording(data):
    raw = mne.io.read_raw(data / "neuromag/no_head_position_raw.fif")
    with pytest.warns(RuntimeWarning, match="recording is short"):
        segmenter = HMMSegmenter(rng=0).fit(raw)
    assert segmenter.predict(raw).labels.shape == (900,)


def test_states_that_only_tell_recordings_apart(truth):
    louder = truth.data.copy().apply_function(lambda x: 5 * x)
    with pytest.warns(RuntimeWarning, match=r"Recordings \[0, 1\] share almost no"):
        HMMSegmenter(2, n_components=15, n_init=2, rng=0).fit([truth.data, louder])


def test_aligned_subjects_share_their_states():
    """Two subjects switch between the same two patterns, through other channel gains."""
    rng = np.random.default_rng(0)
    labels = np.arange(4000) // 100 % 2
    patterns = 3 * np.eye(6)[:2]
    raws = []
    for gains in np.ones(6), np.array([9, 0.2, 5, 5, 0.1, 7]):
        values = patterns[labels].T * rng.standard_normal(4000) + rng.standard_normal(
            (6, 4000)
        )
        info = mne.create_info(6, 100.0, "eeg")
        raws.append(mne.io.RawArray(1e-6 * gains[:, None] * values, info))
    settings = dict(n_init=2, lifetime=1.0, rng=0)
    with pytest.warns(RuntimeWarning, match="tells recordings apart.*align=True"):
        HMMSegmenter(2, **settings).fit(raws)
    segmenter = HMMSegmenter(2, align=True, **settings).fit(raws)
    first, second = (segmenter.predict(raw).labels for raw in raws)
    assert np.mean(first == second) > 0.95
    assert abs(np.mean(first == labels) - 0.5) > 0.45


def test_signs_are_aligned_over_subjects():
    rng = np.random.default_rng(0)
    mixing, signs = rng.standard_normal((8, 8)), rng.choice([-1, 1], (4, 8, 1))
    info = mne.create_info(8, 100.0, "misc")
    values = mixing @ rng.standard_normal((4, 8, 2000))
    aligned = align_signs([mne.io.RawArray(each, info) for each in signs * values])
    for own, unflipped in zip(aligned, values, strict=True):
        first = np.corrcoef(aligned[0].get_data()), np.corrcoef(own.get_data())
        np.testing.assert_allclose(*first, atol=0.15)
        assert_close(
            abs(own.get_data()), abs(unflipped) / unflipped.std(1)[:, None], 0.01
        )


def test_a_state_of_one_subject_is_a_warning():
    labels = [np.repeat([0, 1, last], 100) for last in (0, 1, 2)]
    with pytest.warns(RuntimeWarning, match=r"States \[2\] each belong to one.*\[2\]"):
        warn_if_apart(labels, 3)


def test_real_subjects_share_their_closed_eyes_with_lags(data):
    raws = [
        mne.concatenate_raws(
            [
                mne.io.read_raw(data / f"eegbci/S00{s}R0{r}.edf", preload=True).filter(
                    2, 30
                )
                for r in (1, 2)
            ]
        )
        for s in (1, 2, 3)
    ]
    segmenter = HMMSegmenter(4, n_lags=7, n_components=15, align=True, n_init=2, rng=0)
    with warnings.catch_warnings(action="ignore"):
        found = segmenter.fit(raws).predict(raws)
    halves = np.array([np.array_split(states.labels, 2) for states in found])
    shares = np.mean(halves[..., None] == np.arange(4), axis=2)
    assert (shares[:, 1] - shares[:, 0]).min(axis=0).max() > 0.25
