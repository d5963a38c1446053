from dataclasses import replace

import mne
import numpy as np
import pytest
from mne.io.constants import FIFF

from mne_peb.simulation import simulate_rest
from tests.helpers import assert_close
from tests.inputs.cases import (
    ALL,
    APPLIED,
    FORWARDS,
    SOURCES,
    UNDETERMINED,
    WITH_EEG,
    each,
)

pytestmark = UNDETERMINED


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
    fitted = case.make(rank=dict(grad=30, mag=10, eeg=8)).fit(case.raw)
    assert (
        fitted.record_.model if case.name == "kalman" else fitted.record_
    ).space.n_modes == 48


@each(WITH_EEG)
def test_every_sensor_type_moves_the_result(case):
    def result():
        fitted = case.make().fit(case.raw)
        # The difference of two free energies is one number, which may stay by chance.
        return fitted.results_["cv"] if case.name == "anatomy" else case.output(fitted)

    expected = result()
    for kind in "mag", "grad", "eeg":
        case.raw.info["bads"] = case.raw.copy().pick(kind, exclude=()).ch_names
        assert np.abs(result() - expected).max() > 1e-3 * np.abs(expected).max()


@pytest.mark.filterwarnings("ignore:The .* signals are about")
@each(ALL)
def test_any_units(case, unchanged):
    expected, data, noise = unchanged(case.name), case.raw.get_data(), case.cov.data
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


@pytest.fixture(scope="module")
def compensated(data, world):
    """Rest as a real CTF array would record it at grade 3, with its references."""
    info = mne.io.read_info(data / "ctf/grade3_raw.fif")
    picks = (
        mne.pick_types(info, ref_meg=True),
        mne.pick_types(info, meg=True, ref_meg=False),
    )
    info = mne.pick_info(info, np.sort(np.r_[picks[0], picks[1][::5]]))
    head = replace(world[0], info=info)
    forward = mne.make_forward_solution(info, head.trans, head.src, head.bem)
    return simulate_rest(info, forward, 8, duration=12, snr_db=5, rng=0), forward


@each(ALL)
def test_references_are_not_data(case, compensated):
    truth, expected = compensated
    case.raw, case.cov, head = (
        truth.data.copy().resample(200),
        truth.noise_cov,
        case.head,
    )
    case.forward = mne.make_forward_solution(
        case.raw.info, head.trans, head.src, head.bem
    )
    assert_close(case.forward["sol"]["data"], expected["sol"]["data"])
    fitted = case.make().fit(case.raw)
    assert (
        fitted.ch_names_ == expected.ch_names and np.isfinite(case.output(fitted)).all()
    )


@pytest.mark.parametrize(
    "coil",
    [
        FIFF.FIFFV_COIL_QUSPIN_ZFOPM_MAG2,
        FIFF.FIFFV_COIL_KIT_GRAD,
        FIFF.FIFFV_COIL_MAGNES_MAG,
    ],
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
