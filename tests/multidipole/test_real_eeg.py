"""The default method in real EEG: alone, with real events, and with added sources."""

import os
import warnings
from dataclasses import replace
from pathlib import Path

import mne
import numpy as np
import pytest
from scipy.spatial.distance import cdist

from mne_peb import apply_montage, datasets, localize, make_epochs, template_head
from mne_peb._data.noise_cov import begins_before
from mne_peb.exceptions import DataWarning, EyeWarning

pytestmark = pytest.mark.usefixtures("data")
MNI = ["mni_x", "mni_y", "mni_z"]


def quietly(*arguments, **options):
    with warnings.catch_warnings(action="ignore"):
        return localize(*arguments, **options)


def read_rest(name):
    raw = mne.io.read_raw(datasets.fetch_file(f"eegbci/{name}.edf"), preload=True)
    return apply_montage(raw, "standard_1005").crop(0, 59.9).filter(1, 45)


@pytest.fixture(scope="module")
def rest(data):
    return read_rest("S002R01").set_annotations(None)


@pytest.fixture(scope="module")
def template(rest):
    head = template_head(rest.info)
    return head, head.make_forward()


def field_at(head, mni, direction):
    """The field of a dipole that lies on no vertex, with a peak of one."""
    to_mri = np.linalg.inv(head.mri_mni_t["trans"])
    point = mne.transforms.apply_trans(to_mri, np.array([mni]) / 1e3)
    src = mne.setup_volume_source_space(pos=dict(rr=point, nn=np.eye(3)[:1]))
    field = replace(head, src=src).make_forward()["sol"]["data"] @ direction
    return (field - field.mean()) / np.abs(field - field.mean()).max()


def with_response(rest, field, wave, window, interval):
    events = mne.make_fixed_length_events(rest, start=1, duration=interval)
    epochs = mne.Epochs(rest, events, None, *window, preload=True)
    added = np.outer(field, wave(epochs.times))
    return epochs.apply_function(lambda trial: trial + added, channel_wise=False)


def test_a_bilateral_response_is_two_rows_and_no_deep_one(rest, template):
    head, _ = template
    places = [(-47, -22, 9), (49, -20, 9)]
    field = sum(field_at(head, place, [0, 0.5, 1]) for place in places)
    epochs = with_response(
        rest,
        field,
        lambda t: 6e-6 * np.exp(-(((t - 0.1) / 0.03) ** 2)),
        (-0.2, 0.4),
        0.7,
    )
    result = quietly(epochs, tmin=0, ongoing=False)
    assert cdist(places, result.peaks[MNI]).min(axis=1).max() < 20
    assert result.peaks["area"].notna().all()  # which a deep source has not
    best = result.alternatives.iloc[0]
    assert sorted(best["rows"]) == list(result.peaks.index)
    assert best["regions"] == list(result.peaks["region"][best["rows"]])
    assert 0.9 < result.alternatives["probability"].sum() < 1 + 1e-9


@pytest.mark.parametrize("phase", [0, np.pi / 2])
def test_a_fast_response_is_found_in_a_long_epoch_at_any_phase(rest, template, phase):
    head, forward = template
    place = (-45, -22, 9)

    def wave(times):
        return 2e-6 * np.sin(2 * np.pi * 40 * times + phase) * (times > 0)

    epochs = with_response(
        rest, field_at(head, place, [0, 0.5, 1]), wave, (-0.3, 2), 2.5
    )
    peaks = quietly(epochs, forward, tmin=0).peaks
    assert cdist([place], peaks[MNI])[0, 0] < 15


def test_averages_of_rest_have_no_sure_row(template):
    sure = []
    for seed, name in enumerate(["S001R01", "S001R02", "S003R01", "S003R02"]):
        samples = np.sort(np.random.default_rng(seed).choice(9000, 60, False)) + 100
        events = np.c_[samples, 0 * samples, 0 * samples + 1]
        average = mne.Epochs(read_rest(name), events).average()
        sure.append((quietly(average, template[1]).peaks["probability"] > 0.9).any())
    assert not any(sure)


def test_a_burst_of_alpha_after_one_spike_is_no_sure_source(rest, template):
    head, forward = template
    place = (-52, -5, -22)
    times = rest.times - 3.1
    spike = 150e-6 * np.exp(-0.5 * (times / 0.014) ** 2)
    burst = (
        40e-6 * np.exp(-0.5 * ((times - 0.2) / 0.1) ** 2) * np.cos(22 * np.pi * times)
    )
    added = np.outer(field_at(head, place, [1, 0, 0]), spike)
    added += np.outer(field_at(head, (20, -88, 10), [0, 1, 0]), burst)
    raw = rest.copy().apply_function(lambda x: x + added, channel_wise=False)
    raw.annotations.append(3.1, 0, "spike")
    epochs = make_epochs(raw, "spike", tmin=-0.6, tmax=0.3, baseline=(-0.6, -0.1))
    peaks = quietly(epochs, forward).peaks
    distances = cdist([place], peaks[MNI])[0]
    assert distances.min() < 25
    assert not (peaks["probability"][distances > 50] > 0.9).any()


