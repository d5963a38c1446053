import subprocess
import sys
from functools import partial

import mne
import numpy as np
import pandas as pd
import pytest

from mne_peb import CoregSearch, HMMBeamformer, read_estimator
from mne_peb._model_selection.coreg import answer, fitting
from mne_peb.datasets import load_template
from mne_peb.pipeline._cli import main
from mne_peb.pipeline._steps import coreg as coreg_step
from mne_peb.simulation import simulate_rest
from tests.helpers import assert_close, saved_fit, visual_error


@pytest.fixture(scope="module")
def folder(tmp_path_factory, forward, patches):
    folder = tmp_path_factory.mktemp("inputs")
    evoked = patches.data.copy()
    evoked.comment = "../<b>x</b>"
    evoked.save(folder / "task-ave.fif")
    forward.save(folder / "head-fwd.fif")
    patches.noise_cov.save(folder / "noise-cov.fif")
    content = (folder / "task-ave.fif").read_bytes()
    (folder / "cut-ave.fif").write_bytes(content[: len(content) // 2])
    (folder / "text.fif").write_text("not a recording")
    return folder


def run(*arguments):
    return main(["run", *map(str, arguments)])


@pytest.mark.usefixtures("two_sources_at_most")
def test_writes_estimates_ranking_and_report(folder, patches, tmp_path, capsys):
    out = tmp_path / "out"
    common = folder / "task-ave.fif", "--forward", folder / "head-fwd.fif", "--out", out
    with mne.use_log_level("info"):
        assert (
            run(*common, "--cov", folder / "noise-cov.fif", "--prior", "iid", "ebb")
            == 0
        )
    assert "Priors ranked by evidence" in capsys.readouterr().out
    assert list(pd.read_csv(out / "evidence-table.tsv", sep="\t")["prior"]) == [
        "ebb",
        "iid",
    ]
    expected = saved_fit(out, "ebb").apply(patches.data)
    assert_close(
        mne.read_source_estimate(out / "ebb-b-x-b-stc").data, expected.data, 1e-5
    )
    report = (out / "report.html").read_text()
    assert "<b>x</b>" not in report and "&lt;b&gt;x" in report and "image/png" in report

    assert run(*common) == 1 and "--overwrite" in capsys.readouterr().err
    assert run(*common, "--overwrite", "--no-figures") == 0 and not list(
        out.glob("iid*")
    )
    assert list(tmp_path.iterdir()) == [out] and not list(out.glob(".*"))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("missing.fif --forward head-fwd.fif", "does not exist"),
        ("text.fif --forward head-fwd.fif", "Could not read"),
        ("cut-ave.fif --forward head-fwd.fif", "truncated"),
        ("task-ave.fif --forward noise-cov.fif", "as a forward solution"),
        ("task-ave.fif", "needs --trans and --src and --bem"),
        ("task-ave.fif --forward head-fwd.fif --prior eb", "Did you mean 'ebb'"),
        ("task-ave.fif --forward head-fwd.fif --condition x", "condition must be"),
        ("task-ave.fif --forward head-fwd.fif --tmin 9", "No clean sample"),
    ],
)
def test_bad_input_gives_one_line(
    folder, tmp_path, monkeypatch, capsys, arguments, message
):
    monkeypatch.chdir(folder)
    assert run(*arguments.split(), "--out", tmp_path / "out") == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line and not list(tmp_path.iterdir())


def test_a_forward_does_not_override_another_transform(folder, head, tmp_path, capsys):
    moved = mne.transforms.translation(0.01) @ head.trans["trans"]
    mne.Transform("head", "mri", moved).save(trans := tmp_path / "moved-trans.fif")
    files = (
        folder / "task-ave.fif",
        "--forward",
        folder / "head-fwd.fif",
        "--trans",
        trans,
    )
    assert run(*files, "--out", tmp_path / "out") == 1
    assert "another transform than --trans" in capsys.readouterr().err


