"""The default method on lifelike responses off the mesh."""

from dataclasses import replace

import mne
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

from mne_peb import PEBInverse, StateSequence, compare_models, read_estimator
from mne_peb.simulation import simulate_lifelike, simulate_rest
from tests.helpers import assert_close, fixed_gain


@pytest.fixture(scope="module")
def pair(head):
    return simulate_lifelike(head, "bilateral", n_trials=300, rng=0)


@pytest.fixture(scope="module")
def fitted(forward, pair):
    return focal(forward, pair)


def focal(forward, truth, inst=None, **changes):
    inverse = PEBInverse(forward, truth.noise_cov, prior="focal", rng=0)
    return inverse.set_params(**changes).fit(truth.data if inst is None else inst)


def distances(table, truth):
    """Give the distances (n_true, n_rows) from the true sources to the rows."""
    return cdist(truth.positions, table[["x", "y", "z"]])


def assert_finds(table, truth, spacing=0.015):
    """The strongest rows are the true sources, to about the mesh's spacing."""
    assert distances(table[: len(truth.positions)], truth).min(axis=1).max() < spacing


def test_two_synchronous_sources(fitted, pair):
    table = fitted.peaks(pair.data)
    columns = "x y z time amplitude probability radius area area_low area_high "
    columns += "onset offset share"
    assert list(table) == columns.split()
    assert len(table) == 2 and table["share"].is_monotonic_decreasing
    owner = distances(table, pair).argmin(axis=0)
    assert sorted(owner) == [0, 1]
    assert np.all(distances(table, pair).min(axis=0) < table["radius"])
    assert table["radius"].max() < 0.02 and table["probability"].min() > 0.9
    currents = np.abs(pair.currents[owner])
    np.testing.assert_allclose(table["amplitude"], currents.max(axis=1), 0.35)
    np.testing.assert_allclose(table["time"], currents.argmax(axis=1) / 200, atol=0.011)
    assert fitted.count_probabilities_.argmax() == 2
    assert fitted.count_probabilities_.sum() == pytest.approx(1)
    sets = fitted.alternatives()
    assert_close(sets["positions"][0], table[["x", "y", "z"]])
    assert sets["probability"].is_monotonic_decreasing and not sets["eyes"][0]
    wider = fitted.peaks(pair.data, coreg_error=0.01)["radius"]
    # Gaussian errors would add in quadrature, and the posterior is nearly one.
    assert_close(wider**2 - table["radius"] ** 2, [1.61**2 * 91e-6] * 2, 0.05)
    assert np.all((table["onset"] < table["time"]) & (table["time"] < table["offset"]))


def test_dipoles_are_the_peaks_and_explain_the_field(fitted, pair, head, tmp_path):
    table, dipoles = fitted.peaks(pair.data), fitted.dipoles(pair.data)
    assert_close([each.pos[0] for each in dipoles], table[["x", "y", "z"]])
    assert_close([each.amplitude.max() for each in dipoles], table["amplitude"])
    sample = dipoles[0].amplitude.argmax()
    at_peak = [each[[sample]] for each in dipoles]
    grads = pair.data.copy().pick("grad")
    forward, stc = mne.make_forward_dipole(at_peak, head.bem, grads.info, head.trans)
    field = fixed_gain(forward, grads.ch_names) @ stc.data[:, 0]
    assert np.corrcoef(field, grads.data[:, sample])[0, 1] > 0.9
    assert 50 < dipoles[0].gof[sample] < 100
    dipoles[0].save(tmp_path / "first.dip")


def test_the_error_includes_the_uncertainty_of_the_location(head, forward):
    # In so few trials, several vertices could hold a source.
    pair = simulate_lifelike(head, "bilateral", n_trials=15, rng=0)
    fitted = focal(forward, pair)
    posterior = fitted.record_.posteriors[0].few
    mean = fitted.apply(pair.data).data[posterior.support]
    std = fitted.source_std(pair.data).data[posterior.support]
    # A current that is there with probability p has this variance from that alone.
    chance = posterior.inclusion[:, None]
    assert chance.min() < 0.5
    assert np.all(std**2 >= (1 - 1e-9) * chance * (1 - chance) * (mean / chance) ** 2)
    typical = np.sqrt(np.mean(std**2, axis=1))
    assert_close(fitted.source_std_.data[posterior.support, 0], typical)
    probability = fitted.posterior_probability(pair.data).data
    assert np.all(probability[posterior.support] <= chance)
    assert np.count_nonzero(probability.any(axis=1)) == len(chance)
    some = posterior.support[::2]
    assert_close(fitted.source_std(pair.data, label=some).data, std[::2])


