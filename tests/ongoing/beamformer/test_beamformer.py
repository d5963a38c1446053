import mne
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from mne.beamformer import apply_lcmv_raw, make_lcmv
from scipy import signal
from scipy.ndimage import uniform_filter1d

from mne_peb import Head, HMMBeamformer, StateSequence, read_estimator
from mne_peb.simulation import (
    simulate_martinez_vargas,
    simulate_rest,
    simulate_woolrich,
)
from tests.helpers import assert_close, fixed_gain

SOME = np.arange(0, 900, 60)


@pytest.fixture(scope="module")
def truth(head, off_mesh):
    return simulate_martinez_vargas(
        head.info, off_mesh, duration=30, lifetime=0.5, rng=0
    )


@pytest.fixture(scope="module")
def fitted(forward, truth):
    return HMMBeamformer(forward, truth.noise_cov, n_components=40, rng=0).fit(
        truth.data, truth.states
    )


@pytest.fixture(scope="module")
def scene(forward, patches):
    """Make beta-band gradiometer data from the envelopes of some strong sources."""
    info = patches.data.copy().pick("grad").del_proj().info
    gain = fixed_gain(forward, info.ch_names)
    strong = np.flatnonzero(
        np.linalg.norm(gain, axis=0) > np.median(np.linalg.norm(gain, axis=0))
    )
    spots = [(-0.04, 0.0, 0.09), (0.04, 0.0, 0.09), (-0.04, 0.025, 0.085)]
    sources = [
        strong[np.linalg.norm(forward["source_rr"][strong] - s, axis=1).argmin()]
        for s in spots
    ]

    def make(envelopes):
        rng = np.random.default_rng(0)
        field = (
            gain[:, sources] @ (rng.standard_normal(envelopes.shape) * envelopes) * 1e-8
        )
        raw = mne.io.RawArray(field + rng.normal(0, field.std() / 2, field.shape), info)
        return raw.filter(13, 30)

    return sources, make


def equals_mne(raw, forward, cov):
    free = forward["src"].kind != "surface"
    norm = "unit-noise-gain" if free else None
    ours = HMMBeamformer(
        forward, cov, n_components=None, reduce_rank=False, weight_norm=norm
    )
    ours.fit(raw, StateSequence.from_windows(raw, 1))
    data_cov = mne.Covariance(
        np.cov(raw.get_data(ours.ch_names_)), ours.ch_names_, [], [], raw.n_times
    )
    if not free:
        forward = mne.convert_forward_solution(forward, force_fixed=True)
    options = dict(
        pick_ori="max-power" if free else None, weight_norm=norm, verbose="error"
    )
    filters = make_lcmv(raw.info, forward, data_cov, noise_cov=cov, **options)
    theirs = apply_lcmv_raw(raw, filters, verbose="error")
    estimate = ours.apply(raw, StateSequence.from_windows(raw, 1))
    assert type(estimate) is type(theirs)
    assert_close(estimate.data, theirs.data)


@pytest.mark.filterwarnings("ignore:The data hold only")
@pytest.mark.parametrize("system", ["neuromag", "ctf"])
def test_one_state_equals_mne(data, real_evokeds, baseline_cov, template, system):
    if system == "ctf":
        raw = mne.io.read_raw(data / "ctf/grade3_raw.fif", preload=True)
        cov = mne.make_ad_hoc_cov(raw.info)
    else:
        values = np.hstack([evoked.data for evoked in real_evokeds.values()])
        raw, cov = (
            mne.io.RawArray(values, real_evokeds["Left visual"].info.copy()),
            baseline_cov,
        )
        raw.info["bads"] = cov["bads"]
    volume = mne.setup_volume_source_space(pos=25.0, bem=template.bem)
    for src in template.src, volume:
        forward = Head(raw.info, template.trans, src, template.bem).make_forward()
        equals_mne(raw, forward, cov)