@pytest.mark.usefixtures("no_pictures")
def test_the_band_reaches_the_beamformer(folder, head, off_mesh, forward, tmp_path):
    raw = simulate_rest(head.info, off_mesh, 5, duration=20, rng=0).data
    raw.save(tmp_path / "rest_raw.fif")
    files = tmp_path / "rest_raw.fif", "--forward", folder / "head-fwd.fif"
    flags = "--beamformer --band 8 30 --tmax 9 --prior iid".split()
    assert run(*files, *flags, "--out", tmp_path / "out") == 0
    found = read_estimator(tmp_path / "out/states-beamformer.h5").state_power_
    expected = HMMBeamformer(forward).fit(raw.filter(8, 30)).state_power_
    assert_close(found.data, expected.data, 1e-3)
    assert "ignores --tmax" in (tmp_path / "out/report.html").read_text()


def real_head(data, tmp_path, bem, step):
    """Give the arguments for the subject's cortex, thinned for speed."""
    src = mne.read_source_spaces(data / "derived/sample-cortex-src.fif")
    for space in src:
        space["vertno"] = space["vertno"][::step]
        space["inuse"] = np.isin(np.arange(space["np"]), space["vertno"]).astype(int)
        space["nuse"] = len(space["vertno"])
    src.save(tmp_path / "thin-src.fif")
    files = (
        "--src",
        tmp_path / "thin-src.fif",
        "--bem",
        data / f"sample/sample-{bem}-bem.fif",
    )
    return (
        *files,
        "--trans",
        data / "sample/sample-trans.fif",
        "--out",
        tmp_path / "out",
    )


@pytest.mark.usefixtures("no_pictures")
def test_the_real_visual_responses(data, real_forward, tmp_path, no_pictures):
    cov = "--cov", data / "sample/baseline-cov.fif"
    head = real_head(data, tmp_path, "1280", 1)
    assert run(data / "sample/audvis-ave.fif.gz", *cov, *head, "--prior", "ebb") == 0
    for side in "Left", "Right":
        stc = mne.read_source_estimate(tmp_path / f"out/ebb-{side.lower()}-visual-stc")
        assert visual_error(stc, real_forward, f"{side} visual") < 20


@pytest.mark.parametrize(
    ("recording", "bem", "types", "n_modes"),
    [
        ("ctf/grade3_raw.fif", "1280", "meg", 274),
        ("sample/maxfiltered_raw_sss.fif", "1280", "meg", 69),
        ("sample/maxfiltered_raw_sss.fif", "1280-1280-1280", "eeg", 59),
    ],
)
@pytest.mark.usefixtures("no_pictures")
def test_other_real_recordings(data, tmp_path, recording, bem, types, n_modes):
    assert (
        run(
            data / recording,
            "--prior",
            "ebb",
            "--ch-types",
            types,
            *real_head(data, tmp_path, bem, 10),
        )
        == 0
    )
    assert saved_fit(tmp_path / "out", "ebb").n_modes_ == n_modes
    assert np.isfinite(
        mne.read_source_estimate(tmp_path / "out/ebb-raw-stc").data
    ).all()


def test_importing_is_lazy():
    heavy = """{"mne", "numpy", "sklearn"} & set(sys.modules)"""
    code = f"import sys, mne_peb, mne_peb.pipeline._cli; sys.exit(bool({heavy}))"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_states_beamformer_and_kalman(folder, head, off_mesh, tmp_path):
    truth = simulate_rest(
        head.info, off_mesh, 4, n_states=2, duration=12, lifetime=0.5, rng=0
    )
    epochs = mne.make_fixed_length_epochs(truth.data, 0.5, preload=True)
    epochs.save(tmp_path / "rest-epo.fif")
    truth.noise_cov.save(tmp_path / "rest-cov.fif")
    files = "--forward", folder / "head-fwd.fif", "--cov", tmp_path / "rest-cov.fif"
    options = (
        "--states",
        2,
        "--beamformer",
        "--kalman",
        "--prior",
        "ebb",
        "--ch-types",
        "mag",
        "--out",
        tmp_path / "out",
    )
    assert run(tmp_path / "rest-epo.fif", *files, *options) == 0
    states = read_estimator(tmp_path / "out/states-sequence.h5")
    each = saved_fit(tmp_path / "out", "ebb").apply(epochs, states)
    average = mne.read_source_estimate(tmp_path / "out/ebb-1-stc")
    assert_close(average.data, np.mean([stc.data for stc in each], axis=0), 1e-4)
    power = read_estimator(tmp_path / "out/states-beamformer.h5").state_power_.data[
        :, 1
    ]
    assert_close(
        mne.read_source_estimate(tmp_path / "out/beamformer-state-1-stc").data[:, 0],
        power,
    )
    assert (
        mne.read_source_estimate(tmp_path / "out/kalman-1-stc").data.shape
        == average.data.shape
    )
    report = (tmp_path / "out/report.html").read_text()
    assert all(
        title in report for title in ("State path", "Power in state 1", "Convergence")
    )


