"""Every estimator against what users really bring."""

import logging
import pickle
import warnings
from dataclasses import dataclass

import joblib
import mne
import numpy as np
import pytest
from mne.io.constants import FIFF
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning, NotFittedError

import mne_peb
from mne_peb import StateSequence, _checks, read_estimator
from mne_peb.simulation import simulate_rest
from tests.helpers import assert_close

ALL = ["inverse", "segmenter", "beamformer", "kalman", "coreg", "anatomy"]
SOURCES = [name for name in ALL if name != "segmenter"]
FORWARDS = ["inverse", "beamformer", "kalman"]
APPLIED = [name for name in ALL if name != "anatomy"]
WITH_STATES = ["inverse", "beamformer", "coreg"]
WITH_EEG = [name for name in ALL if name != "coreg"]
# The searches work in single precision.
TOLERANCE = dict.fromkeys(ALL, 1e-4) | dict(coreg=2e-2)

pytestmark = pytest.mark.filterwarnings("ignore:The data do not determine")


@dataclass
class Case:
    """One estimator, and its own copy of the inputs."""

    name: str
    head: object
    raw: object
    cov: object
    forward: object

    def make(self, **changes):
        head, cov, forward = self.head, self.cov, self.forward
        grid = dict(
            method="grid", grid=dict(x=[-0.004, 0, 0.004]), n_replicates=3, n_average=1
        )
        meshes = dict(true=head.src, other=head.off_mesh(80))
        estimator = {
            "inverse": lambda: mne_peb.PEBInverse(forward, cov),
            "segmenter": lambda: mne_peb.HMMSegmenter(
                2, n_components=6, n_init=2, rng=0
            ),
            "beamformer": lambda: mne_peb.HMMBeamformer(forward, cov, n_components=12),
            "kalman": lambda: mne_peb.KalmanEM(
                forward, cov, solver="reduced", tol=0.05, subspace_tol=0.05
            ),
            "coreg": lambda: mne_peb.CoregSearch(
                head.trans,
                head.src,
                head.bem,
                cov,
                n_spatial_modes=15,
                orientation="fixed",
                rng=0,
                **grid,
            ),
            "anatomy": lambda: mne_peb.AnatomyBenchmark(
                meshes,
                head.trans,
                head.bem,
                cov,
                priors="ebb",
                n_states=None,
                n_folds=1,
            ),
        }[self.name]()
        return estimator.set_params(**changes)

    def output(self, fitted, raw=None, *states):
        raw = self.raw if raw is None else raw
        if self.name == "anatomy":
            return fitted.summary()["delta_f"].to_numpy()
        return (
            fitted.predict_proba(raw).T
            if self.name == "segmenter"
            else fitted.apply(raw, *states).data
        )

    def run(self, **changes):
        return self.output(self.make(**changes).fit(self.raw))

    def refuses(self, match):
        with pytest.raises(ValueError, match=match):
            self.make().fit(self.raw)

    def agrees_with(self, expected):
        assert_close(self.run(), expected, TOLERANCE[self.name])


@pytest.fixture(scope="module")
def world(head, off_mesh):
    src = head.src.copy()
    for space in src:  # the 162 vertices of the next coarser mesh
        space.update(vertno=np.arange(162), nuse=162, use_tris=None, nuse_tri=0)
        space["inuse"][162:] = 0
    small = type(head)(**{**vars(head), "src": src})
    truth = simulate_rest(
        head.info, off_mesh, 8, n_states=2, duration=12, lifetime=0.5, snr_db=5, rng=0
    )
    return small, truth, small.make_forward()


@pytest.fixture
def case(request, world):
    head, truth, forward = world
    # MNE's own copies share their projectors' channel lists.
    own = pickle.loads(pickle.dumps((truth.data, truth.noise_cov, forward)))
    return Case(request.param, head, *own)