def test_outputs_equal_the_papers_formulas(fitted, forward, truth):
    raw, states, labels = truth.data, truth.states, truth.states.labels
    kernels, data = fitted.kernel_[:, SOME], raw.get_data()
    gain = fixed_gain(forward, fitted.ch_names_)[:, SOME]
    np.testing.assert_allclose(np.vecdot(kernels, gain.T), 1, 1e-6)
    amplitude = np.einsum("tsc,ct->st", kernels[labels], data)
    std = np.array([amplitude[:, labels == k].std(axis=1, ddof=1) for k in range(5)])[
        labels
    ].T
    centred = np.einsum(
        "tsc,ct->st", kernels[labels], data - data.mean(axis=1, keepdims=True)
    )
    power = np.abs(signal.hilbert(centred)) / std
    for output, expected in dict(
        amplitude=amplitude, z=centred / std, z_power=power
    ).items():
        assert_close(
            fitted.apply(raw, states, label=SOME, output=output).data, expected, 1e-5
        )
    smooth = fitted.apply(
        raw, states, label=SOME, output="z_power", window=0.2, sfreq=10
    )
    assert smooth.tstep == 0.1
    assert_close(smooth.data[:, 1:-1], uniform_filter1d(power, 40)[:, 20:-20:20], 1e-5)
    sampled = fitted.apply(
        raw, states, label=SOME[:3], output="z_power", n_draws=100
    ).data
    assert (
        min(np.corrcoef(pair)[0, 1] for pair in zip(sampled, power, strict=False)) > 0.9
    )


def test_soft_switching_mixes_the_filters(forward, truth):
    raw, weights = truth.data, np.random.default_rng(0).dirichlet(np.ones(5), 6000)
    soft = HMMBeamformer(forward, switching="soft", n_components=20).fit(
        raw, truth.states
    )
    states = StateSequence(weights.argmax(axis=1), 200.0, probabilities=weights)
    expected = np.einsum(
        "tk,ksc,ct->st", weights, soft.kernel_[:, SOME], raw.get_data(), optimize=True
    )
    assert_close(soft.apply(raw, states, label=SOME).data, expected, 1e-5)
    with pytest.raises(ValueError, match="needs the probabilities"):
        soft.apply(raw, truth.states)


