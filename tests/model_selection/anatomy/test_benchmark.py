import mne
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.spatial.distance import cdist

from mne_peb import (
    AnatomyBenchmark,
    AnatomyGroup,
    MeshLibrary,
    PEBInverse,
    StateSequence,
    cross_validate,
    viz,
)
from mne_peb._model_selection.anatomy import scoring
from mne_peb.simulation import simulate_rest
from tests.helpers import write_coarse_subject
from tests.model_selection.test_validation import minimum_norm

QUICK = dict(priors="ebb", n_folds=2, n_states=2)


@pytest.fixture(scope="module")
def library(tmp_path_factory):
    folder = tmp_path_factory.mktemp("subjects")
    return MeshLibrary(
        write_coarse_subject(folder), folder, spacing="ico4", orders=[1, 4, 12]
    )


@pytest.fixture(scope="module")
def subjects(head, off_mesh):
    return [
        simulate_rest(
            head.info, off_mesh, 12, n_states=3, duration=15, lifetime=1, rng=seed
        )
        for seed in range(4)
    ]


@pytest.fixture(scope="module")
def run(head, library, subjects):
    def run(subject=0, **settings):
        truth = subjects[subject]
        benchmark = AnatomyBenchmark(
            library, head.trans, head.bem, **{**QUICK, **settings}
        )
        return benchmark.fit(truth.data.copy().pick("meg"), truth.states)

    return run


@pytest.fixture(scope="module")
def fitted(run):
    return [run(subject) for subject in range(4)]


def test_evidence_rises_with_detail_and_the_controls_remove_that(fitted, run, library):
    table = fitted[0].results_
    assert len(table) == 4 * 2 * 2 and not table.query("mesh == 'true'")[
        ["delta_cv", "delta_f", "distance"]
    ].any(axis=None)
    group = AnatomyGroup(fitted)
    assert (
        np.all(np.diff(group.tests["delta_f"][:3]) > 0)
        and group.tests["delta_f"][0] < -100
    )
    effect = fitted[0].summary()["delta_f"][0]
    assert abs(run(snr_db=-25).summary()["delta_f"][0]) < -effect / 10
    assert run(shuffle=True).summary()["cv"].max() < fitted[0].summary()["cv"].min() / 3
    figures = (
        viz.plot_anatomy_group(group),
        viz.plot_anatomy_conditions(dict(real=group)),
    )
    assert all(ax.lines for figure in figures for ax in figure.axes)
    assert (
        viz.plot_anatomy_resolution(group).axes[1].patches
        and viz.plot_anatomy_subject(fitted[0]).axes[0].lines
    )
    assert len(viz.plot_meshes(library, [1, "true"]).axes) == 2


def test_equals_the_inversion_and_the_validation_alone(head, template, patches):
    meshes, evoked = (
        dict(white=head.src, other=head.off_mesh(400)),
        patches.data.copy().pick("meg"),
    )
    benchmark = AnatomyBenchmark(
        meshes,
        head.trans,
        template.bem,
        priors=dict(ebb="ebb", mne=minimum_norm),
        n_folds=2,
    )
    table = benchmark.fit(evoked).results_.query("mesh == 'white'")
    forward = mne.make_forward_solution(
        evoked.info, head.trans, head.src, template.bem, mindist=5
    )
    alone = (
        cross_validate(PEBInverse(forward), evoked, n_folds=2),
        cross_validate(minimum_norm, evoked, forward=forward, n_folds=2),
    )
    np.testing.assert_allclose(table["cv"], pd.concat(alone)["cv"], atol=0.05)
    whole = benchmark.set_params(n_folds=0, priors=["ebb"]).fit(evoked).results_
    assert whole["free_energy"][0] == pytest.approx(
        PEBInverse(forward).fit(evoked).free_energy_, abs=0.1
    )


def test_resumes_after_an_interruption(run, fitted, tmp_path, monkeypatch):
    calls, score = [], scoring.score_prior

    def failing(*arguments):
        calls.append(1)
        if len(calls) == 3:
            raise KeyboardInterrupt
        return score(*arguments)

    monkeypatch.setattr(scoring, "score_prior", failing)
    with pytest.raises(KeyboardInterrupt):
        run(cache=tmp_path)
    pd.testing.assert_frame_equal(run(cache=tmp_path).results_, fitted[0].results_)
    assert len(calls) == 5
    run(1, cache=tmp_path)
    assert len(calls) == 9 and len(list(tmp_path.glob("gain*"))) == 4


def test_workers_change_nothing(run, fitted):
    pd.testing.assert_frame_equal(run(n_jobs=2).results_, fitted[0].results_)