def test_saves_and_loads(fitted, pair, tmp_path):
    fitted.save(tmp_path / "focal.h5")
    read = read_estimator(tmp_path / "focal.h5")
    assert read.peaks(pair.data).equals(fitted.peaks(pair.data))
    assert_close(read.source_std(pair.data).data, fitted.source_std(pair.data).data)
    assert_close(read.count_probabilities_, fitted.count_probabilities_)


def test_noise_has_no_sources(head, forward):
    truth = simulate_lifelike(head, "none", rng=0)
    for prior in "focal", "auto":
        with pytest.warns(RuntimeWarning, match="Noise alone"):
            inverse = focal(forward, truth, prior=prior)
        assert inverse.peaks(truth.data).empty and inverse.dipoles(truth.data) == []
        assert inverse.count_probabilities_[0] > 0.5


@pytest.mark.parametrize("n_trials", [8000, 10**12])
@pytest.mark.filterwarnings("ignore:The .* signals are about")
def test_a_very_strong_source_is_still_one(head, forward, n_trials):
    truth = simulate_lifelike(head, "one", n_trials=n_trials, rng=0)
    table = focal(forward, truth).peaks(truth.data)
    assert len(table) == 1
    assert_finds(table, truth)


@pytest.mark.filterwarnings("ignore:The .* signals are about")
@settings(max_examples=3)
@given(st.integers(-12, 12), st.integers(0, 99))
def test_units_and_channel_order_do_not_matter(fitted, forward, pair, exponent, seed):
    evoked, cov = pair.data.copy(), pair.noise_cov.copy()
    evoked.reorder_channels(
        list(np.random.default_rng(seed).permutation(evoked.ch_names))
    )
    evoked.data *= 10.0**exponent
    cov["data"] *= 100.0**exponent
    table = focal(forward, pair, evoked, noise_cov=cov).peaks(evoked)
    expected = fitted.peaks(pair.data)
    np.testing.assert_allclose(
        table[["x", "y", "z"]], expected[["x", "y", "z"]], atol=1e-4
    )
    np.testing.assert_allclose(
        table["amplitude"] / 10.0**exponent, expected["amplitude"], 0.01
    )


def test_every_kind_of_source_space_and_sensor(head, forward, volume_forward, pair):
    grid = mne.setup_volume_source_space(pos=20.0, sphere=(0, -0.02, 0, 0.03))
    grid[0].update(type="vol", subject_his_id="fsaverage5")
    mixed = head.make_forward(head.src + grid)
    fixed = mne.convert_forward_solution(forward, force_fixed=True)
    for other, changes in [
        (volume_forward, {}),
        (mixed, dict(prior="auto")),
        (fixed, {}),
        (forward, dict(noise_cov=None)),
        (forward, dict(loose=0.5, depth=0.3)),
        (forward, dict(inst=pair.data.copy().pick("meg"), n_spatial_modes=50)),
    ]:
        inverse = focal(other, pair, **changes)
        assert_finds(inverse.peaks(), pair, 0.018 if other is volume_forward else 0.015)
        assert np.isfinite(inverse.source_std_.data).all()
        assert 0.3 < inverse.variance_explained_ < 1


def test_eeg_alone(head, forward):
    truth = simulate_lifelike(head, "one", n_trials=3000, rng=0)
    table = focal(forward, truth, truth.data.copy().pick("eeg")).peaks()
    assert distances(table, truth)[0, 0] < table["radius"][0] < 0.04


def test_conditions_share_a_fit_and_have_their_own_probabilities(head, forward):
    first, second = (
        simulate_lifelike(head, "one", n_trials=300, rng=s) for s in (0, 2)
    )
    assert cdist(first.positions, second.positions) > 0.05
    inverse = focal(forward, first, [first.data, second.data])
    for truth in first, second:
        table = inverse.peaks(truth.data)
        assert len(table) == 1
        assert_finds(table, truth)
        both = inverse.peaks(truth.data, min_probability=0)
        assert both["amplitude"][0] > 3 * both["amplitude"][1]
    assert len(inverse.peaks()) == 2


def test_a_strong_source_does_not_pass_for_one_sensor_types_noise(head, forward):
    counts = []
    for seed in range(1, 6):
        truth = simulate_lifelike(head, "one", n_trials=300, rng=seed)
        counts.append(len(focal(forward, truth).peaks()))
    assert min(counts) == 1 and sum(counts) <= 6