@pytest.fixture
def log(caplog):
    mne.utils.logger.addHandler(caplog.handler)
    with mne.use_log_level(logging.INFO):
        yield caplog
    mne.utils.logger.removeHandler(caplog.handler)


def each(names):
    return pytest.mark.parametrize("case", names, indirect=True)


def space_of(fitted):
    return (
        getattr(fitted, "_average", None).space
        if hasattr(fitted, "_average")
        else fitted._space
    )


# Estimators as such


@each(ALL)
def test_survives_cloning_pickling_and_saving(case, tmp_path):
    estimator = case.make()
    for call in (
        lambda: case.output(estimator),
        lambda: estimator.save(tmp_path / "no.h5"),
    ):
        with pytest.raises(NotFittedError):
            call()
    inputs = (
        case.raw.get_data(),
        case.raw.info,
        dict(case.cov),
        case.forward["sol"],
        list(case.head.src),
    )
    before = joblib.hash(inputs)
    expected = case.output(estimator.fit(case.raw))
    assert joblib.hash((case.raw.get_data(), *inputs[1:])) == before
    assert (
        repr(estimator).startswith(f"<{type(estimator).__name__} | ")
        and len(repr(estimator)) < 150
    )
    estimator.save(tmp_path / "fit.h5")
    joblib.dump(estimator, tmp_path / "fit.joblib")
    again = clone(estimator).set_params(verbose=False).fit(case.raw)
    for twin in (
        read_estimator(tmp_path / "fit.h5"),
        joblib.load(tmp_path / "fit.joblib"),
        again,
    ):
        assert_close(case.output(twin), expected, 1e-9)


# Channels and noise


@pytest.mark.filterwarnings("ignore:The data have rank")
@pytest.mark.parametrize("cleaned", ["data", "noise"])
@each(ALL)
def test_low_rank_survives_a_float32_file(case, tmp_path, log, cleaned):
    picks = mne.pick_types(case.raw.info, meg="grad")
    mixing = np.random.default_rng(0).standard_normal((len(picks), len(picks)))
    cleaning = np.eye(len(case.raw.ch_names))
    cleaning[np.ix_(picks, picks)] = mixing[:, 5:] @ np.linalg.pinv(mixing[:, 5:])
    full = 77 if case.name == "coreg" else 95
    if cleaned == "data" or case.name == "segmenter":
        case.raw[:] = cleaning @ case.raw.get_data()
        message = f"the data have rank {full - 5}"
    else:
        case.cov["data"] = cleaning @ case.cov.data @ cleaning.T
        message = f"rank {full} and the noise rank {full - 5}. They share {full - 5}"
    expected = case.run()
    case.raw.save(tmp_path / "single_raw.fif")
    case.raw = mne.io.read_raw(tmp_path / "single_raw.fif")  # also not preloaded
    log.clear()
    case.agrees_with(expected)
    assert message in log.text


@each(["inverse", "kalman"])
def test_rank_can_be_stated(case):
    assert (
        space_of(case.make(rank=dict(grad=30, mag=10, eeg=8)).fit(case.raw)).n_modes
        == 48
    )


@each(WITH_EEG)
def test_every_sensor_type_moves_the_result(case):
    expected = case.run()
    for kind in "mag", "grad", "eeg":
        case.raw.info["bads"] = case.raw.copy().pick(kind, exclude=()).ch_names
        assert np.abs(case.run() - expected).max() > 1e-3 * np.abs(expected).max()


@each(ALL)
def test_any_units(case):
    expected, data, noise = case.run(), case.raw.get_data(), case.cov.data
    for factor in 1e-12, 1e12:
        case.raw[:], case.cov["data"] = data * factor, noise * factor**2
        case.agrees_with(
            expected * (1 if case.name in ("segmenter", "anatomy") else factor)
        )


