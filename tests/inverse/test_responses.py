"""Whole responses: the trials' noise, extents, windows, and the sampler's parts."""

from dataclasses import replace

import mne
import numpy as np
import pytest
from scipy import stats
from scipy.spatial.distance import cdist

from mne_peb import KalmanEM, PEBInverse, TrialNoise, localize, read_noise
from mne_peb._evidence.responses.others import Others, Source
from mne_peb._evidence.responses.patches import AREAS, Cortex
from mne_peb._evidence.responses.rows import radius as holding_radius
from mne_peb._evidence.responses.update import LOOSE, _scan, _WithError
from mne_peb._evidence.responses.windows import Wave
from mne_peb._head.deep import deep_sources
from mne_peb.exceptions import IgnoredWarning, NoSourceWarning
from mne_peb.priors import Focal
from mne_peb.simulation import simulate_trials
from tests.helpers import assert_close, fixed_gain

pytestmark = pytest.mark.filterwarnings("ignore:The sampler's chains disagree")


def test_the_precision_beside_other_sources_is_the_dense_one():
    rng = np.random.default_rng(0)
    data, variances = rng.normal(size=(7, 5)), rng.uniform(0.5, 2, (7, 5))
    covariance, sources = np.diag(variances.ravel()), []
    for _ in range(2):
        pattern, fields, shifts = rng.normal(size=7), *rng.normal(size=(2, 7, 3))
        errors, wave, root = (
            rng.uniform(0.1, 1, 7),
            rng.normal(size=5),
            rng.normal(size=(5, 2)),
        )
        sources.append(
            Source(0, pattern, fields, shifts, errors, Wave(wave, wave, wave, root))
        )
        spatial = fields @ fields.T + shifts @ shifts.T + np.diag(errors)
        covariance += np.kron(spatial, np.outer(wave, wave))
        covariance += np.kron(np.outer(pattern, pattern), root @ root.T)
    others, precision = Others(data, variances, sources), np.linalg.inv(covariance)
    assert_close(others.expected_squares().ravel(), np.diag(precision))
    for found, design in [
        (others.for_pattern(wave + 1), np.kron(np.eye(7), wave[:, None] + 1)),
        (others.for_wave(pattern + 1), np.kron(pattern[:, None] + 1, np.eye(5))),
    ]:
        assert_close(found[0], design.T @ precision @ design)
        assert_close(found[1], design.T @ precision @ data.ravel())


def test_each_candidates_evidence_is_a_ratio_of_gaussian_densities():
    rng = np.random.default_rng(1)
    root, shifts = rng.normal(size=(9, 9)), rng.normal(size=(9, 3))
    noise, errors, field = root @ root.T, rng.uniform(0.1, 1, 9), rng.normal(size=9)
    fields = rng.normal(size=(1, 5, 9)).astype("f4")
    precision = np.linalg.inv(noise)
    likelihood = _WithError(precision, precision @ field, errors, shifts)
    scores = (
        _scan(fields, *likelihood.seen_by(np.eye(9)))[0][0] + likelihood.log_evidence
    )
    dipoles = fields[0, :3].T @ fields[0, :3]
    candidates = [
        dipoles,
        *(LOOSE**2 * dipoles + np.outer(p, p) for p in fields[0, 3:]),
    ]
    for score, own in zip(scores, candidates, strict=True):
        covariance = noise + np.diag(errors) + shifts @ shifts.T + own
        densities = [
            stats.multivariate_normal(cov=c).logpdf(field) for c in (covariance, noise)
        ]
        assert score == pytest.approx(densities[0] - densities[1], abs=1e-3)


def test_a_patch_on_a_flat_sheet_has_its_area():
    side, step = 41, 0.004
    grid = np.indices((side, side)).reshape(2, -1).T
    positions = np.column_stack([grid * step, np.zeros(len(grid))])
    edges = np.argwhere(np.triu(cdist(grid, grid) < 1.5, 1))
    ones = np.ones(len(grid))
    cortex = Cortex(positions, ones[:, None], edges, step**2, ones)
    centre = len(grid) // 2
    for area, shape in zip(AREAS[2:], cortex.shapes[2:], strict=True):
        squares = shape[[centre]] @ np.sum((positions - positions[centre]) ** 2, axis=1)
        assert 2 * np.pi * squares[0] == pytest.approx(area, rel=0.1)