@pytest.fixture(scope="module")
def switching(head, off_mesh):
    """A source in each hemisphere that the sensors see well, one in each state."""
    gain = fixed_gain(off_mesh, head.info.ch_names[:77])
    truth = simulate_rest(head.info, off_mesh, 2, n_states=2, duration=8, rng=0)
    strengths, x = np.linalg.norm(gain, axis=0), off_mesh["source_rr"][:, 0]
    indices = [np.argsort(-strengths * (side * x > 0.02))[50] for side in (-1, 1)]
    raw = truth.data.copy().pick("meg")
    std = np.sqrt(np.diag(truth.noise_cov.data))[:77, None]
    signal = gain[:, indices] @ truth.currents
    signal /= np.sqrt(np.mean((signal / std) ** 2))
    raw[:] = signal + std * np.random.default_rng(0).standard_normal(signal.shape)
    return replace(truth, data=raw, positions=off_mesh["source_rr"][indices])


def test_continuous_data_epochs_and_a_covariance(forward, switching):
    raw = switching.data
    epochs = mne.make_fixed_length_epochs(raw, 0.5, preload=True)
    cov = mne.compute_raw_covariance(raw)
    for inst, info in (raw, None), (epochs, None), (cov, raw.info):
        inverse = PEBInverse(forward, switching.noise_cov, prior="focal", rng=0)
        table = inverse.fit(inst, info=info).peaks()
        assert len(table) == 2 and table["time"].isna().all()
        assert_finds(table, switching)
    assert_close(inverse.peaks(raw)["amplitude"], table["amplitude"], 1e-2)


@pytest.mark.parametrize("prior", ["focal", "auto"])
def test_each_state_has_its_own_source(forward, switching, prior):
    inverse = PEBInverse(forward, switching.noise_cov, prior=prior, rng=0)
    inverse.fit(switching.data, switching.states)
    table = inverse.peaks(switching.data, switching.states).sort_values("state")
    assert np.all(np.diag(distances(table, switching)) < 0.015) and len(table) == 2
    assert list(inverse.count_probabilities_.argmax(axis=1)) == [1, 1]


def test_auto_chooses_few_sources(fitted, forward, pair):
    auto = focal(forward, pair, prior="auto")
    assert auto.widespread_share_ < 0.1 and "% widespread" in repr(auto)
    assert auto.peaks(pair.data).equals(fitted.peaks(pair.data))


def test_auto_serves_widespread_activity(head, forward, off_mesh):
    truth = simulate_rest(head.info, off_mesh, 200, duration=5, rng=0)
    auto = focal(forward, truth, prior="auto")
    assert auto.widespread_share_ > 0.7
    plain = focal(forward, truth, prior="iid")
    fields = [
        forward["sol"]["data"]
        @ each.apply(truth.data, vector=True).data.reshape(-1, 1000)
        for each in (auto, plain)
    ]
    assert np.corrcoef(*(each[-19:].ravel() for each in fields))[0, 1] > 0.9
    assert np.all(auto.source_std_.data > 0) and auto.peaks()["radius"].notna().all()
    with pytest.warns(RuntimeWarning, match="focal sources describe these data poorly"):
        focal(forward, truth)


def test_states_may_differ_in_how_widespread_they_are(
    head, forward, off_mesh, switching, tmp_path
):
    wide = simulate_rest(head.info, off_mesh, 200, duration=8, rng=0)
    scale = np.sqrt(switching.noise_cov.data[0, 0] / wide.noise_cov.data[0, 0])
    raw = switching.data.copy()
    raw[:, 800:] = wide.data.get_data(raw.ch_names)[:, 800:] * scale
    states = StateSequence.from_windows(raw, 2)
    auto = PEBInverse(forward, switching.noise_cov, prior="auto", rng=0).fit(
        raw, states
    )
    auto.save(tmp_path / "auto.h5")
    auto = read_estimator(tmp_path / "auto.h5")
    assert auto.widespread_share_[0] < 0.1 and auto.widespread_share_[1] > 0.5
    assert (
        set(auto.alternatives()["state"]) == {0, 1}
        and auto.apply(raw, states).data.any()
    )


def test_both_scores_prefer_dipoles_for_two_sources(forward, pair):
    fits = {
        prior: focal(forward, pair, prior=prior, predictive=True, noise_model="brain")
        for prior in ("iid", "focal", "auto")
    }
    table = compare_models(fits)
    assert table["free_energy"]["focal"] > table["free_energy"]["iid"] + 20
    assert table["delta"]["iid"] < table["delta"][["focal", "auto"]].min() - 20