@each(ALL)
def test_any_channel_order(case):
    fitted, rng = case.make().fit(case.raw), np.random.default_rng(0)
    expected, names = case.output(fitted), case.raw.ch_names.copy()
    case.raw.reorder_channels(rng.permutation(names).tolist())
    case.cov.pick_channels(rng.permutation(names).tolist())
    case.forward.pick_channels(rng.permutation(names).tolist(), ordered=True)
    assert_close(case.output(fitted), expected)
    case.agrees_with(expected)


@each(SOURCES)
def test_bad_channels_are_pooled(case, log):
    first, second, third = case.raw.ch_names[:3]
    case.raw.info["bads"], case.cov["bads"], case.forward["info"]["bads"] = (
        [first],
        [second],
        [third],
    )
    case.raw[0] = np.nan
    lost = {first, second, third} if case.name in FORWARDS else {first, second}
    assert not lost & set(case.make().fit(case.raw).ch_names_)
    assert f"{second}: bad or missing in the noise covariance" in log.text
    case.raw.rename_channels(lambda name: f"other {name}")
    case.refuses("No good channel is common.*other MEG")


@each(APPLIED)
def test_data_that_differ_at_apply(case):
    fitted, name = case.make().fit(case.raw), case.raw.ch_names[3]
    with pytest.raises(ValueError, match=f"bad or missing: {name}"):
        case.output(fitted, case.raw.copy().drop_channels(name))
    with pytest.raises(ValueError, match=f"Flat channels.*{name}"):
        case.output(fitted, case.raw.copy().apply_function(lambda x: 0 * x, name))
    case.raw.add_proj(mne.compute_proj_raw(case.raw, n_grad=1, n_mag=0, n_eeg=0))
    with pytest.raises(ValueError, match="projectors of these data"):
        case.output(fitted)


@each(ALL)
def test_projectors_active_or_not(case):
    artefact = np.random.default_rng(0).standard_normal(51)
    names = case.raw.copy().pick("grad").ch_names[:51]
    vector = dict(
        col_names=names,
        row_names=None,
        nrow=1,
        ncol=51,
        data=artefact[None] / np.linalg.norm(artefact),
    )
    case.raw.add_proj(mne.Projection(data=vector, desc="artefact"))
    expected = case.run()
    case.raw[names] = case.raw.get_data(names) + 1e-9 * np.outer(
        artefact, np.sin(case.raw.times)
    )
    case.agrees_with(expected)
    case.raw.apply_proj()
    case.agrees_with(expected)


@each(ALL)
def test_eeg_needs_an_average_reference_only_for_sources(case):
    case.raw.del_proj()
    if case.name in ("segmenter", "coreg"):
        assert np.isfinite(case.run()).all()
    else:
        case.refuses(r'set_eeg_reference\("average", projection=True\)')


@each(SOURCES)
def test_compensation_grades_must_agree(case):
    other = case.raw.copy()
    for channel in other.info["chs"][:77]:
        channel["coil_type"] += 3 << 16
    with pytest.raises(ValueError, match="grade 3, and .* grade 0"):
        case.make().fit([case.raw, other])


@pytest.mark.parametrize(
    "coil", [FIFF.FIFFV_COIL_QUSPIN_ZFOPM_MAG2, FIFF.FIFFV_COIL_KIT_GRAD]
)
@each(ALL)
def test_other_systems_with_few_channels(case, coil):
    info = case.raw.pick("mag").del_proj().info
    for channel in info["chs"]:
        channel["coil_type"] = coil
    case.forward = mne.make_forward_solution(
        info, case.head.trans, case.head.src, case.head.bem
    )
    changes = {"inverse": dict(n_spatial_modes=100), "segmenter": dict(n_components=40)}
    assert np.isfinite(case.run(**changes.get(case.name, {}))).all()


@each(ALL)
def test_flat_and_non_finite_channels(case):
    name, alive = case.raw.ch_names[5], case.raw.copy()
    case.raw[5, 300] = np.inf
    case.refuses(f"{name} is NaN or infinite at 1.500 s")
    case.raw[5] = 1e-13
    case.refuses(f"Flat channels.*{name}")
    case.raw = mne.concatenate_raws([alive, case.raw])
    case.refuses(f"Flat channels in run 1 .*{name}")