def test_the_radius_holds_95_percent():
    rng = np.random.default_rng(0)
    places = rng.normal(0, [0.002, 0.006, 0.003], (50_000, 3))
    moved = places + rng.normal(0, 0.005 / np.sqrt(3), places.shape)
    radius = holding_radius(
        np.linalg.norm(places, axis=1), np.full(50_000, 2e-5), 0.005
    )
    assert np.mean(np.linalg.norm(moved, axis=1) < radius) == pytest.approx(
        0.95, abs=0.005
    )


@pytest.mark.parametrize("n_trials", [40, 300])
def test_the_draws_are_one_trials_noise_without_the_responses(n_trials):
    rng = np.random.default_rng(0)
    codes = np.arange(n_trials) % 2 + 1
    data = rng.normal(0, 1e-6, (n_trials, 6, 50)) + 1e-4 * codes[:, None, None]
    events = np.column_stack([np.arange(n_trials) * 99, codes * 0, codes])
    epochs = mne.EpochsArray(data, mne.create_info(6, 100.0, "eeg"), events)
    draws = TrialNoise(epochs, tmin=0.1)["draws"]
    assert draws.shape == (min(n_trials, 128), 6, 40)
    assert np.sqrt(np.mean(draws**2)) == pytest.approx(1e-6, rel=0.03)
    with pytest.raises(ValueError, match="8 independent residuals"):
        TrialNoise(epochs[:10])


@pytest.fixture(scope="module")
def experiment(head):
    """The first with both sources on the outer cortex: a deep fold's field can cancel."""
    for seed in range(20):
        truth = simulate_trials(head, [5e-4, 5e-4], n_trials=2, rng=seed)
        if cdist(truth.positions, [head.bem["r0"]]).min() > 0.055:
            return simulate_trials(head, [5e-4, 5e-4], n_trials=300, rng=seed)


@pytest.fixture(scope="module")
def result(experiment, forward):
    return localize(experiment.data, forward, tmin=0)


def test_each_source_has_its_place_its_time_and_its_wave(result, experiment):
    distances = cdist(experiment.positions, result.peaks[["x", "y", "z"]])
    rows = result.peaks.iloc[distances.argmin(axis=1)]
    assert len(result.peaks) == 2 and np.all(distances.min(axis=1) < rows["radius"])
    times = experiment.data.times
    latencies = times[np.abs(experiment.currents).argmax(axis=1)]
    assert np.all((rows["onset"] <= latencies) & (latencies <= rows["offset"]))
    assert np.all(
        (rows["area_low"] < rows["area"]) & (rows["area"] < rows["area_high"])
    )
    waves = result.estimators["1"].waves()
    for x, truth in zip(rows["x"], experiment.currents, strict=True):
        wave = waves[waves["x"] == x]["mean"]
        assert waves[(waves["x"] == x) & (waves["mean"] != 0)]["std"].min() > 0
        assert abs(np.corrcoef(wave, truth[times >= 0])[0, 1]) > 0.9


def test_noise_gives_an_empty_table_and_says_so(head, forward):
    with pytest.warns(NoSourceWarning):
        empty = localize(simulate_trials(head, [], rng=0).data, forward, tmin=0)
    assert empty.peaks.empty and "area" in empty.peaks


def test_the_trials_noise_is_saved_and_used_again(
    result, experiment, forward, tmp_path
):
    result.noise_cov.save(tmp_path / "noise.h5")
    noise, evoked = read_noise(tmp_path / "noise.h5"), experiment.data.average()
    again = PEBInverse(forward, noise, prior="auto", tmin=0, rng=0).fit(evoked)
    assert_close(again.peaks(evoked)["x"], result.peaks["x"])
    with pytest.warns(IgnoredWarning, match="other times"):
        PEBInverse(forward, noise, prior="sbl").fit(evoked)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_other_estimators_gain_evidence_from_it(experiment, forward):
    evoked = experiment.data.average()
    # A diagonal covariance lacks the rhythms' patterns, which the trials show.
    diagonal = experiment.noise_cov.copy().as_diag()
    noises = diagonal, TrialNoise(experiment.data, diagonal)
    plain, measured = (
        PEBInverse(forward, each, prior="sbl", tmin=0).fit(evoked) for each in noises
    )
    assert measured.free_energy_ > plain.free_energy_ + 20
    plain, measured = (
        KalmanEM(forward, each, tmin=0, max_iter=2).fit(evoked) for each in noises
    )
    assert measured.noise_inflation_ != plain.noise_inflation_