@pytest.mark.parametrize("control", [dict(shuffle=True), dict(snr_db=0)])
def test_offsets_and_channel_order_change_nothing(head, subjects, control):
    meshes = dict(white=head.src, other=head.off_mesh(400))
    benchmark = AnatomyBenchmark(meshes, head.trans, head.bem, **QUICK, **control)
    raw, states = subjects[0].data.copy().pick("grad"), subjects[0].states
    expected = benchmark.fit(raw, states).results_
    raw.reorder_channels(raw.ch_names[::-1]).apply_function(lambda x: x + 5 * x.std())
    pd.testing.assert_frame_equal(benchmark.fit(raw, states).results_, expected)


def test_states_and_runs_that_win_no_epoch(head, subjects):
    raw = subjects[0].data.copy().pick("grad")
    labels = np.arange(raw.n_times) % 10 == 0, np.full(raw.n_times, -1)
    states = [StateSequence(each, raw.info["sfreq"]) for each in labels]
    meshes = dict(white=head.src, other=head.off_mesh(400))
    benchmark = AnatomyBenchmark(meshes, head.trans, head.bem, **QUICK)
    with pytest.warns(RuntimeWarning, match="Only 1 states"):
        assert set(benchmark.fit([raw, raw], states).results_["state"]) == {0}


def test_group_statistics():
    rng = np.random.default_rng(0)
    meshes, means = [1, 10, 20, "true"], np.array([-9, -3, 0.3, 0])
    values = means + rng.standard_normal((12, 4)) * [1, 1, 1, 0]
    tables = [
        pd.DataFrame(
            dict(
                mesh=meshes,
                prior="ebb",
                state=0,
                fold=0,
                cv=row,
                delta_cv=row,
                delta_f=5 * row,
            )
        ).assign(
            distance=np.array([9, 4, 2, 0]) * (1 + index / 100) / 1e3, distance_95=0.01
        )
        for index, row in enumerate(values)
    ]
    group = AnatomyGroup(tables)
    np.testing.assert_allclose(
        group.tests["p"][:3], stats.ttest_1samp(values[:, :3], 0).pvalue
    )
    table = group.resolution()
    sizes = 4 * (1 + np.arange(12) / 100)
    assert list(table["order"]) == [10, 10]
    np.testing.assert_allclose(
        table.loc[0, ["mm", "mm_se"]].astype(float), [sizes.mean(), stats.sem(sizes)]
    )
    assert (
        group.select("ebb", dict(coarse=[1, 10], fine=[20, "true"])).loc[
            "fine", "exceedance"
        ]
        > 0.99
    )
    with pytest.raises(ValueError, match="same meshes"):
        AnatomyGroup([tables[0], tables[1][1:]])
    with pytest.raises(ValueError, match="reference"):
        AnatomyGroup([tables[0], tables[1].assign(distance=[0, 1, 1, 1])])
    as_text = AnatomyGroup([each.astype(dict(mesh=str)) for each in tables])
    pd.testing.assert_frame_equal(as_text.resolution(), table)
    # Order 20 now differs and order 10 does not, which is no resolution of 20.
    swapped = AnatomyGroup([each.assign(mesh=[1, 20, 10, "true"]) for each in tables])
    assert list(swapped.resolution()["order"]) == [1, 1]
    coarse = AnatomyGroup([each.drop(2) for each in tables]).resolution()
    assert coarse["at_limit"].all() and not table["at_limit"].any()


def test_a_functions_forward_has_each_sources_own_normal(head, patches, tmp_path):
    subject = write_coarse_subject(tmp_path)
    src = mne.setup_source_space(
        subject, "ico2", subjects_dir=tmp_path, add_dist="patch"
    )
    sphere = mne.make_sphere_model(head.bem["r0"], None)
    whole = mne.make_forward_solution(head.info, head.trans, src, sphere, eeg=False)
    whole = mne.convert_forward_solution(whole, force_fixed=True)
    seen = []

    def method(evoked, forward, noise_cov):
        seen.append(mne.convert_forward_solution(forward, force_fixed=True))
        raise InterruptedError

    benchmark = AnatomyBenchmark(
        dict(true=src, twin=src), head.trans, head.bem, priors=dict(mine=method)
    )
    with pytest.raises(InterruptedError):
        benchmark.fit(patches.data)
    twins = cdist(seen[0]["source_rr"], whole["source_rr"]).argmin(axis=1)
    assert len(twins) < whole["nsource"]
    np.testing.assert_allclose(
        seen[0]["source_nn"], whole["source_nn"][twins], atol=1e-6
    )