@each(APPLIED)
def test_offsets_are_removed_or_warned_of(case):
    fitted = case.make().fit(case.raw)
    shifted = case.raw.copy().apply_function(lambda x: x + 3 * x.std())
    if case.name in ("segmenter", "kalman"):
        assert_close(case.output(fitted, shifted), case.output(fitted))
    else:
        with pytest.warns(RuntimeWarning, match="offsets are larger"):
            case.output(fitted, shifted)


@each(ALL)
def test_head_positions(case):
    moved = case.raw.copy()
    moved.info["dev_head_t"]["trans"][2, 3] += 0.005
    if case.name != "segmenter":
        with pytest.warns(RuntimeWarning, match="5.0 mm from"):
            case.make().fit([case.raw, moved])
    case.raw.info["dev_head_t"] = None
    if case.name == "segmenter":
        assert case.make().fit([case.raw, moved]).converged_
    else:
        case.refuses("no head position")


# Sources


@each(FORWARDS)
def test_kinds_of_source_space(case, volume_forward, template):
    grid = mne.setup_volume_source_space(pos=20.0, sphere=(0, -0.02, 0, 0.03))
    grid[0].update(type="vol", subject_his_id="fsaverage5")
    left = mne.forward.restrict_forward_to_label(
        case.forward, mne.Label(np.arange(90), hemi="lh")
    )
    forwards = {
        mne.VolSourceEstimate: [
            volume_forward,
            case.head.make_forward(case.head.off_mesh(50)),
        ],
        mne.MixedSourceEstimate: [case.head.make_forward(case.head.src + grid)],
        mne.SourceEstimate: [left],
    }
    case.raw.crop(0, 3)
    for cls, own in forwards.items():
        for case.forward in own:
            stc = case.make().fit(case.raw).apply(case.raw)
            assert type(stc) is cls and np.isfinite(stc.data).all() and stc.data.any()
            assert all(
                map(
                    np.array_equal,
                    stc.vertices,
                    [s["vertno"] for s in case.forward["src"]],
                )
            )


@each(FORWARDS)
def test_any_orientation_of_the_forward(case):
    expected, plain = case.run(), case.forward
    for options in dict(surf_ori=True), dict(force_fixed=True):
        case.forward = mne.convert_forward_solution(plain, **options)
        case.agrees_with(expected)


@pytest.mark.parametrize("orientation", ["fixed", "auto"])
@each(FORWARDS)
def test_silent_sources_in_a_sphere(case, orientation):
    centre = mne.transforms.apply_trans(case.head.trans, case.head.bem["r0"])
    outward = np.random.default_rng(0).normal(0, 0.02, (30, 3))
    outward[0] = 0
    normals = np.vstack([[0, 0, 1], outward[1:10], outward[10:, ::-1]])
    points = dict(
        rr=centre + outward, nn=normals / np.linalg.norm(normals, axis=1, keepdims=True)
    )
    case.forward = case.head.make_forward(mne.setup_volume_source_space(pos=points))
    case.raw.pick("meg")
    estimate = np.abs(case.run(orientation=orientation))
    assert np.isfinite(estimate).all() and estimate[0].max() < estimate.max()


# Time


@each(ALL)
def test_nothing_comes_from_a_bad_span(case):
    case.raw.set_annotations(mne.Annotations(4, 1, "BAD_jump"))
    clean = np.r_[:800, 1000:2400] if case.name != "anatomy" else slice(None)
    expected = case.run()[..., clean]
    case.raw[:, 800:1000] = 1.0
    case.raw[0, 900] = np.nan
    found = case.run()
    assert np.isfinite(found).all()
    assert_close(found[..., clean], expected, 1e-9)