def test_a_window_within_the_baseline_has_no_row_and_says_why(data):
    path = Path(os.environ["MNE_PEB_DATA"], "derived/n170/sub-03-ave.fif")
    result = quietly(mne.read_evokeds(path, "Faces", (None, 0)), tmin=-0.2, tmax=-0.01)
    assert result.peaks.empty and "Noise alone" in repr(result)
    assert any("lies within the baseline" in text for text in result.warnings)


def test_rows_of_power_have_no_latency(rest, template):
    epochs = with_response(rest, np.zeros(64), np.cos, (-0.5, 1), 2)
    peaks = quietly(epochs, template[1], band=(8, 13), fit_to="trials").peaks
    assert len(peaks) and peaks["time"].isna().all()


def test_alpha_with_closed_eyes_is_at_the_back(template):
    peaks = quietly(read_rest("S003R02"), template[1], band=(8, 13)).peaks
    assert peaks["mni_y"][0] < -55


@pytest.fixture(scope="module")
def task(data):
    return datasets.load_eeg().filter(1, 30)


def test_blinks_are_the_eyes(task):
    blinks = mne.preprocessing.find_eog_events(task, ch_name="Fpz", thresh=120e-6)
    epochs = mne.Epochs(task, blinks, None, -0.6, 0.4, (-0.6, -0.3), preload=True)
    with pytest.warns(EyeWarning):
        result = localize(epochs)
    assert result.alternatives["eyes"][0] and not (result.peaks["mni_y"] > 20).any()


def test_one_answer_whatever_the_seed_the_order_and_the_rounding(task):
    epochs = make_epochs(task, "square")
    result = quietly(epochs, tmin=0)
    assert not any("Noise alone" in text for text in result.warnings)
    rng = np.random.default_rng(1)
    changed = epochs.copy().reorder_channels(list(rng.permutation(epochs.ch_names)))
    changed.apply_function(lambda x: x * rng.normal(1, 1e-7, x.shape))
    again = quietly(changed, tmin=0, rng=1).peaks
    assert len(result.peaks) == len(again) > 0
    np.testing.assert_allclose(again[MNI], result.peaks[MNI], atol=2)
    np.testing.assert_allclose(
        again["probability"], result.peaks["probability"], atol=0.05
    )


def test_a_spike_that_peaks_at_zero_is_not_its_own_baseline(data):
    evoked = mne.read_evokeds(data / "derived/spike-ave.fif", 0)
    result = localize(evoked)
    first = result.peaks.iloc[0]
    assert first["mni_x"] < -20 and first["mni_z"] < -10 and abs(first["time"]) < 0.02
    assert result.preparation["baseline"][1] == pytest.approx(-0.15, abs=0.01)
    with pytest.warns(DataWarning, match="holds a response"):
        localize(evoked.apply_baseline(), result.forward, prior="iid")


def test_responses_after_zero_keep_their_whole_baseline(data):
    paths = [*data.glob("derived/n170/*-ave.fif"), data / "sample/auditory-ave.fif"]
    averages = [each for path in paths for each in mne.read_evokeds(path)]
    assert len(averages) > 80 and not any(begins_before(each, 0) for each in averages)


def test_a_spike_is_told_from_rest_and_from_an_artefact(data):
    spike = mne.read_evokeds(data / "derived/spike-ave.fif", 0)
    for shift in -0.03, -0.01, 0.01, 0.02:
        assert begins_before(spike.copy().shift_time(shift), 0)
    assert not begins_before(spike, -0.1)
    face = mne.read_evokeds(data / "derived/n170/sub-01-ave.fif", 0)
    face.data[:5, face.time_as_index(0, use_rounding=True)] += 1e-3
    assert not begins_before(face, 0)
    raw = mne.io.read_raw(data / "eegbci/S001R01.edf", preload=True).filter(0.1, 20)
    rng, values = np.random.default_rng(0), raw.get_data()
    for _ in range(100):
        pieces = [values[:, at : at + 104] for at in rng.integers(9000, size=20)]
        assert not begins_before(
            mne.EvokedArray(np.mean(pieces, 0), raw.info, -0.15), 0
        )