def test_arbitrary_states_add_no_peak_and_no_step(volume_forward, scene):
    raw = scene[1](np.ones((3, 24000)))
    states = StateSequence(np.arange(24000) // 20 % 3, 200.0)  # a switch at 10 Hz
    pair = [
        HMMBeamformer(volume_forward).fit(raw, s).apply(raw, s).data
        for s in (states, None)
    ]
    assert min(np.corrcoef(a, b)[0, 1] for a, b in zip(*pair, strict=True)) > 0.95
    steps = np.abs(np.diff(pair[0])) / pair[0].std(axis=1, keepdims=True)
    assert steps[:, 19::20].mean() == pytest.approx(steps.mean(), rel=0.05)
    frequencies, spectra = signal.welch(
        np.array(pair) / pair[1].std(1)[:, None], 200, nperseg=400
    )
    ratio = np.divide(*spectra.mean(axis=1))[(frequencies > 13) & (frequencies < 30)]
    assert np.ptp(ratio) < 0.05
    extra = np.subtract(*spectra.mean(axis=1))
    assert extra.max() < 0.01 * spectra.mean(axis=1).max()


def test_seed_map_finds_the_coupled_source_and_not_the_neighbour(forward, scene):
    (seed, partner, neighbour), make = scene
    slow = np.repeat(np.random.default_rng(1).uniform(0.2, 2, (2, 120)), 200, axis=1)
    raw, states = (
        make(slow[[0, 0, 1]]),
        StateSequence(np.arange(24000) // 500 % 2, 200.0),
    )
    beamformer = HMMBeamformer(forward).fit(raw, states)
    values = beamformer.seed_regression(raw, states, seed=seed).data[:, 0]
    assert values[partner] > 0.9 * values.max() > 10 and values[seed] == 0
    assert abs(values[neighbour]) < values[partner] / 4
    leaky = beamformer.seed_regression(
        raw, states, seed=seed, remove_leakage=False, autocorrelation=False
    ).data[:, 0]
    power = beamformer.apply(raw, states, output="z_power", window=0.5, sfreq=2).data
    assert leaky[partner] == pytest.approx(
        sm.OLS(power[partner], sm.add_constant(power[seed])).fit().tvalues[1], 1e-4
    )


def test_glm_equals_statsmodels_and_finds_the_drop(forward, scene):
    (source, *_), make = scene
    task = np.arange(24000) // 2000 % 2
    raw = make(np.array([1 - 0.5 * task, task * 0 + 1, task * 0 + 1]))
    raw.set_annotations(mne.Annotations(np.arange(10, 120, 20), 10, "task"))
    states = StateSequence(np.arange(24000) // 300 % 2, 200.0)
    beamformer = HMMBeamformer(forward).fit(raw, states)
    values = beamformer.glm(raw, states, contrast="task", autocorrelation=False).data[
        :, 0
    ]
    assert values[source] < 0.95 * values.min() < -10
    power = beamformer.apply(raw, states, label=[source], output="z_power").data[0]
    windows = (np.arange(24000) + 10) // 20  # each is centred on every twentieth sample
    table = pd.DataFrame(
        dict(power=power, task=task, constant=1, state=states.labels, window=windows)
    )
    table = table[table["window"] < 1200]

    def fit(rows):
        means = rows.groupby("window").mean()
        return sm.OLS(means["power"], means[["task", "constant"]]).fit()

    assert values[source] == pytest.approx(fit(table).tvalues["task"], 1e-4)
    design = pd.DataFrame(dict(task=task, constant=1.0))
    options = dict(design=design, label=[source], contrast=[{"task": 1}, [-1, 0]])
    options.update(autocorrelation=False)
    assert_close(
        beamformer.glm(raw, states, **options).data[0],
        [values[source], -values[source]],
    )
    commonest = table.groupby("window")["state"].transform(
        lambda s: np.bincount(s).argmax()
    )
    fits = [fit(table[(table["state"] == k) & (commonest == k)]) for k in (0, 1)]
    effects, weights = np.array(
        [(f.params["task"], f.bse["task"] ** -2) for f in fits]
    ).T
    for within, expected in (
        (1, fits[1].tvalues["task"]),
        ("states", effects @ weights / weights.sum() ** 0.5),
    ):
        assert beamformer.glm(raw, states, within=within, **options).data[
            0, 0
        ] == pytest.approx(expected, 1e-4)
    with pytest.raises(ValueError, match="no column 'rest'"):
        beamformer.glm(raw, states, contrast={"rest": 1})
    with pytest.raises(ValueError, match="cannot estimate"):
        beamformer.glm(raw, states, design=np.ones((24000, 2)), contrast=[1, 0])


def test_a_rare_state_does_not_inflate_t(forward, patches):
    info = patches.data.copy().pick("grad").del_proj().info
    raw = mne.io.RawArray(
        np.random.default_rng(0).normal(0, 1e-12, (info["nchan"], 12000)), info
    )
    labels = np.arange(12000) // 1000 % 2
    for start in 2200, 2600, 6200:  # three windows, in both conditions
        labels[start - 4 : start + 16] = 2
    states = StateSequence(labels, 200.0)
    with pytest.warns(RuntimeWarning):  # of the rare state, and of data that are noise
        beamformer = HMMBeamformer(forward).fit(raw, states)
    design = np.c_[np.arange(12000) // 400 % 2, np.ones(12000)]
    t = beamformer.glm(
        raw, states, contrast=[1, 0], design=design, within="states"
    ).data
    assert np.abs(t).max() < 5 and t.std() == pytest.approx(1, abs=0.3)


def test_epochs_and_threads(fitted, truth):
    epochs = mne.make_fixed_length_epochs(truth.data, 3.0)
    states = StateSequence(truth.states.labels.reshape(10, 600), 200.0)
    whole = fitted.apply(truth.data, truth.states).data
    assert_close(np.hstack([stc.data for stc in fitted.apply(epochs, states)]), whole)
    power = fitted.apply(epochs, states, output="z_power", sfreq=7)
    assert len(power) == 10 and power[0].data.shape[1] == 21
    fitted.set_params(n_jobs=2)
    np.testing.assert_array_equal(fitted.apply(truth.data, truth.states).data, whole)
    fitted.set_params(n_jobs=None)


@pytest.mark.filterwarnings("ignore:FastICA did not converge")
def test_the_lead_field_follows_an_ica(forward, scene, tmp_path):
    raw = scene[1](np.ones((3, 6000)))
    ica = mne.preprocessing.ICA(3, max_iter=50, rng=0).fit(raw)
    ica.exclude = [0]
    beamformer = HMMBeamformer(forward, ica=ica).fit(ica.apply(raw))
    gain = fixed_gain(forward, raw.ch_names)[:, SOME] * 1e-3  # far above the ICA's mean
    cleaned = ica.apply(mne.EvokedArray(gain, raw.info)).data
    np.testing.assert_allclose(
        np.vecdot(beamformer.kernel_[SOME], cleaned.T), 1e-3, 1e-4
    )
    beamformer.save(tmp_path / "ica.h5")
    assert_close(
        read_estimator(tmp_path / "ica.h5").fit(raw).kernel_, beamformer.kernel_
    )


def test_woolrichs_simulation(template):
    forward = template.make_forward(template.off_mesh(300))
    truth = simulate_woolrich(template.info, forward, duration=100, lifetime=0.5, rng=0)
    found = []
    for states in None, truth.states:
        beamformer = HMMBeamformer(forward, truth.noise_cov).fit(truth.data, states)
        course = beamformer.apply(truth.data, states, label=truth.indices[:1]).data[0]
        found.append(abs(np.corrcoef(course, truth.currents[0])[0, 1]))
        slope = course @ truth.currents[0] / np.sum(truth.currents[0] ** 2)
        assert abs(slope) == pytest.approx(1, abs=0.5)  # in A m, not along the radius
    assert found[1] > found[0]


def test_z_ignores_offsets_and_responses_can_be_beamformed(forward, fitted, truth):
    shifted = truth.data.copy().apply_function(lambda x: x + 5 * x.std())
    first, second = (
        fitted.apply(raw, truth.states, label=SOME, output="z").data
        for raw in (truth.data, shifted)
    )
    assert_close(second, first)
    plain = HMMBeamformer(forward, truth.noise_cov, n_components=40).fit(truth.data)
    evoked = mne.EvokedArray(truth.data.get_data(stop=50), truth.data.info)
    expected = plain.apply(truth.data, label=SOME).data[:, :50]
    assert_close(plain.apply(evoked, label=SOME).data, expected)


def test_states_that_mean_nothing_are_shrunk_and_true_ones_gain(
    head, forward, off_mesh
):
    truth = simulate_rest(
        head.info, off_mesh, 120, n_states=3, duration=20, snr_db=20, rng=0
    )
    beamformer = HMMBeamformer(forward, truth.noise_cov, reg=0.001)
    assert beamformer.fit(truth.data).gain_ is None
    beamformer.fit(truth.data, truth.states)
    assert beamformer.gain_ > 1 and beamformer.shrinkage_.max() <= 0.3
    shuffled = StateSequence(
        np.random.default_rng(0).permutation(truth.states.labels), 200.0
    )
    beamformer.fit(truth.data, shuffled)
    assert 0 <= beamformer.gain_ < 0.1 and beamformer.shrinkage_.min() >= 0.7
    assert beamformer.set_params(shrinkage=0).fit(truth.data, shuffled).gain_ < 0

    # A region of one source has that source's signal.
    signal = beamformer.region_time_courses(
        truth.data, dict(one=[5]), shuffled
    ).get_data()
    assert_close(
        abs(signal), abs(beamformer.apply(truth.data, shuffled, label=[5]).data)
    )