@pytest.mark.parametrize("reliable", [False, True])
def test_coreg_is_used_only_if_reliable(
    head, off_mesh, tmp_path, monkeypatch, request, reliable
):
    if reliable:  # the other case draws the same figures
        request.getfixturevalue("no_pictures")
    quick = dict(axes="x", n_starts=1, n_replicates=3, n_average=1, n_spatial_modes=20)
    quick.update(trans_error=None)  # the given pose is the true one, and would be kept
    monkeypatch.setattr(coreg_step, "CoregSearch", partial(CoregSearch, **quick))
    monkeypatch.setattr(fitting, "LARGEST_RADIUS", float(reliable))
    monkeypatch.setattr(answer, "_WIDEST_PEAK", 1.0)
    simulate_rest(head.info, off_mesh, 100, duration=5, rng=0).data.save(
        tmp_path / "rest_raw.fif"
    )
    mne.write_trans(tmp_path / "given-trans.fif", head.trans)
    head.src.save(tmp_path / "head-src.fif")
    mne.write_bem_solution(
        tmp_path / "head-bem-sol.fif", load_template("neuromag", "ico3").bem
    )
    files = (
        "--trans",
        "given-trans.fif",
        "--src",
        "head-src.fif",
        "--bem",
        "head-bem-sol.fif",
    )
    monkeypatch.chdir(tmp_path)
    assert run("rest_raw.fif", *files, "--coreg", "--prior", "ebb", "--out", "out") == 0
    assert ("NOT reliable" in (tmp_path / "out/report.html").read_text()) != reliable
    used = np.linalg.inv(saved_fit("out", "ebb").forward["mri_head_t"]["trans"])
    for name, expected in (
        ("out/corrected-trans.fif", reliable),
        ("given-trans.fif", not reliable),
    ):
        assert np.allclose(used, mne.read_trans(name)["trans"], atol=1e-6) == expected


def test_the_default_is_one_fit_that_is_written_once(
    head, forward, patches, tmp_path, no_pictures, two_sources_at_most
):
    patches.data.save(tmp_path / "a-ave.fif")
    patches.noise_cov.save(tmp_path / "a-cov.fif")
    forward.save(tmp_path / "a-fwd.fif")
    given = [
        tmp_path / "a-ave.fif",
        "--forward",
        tmp_path / "a-fwd.fif",
        "--no-figures",
    ]
    given += ["--cov", tmp_path / "a-cov.fif"]
    assert run(*given, "--out", tmp_path / "one") == 0
    (path,) = (tmp_path / "one").glob("*.h5")
    result = read_estimator(path)
    assert (
        list(result.pooled) == ["auto"] and "predictive_evidence" not in result.ranking
    )
    assert not list((tmp_path / "one").glob("*report.json"))

    assert run(*given, "--estimates", "yes", "--out", tmp_path / "all") == 0
    few, every = ({p.name for p in (tmp_path / n).iterdir()} for n in ("one", "all"))
    left, _ = sorted(every - few)
    (expected,) = result.estimates.values()
    assert_close(
        mne.read_source_estimate(tmp_path / "all" / left).data, expected.data, 1e-5
    )