@each(["segmenter", "beamformer", "kalman"])
def test_nothing_crosses_a_join(case):
    fitted = case.make().fit(case.raw)
    if case.name == "beamformer":
        case.output = lambda fitted, raw: (
            fitted.apply(raw, output="z_power", window=0.3).data
        )
    runs = [case.raw.copy().crop(0, 5), case.raw.copy().crop(7)]
    expected = np.hstack([case.output(fitted, run) for run in runs])
    assert_close(case.output(fitted, mne.concatenate_raws(runs)), expected, 1e-5)


@each(WITH_STATES)
def test_undefined_rare_and_foreign_states(case, world):
    labels = world[1].states.labels.copy()
    labels[:50], labels[50:53] = -1, 2
    states = StateSequence(labels, 200.0, n_states=4)
    with pytest.warns(RuntimeWarning, match=r"States \[2, 3\].*shrunk"):
        fitted = case.make().fit(case.raw, states)
    estimate = case.output(fitted, case.raw, states)
    assert (
        np.isfinite(estimate).all()
        and not estimate[:, :50].any()
        and estimate[:, 50:].any(axis=0).all()
    )
    for foreign, match in (
        (StateSequence(labels[:999], 200.0), "999 samples.* 2400"),
        (StateSequence(labels, 100.0), "100 Hz.* 200 Hz"),
    ):
        for call in fitted.apply, fitted.fit:
            with pytest.raises(ValueError, match=match):
                call(case.raw, foreign)


@each(["inverse", "beamformer"])
def test_states_of_another_model_or_of_other_epochs(case):
    epochs = mne.make_fixed_length_epochs(case.raw, 1.0, preload=True)
    states = StateSequence.from_windows(epochs[:6], 3)
    fitted = case.make().fit(epochs[:6], states)
    with pytest.raises(ValueError, match="start at samples 0 and 1200"):
        fitted.apply(epochs[6:], states)
    labels = states.labels % 2
    other = StateSequence(labels, 200.0, probabilities=np.eye(2)[labels])
    with pytest.raises(ValueError, match="2 states, and the fit had 3"):
        fitted.apply(epochs[:6], other)
    with pytest.raises(ValueError, match="standard error"):
        fitted.apply(epochs.standard_error(), states)


@each([*FORWARDS, "coreg"])
def test_an_estimate_too_large_is_refused(case, monkeypatch):
    fitted = case.make().fit(case.raw)
    monkeypatch.setattr(_checks, "memory_limit", lambda: 1e6)
    with pytest.raises(MemoryError, match=r"x 2400\) would take .* GB.*label="):
        fitted.apply(case.raw)
    assert fitted.apply(case.raw, label=[3, 5]).data.shape == (2, 2400)


@each(["inverse", "segmenter", "beamformer"])
def test_fewer_samples_than_modes(case):
    case.raw.crop(0, 0.04)
    if case.name == "inverse":
        case.raw = mne.EvokedArray(case.raw.get_data(), case.raw.info)
    with pytest.warns(RuntimeWarning) as caught:
        assert np.isfinite(case.run()).all()
    assert "samples" in str(caught[0].message)


@each([*FORWARDS, "coreg"])
def test_nothing_but_noise(case):
    real = np.abs(case.run()).max()
    std = np.sqrt(np.diag(case.cov.data))[:, None]
    case.raw[:] = std * np.random.default_rng(0).standard_normal((len(std), 2400))
    with warnings.catch_warnings(record=True, action="always") as caught:
        estimate = case.run(**dict(tol=1e-4) if case.name == "kalman" else {})
    assert any("noise" in str(each.message).lower() for each in caught)
    # A beamformer has unit gain, so the noise passes through it.
    assert (
        np.isfinite(estimate).all()
        if case.name == "beamformer"
        else np.abs(estimate).max() < real / 5
    )


@each([name for name in ALL if name != "beamformer"])
def test_running_out_of_iterations(case):
    changes = dict(method="auto", grid=None, n_starts=1) if case.name == "coreg" else {}
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        assert not case.make(max_iter=1, **changes).fit(case.raw).converged_