def test_a_deep_source_is_named_and_a_cortical_one_does_not_sink(
    head, forward, experiment
):
    deep = replace(head, src=deep_sources(head)).make_forward()
    names = [space["seg_name"] for space in deep["src"] for _ in space["vertno"]]
    index = names.index("Left-Thalamus-Proper") + 3
    evoked = experiment.data.average()
    wave = 1e-7 * np.exp(-(((evoked.times - 0.04) / 0.012) ** 2))
    evoked.data += np.outer(deep["sol"]["data"][:, 3 * index + 2], wave)
    noise = TrialNoise(experiment.data)
    inverse = PEBInverse(forward, noise, prior="auto", tmin=0, deep_forward=deep, rng=0)
    table = inverse.fit(evoked).peaks(evoked).sort_values("time")
    assert [bool(name) for name in table["structure"]] == [True, False, False]
    place = table[["x", "y", "z"]].iloc[0]
    assert np.linalg.norm(place - deep["source_rr"][index]) < table["radius"].iloc[0]
    assert isinstance(inverse.apply(evoked), mne.SourceEstimate)
    # The estimate is the cortex's, but its field has the deep source too.
    fitted, measured = (
        each.get_data("eeg", tmin=0.03, tmax=0.05).ravel()
        for each in (inverse.fitted_field(evoked), evoked.copy().apply_proj())
    )
    assert np.sum((fitted - measured) ** 2) < 0.5 * np.sum(measured**2)


def test_a_band_needs_the_residuals_at_all_times(experiment, forward):
    noise, evoked = TrialNoise(experiment.data, tmin=0), experiment.data.average()
    with pytest.warns(IgnoredWarning, match="residuals are not used.*other times"):
        PEBInverse(forward, noise, prior="sbl", tmin=0, band=(2, 20)).fit(evoked)


def test_a_source_that_varies_much_between_trials_is_still_found(experiment, forward):
    place = np.argmin(cdist(forward["source_rr"], [[0, -0.05, 0.08]]))
    field = fixed_gain(forward, experiment.data.ch_names)[:, place]
    wave = 2e-7 * np.exp(-(((experiment.data.times - 0.32) / 0.02) ** 2))
    sizes = np.random.default_rng(0).normal(1, 1, (len(experiment.data), 1, 1))
    trials = experiment.data.copy().apply_function(
        lambda data: data + sizes * np.outer(field, wave), channel_wise=False
    )
    table = localize(trials, forward, tmin=0).peaks
    assert len(table) == 3 and table["probability"].min() > 0.9


@pytest.mark.filterwarnings("ignore:The time window and band hold only")
def test_a_short_window_keeps_its_source_and_invents_none(experiment, forward):
    latency = experiment.data.times[np.abs(experiment.currents[0]).argmax()]
    eeg = experiment.data.copy().pick("eeg")
    short = localize(experiment.data, forward, tmin=latency - 0.01, tmax=latency + 0.01)
    assert cdist(short.peaks[["x", "y", "z"]], experiment.positions[:1]).min() < 0.015
    with pytest.warns(NoSourceWarning):
        empty = localize(eeg, forward, tmin=0.01, tmax=0.01)
    assert empty.peaks.empty and empty.estimators["1"].widespread_share_ == 0


def test_what_the_model_leaves_out_is_a_warning(head, forward, experiment):
    noise = TrialNoise(experiment.data)
    inverse = PEBInverse(
        forward, noise, prior=Focal(max_sources=1, max_sweeps=1), rng=0
    )
    white = np.random.default_rng(0).multivariate_normal(np.zeros(96), noise.data, 600)
    with pytest.warns(Warning) as caught:
        inverse.fit(experiment.data[:12])
        inverse.fit(mne.EvokedArray(white.T, experiment.data.info))
    texts = " ".join(str(each.message) for each in caught)
    assert "Fit epochs.average()" in texts and "sought only below 32 Hz" in texts
    with pytest.raises(ValueError, match="trial_noise cannot apply"):
        localize(experiment.data, forward, trial_noise=True, diagonal_noise=True)
