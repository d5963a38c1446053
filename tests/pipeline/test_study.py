import json
import os
import shutil
import signal
from dataclasses import replace
from pathlib import Path

import mne
import numpy as np
import pandas as pd
import pytest
from distributed import LocalCluster
from sklearn.base import clone

from mne_peb.pipeline import StudySettings, _runner, run_study
from mne_peb.pipeline._cli import main
from mne_peb.pipeline._output import write_tsv
from mne_peb.pipeline._study import workers
from mne_peb.pipeline._study.discovery import find_units
from mne_peb.simulation import simulate_patches
from tests.helpers import assert_close, saved_fit, substance, write_coarse_subject

SETTINGS = StudySettings(prior=["iid", "ebb"], no_figures=True)


@pytest.fixture(scope="module")
def study(tmp_path_factory, head, forward, off_mesh):
    root = tmp_path_factory.mktemp("derivatives") / "mne-bids-pipeline"
    for index in 1, 2:
        (folder := root / f"sub-0{index}" / "meg").mkdir(parents=True)
        truth = simulate_patches(
            head.info, off_mesh, 2, n_times=40, snr_db=10, rng=index
        )
        truth.data.comment = "=../<i>x</i>"
        truth.data.save(folder / f"sub-0{index}_task-a_ave.fif")
        truth.noise_cov.save(
            folder / f"sub-0{index}_proc-clean_cov.fif", verbose="error"
        )
        forward.save(folder / f"sub-0{index}_fwd.fif")
    (folder / "sub-02_proc-clean_rank.json").write_text('{"meg": 60, "eeg": 18}')
    subjects_dir = root.parent / "freesurfer" / "subjects"
    shutil.move(
        subjects_dir / write_coarse_subject(subjects_dir), subjects_dir / "sub-01"
    )
    return root


@pytest.fixture(scope="module")
def finished(study):
    before = contents(study.parent)
    out = study.parent.with_name("finished")
    assert not run_study(study, out, SETTINGS)["error"].any()
    assert contents(study.parent) == before
    return out


def contents(folder):
    return {
        p.relative_to(folder): substance(p) for p in folder.rglob("*") if p.is_file()
    }


def assert_same(folder, expected):
    ours, theirs = contents(folder), contents(expected)
    assert set(ours) == set(theirs) and not [
        name for name in ours if ours[name] != theirs[name]
    ]


def test_the_derivative(finished, forward, tmp_path):
    assert (
        json.loads((finished / "dataset_description.json").read_text())["DatasetType"]
        == "derivative"
    )
    stem = finished / "sub-01/meg/sub-01_task-a_desc"
    sidecar = json.loads(Path(f"{stem}-inverse_log.json").read_text())
    assert (
        sidecar["settings"]["prior"] == ["iid", "ebb"]
        and sidecar["packages"]["mne"] == mne.__version__
    )
    own, morphed = (
        mne.read_source_estimate(f"{stem}-{n}_stc")
        for n in ("ebbRms", "fsaverageEbbRms")
    )
    assert morphed.data.shape == (20484, 1)
    subject = write_coarse_subject(tmp_path)  # which sub-01 is a copy of
    morph = mne.compute_source_morph(
        own, subject, subject, tmp_path, spacing=None, warn=False
    )
    covered = morphed.data[:, 0] > 0  # the sphere leaves out the poles of the cortex
    assert covered.mean() > forward["nsource"] / 1284 and covered[own.vertices[0]].all()
    assert_close(morphed.data[covered], morph.apply(own).data[covered], 1e-5)
    assert_close(
        mne.read_source_estimate(
            finished / "group/task-a_desc-fsaverageEbbRms_stc"
        ).data,
        morphed.data,
    )
    selection = pd.read_csv(
        finished / "group/task-a_desc-selection_table.tsv", sep="\t", index_col=0
    )
    assert selection.loc["ebb", "fixed_effects"] > 0.99
    assert saved_fit(finished / "sub-02", "ebb").n_modes_ == 78
    text = (finished / "sub-01/sub-01_report.html").read_text()
    assert "<i>x</i>" not in text and "&lt;i&gt;x" in text


def test_only_what_changed_is_redone(study, finished, tmp_path, capsys):
    root = shutil.copytree(study.parent, tmp_path / "copy") / study.name
    assert not run_study(root, finished, SETTINGS, dry_run=True)["to_do"].any()
    plan = run_study(root, finished, replace(SETTINGS, kalman=True), dry_run=True)
    assert list(plan["to_do"]) == ["kalman", "kalman"]
    (root / "sub-02/meg/sub-02_proc-clean_rank.json").write_text('{"meg": 50}')
    assert list(run_study(root, finished, SETTINGS, dry_run=True)["to_do"]) == [
        "",
        "inverse",
    ]
    assert main(["bids", str(root), "--out", str(tmp_path / "new"), "--dry-run"]) == 0
    assert (
        "to_do: inverse morph" in capsys.readouterr().out
        and not (tmp_path / "new").exists()
    )


def test_a_killed_run_resumes(study, finished, tmp_path, monkeypatch):
    out, calls, replace = tmp_path / "out", [], os.replace
    shutil.copytree(finished / "sub-02", out / "sub-02")
    shutil.copy(finished / "dataset_description.json", out)

    def killed(source, target):
        if calls.append(target) or len(calls) == 6:
            raise KeyboardInterrupt
        replace(source, target)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(os, "replace", killed)
        patch.setattr(
            _runner.shutil, "rmtree", lambda *a, **k: None
        )  # a kill cleans nothing up
        run_study(study, out, SETTINGS)
    assert list(out.rglob(".mne-peb-*"))
    stamps = {path: path.stat().st_mtime_ns for path in (out / "sub-02/meg").iterdir()}
    run_study(study, out, SETTINGS)
    assert_same(out, finished)
    assert all(path.stat().st_mtime_ns == stamp for path, stamp in stamps.items())


@pytest.mark.usefixtures("no_pictures")
def test_a_truncated_file_stops_only_its_subject(study, tmp_path, capsys):
    root = shutil.copytree(study.parent, tmp_path / "copy") / study.name
    path = root / "sub-01/meg/sub-01_task-a_ave.fif"
    path.write_bytes(path.read_bytes()[:-5000])
    assert main(["bids", str(root), "--out", str(tmp_path / "out")]) == 1
    assert "sub-01_task-a: Could not read" in capsys.readouterr().err
    assert list((tmp_path / "out/sub-02/meg").glob("*localization.h5"))
    assert "truncated" in (tmp_path / "out/sub-01/sub-01_report.html").read_text()


@pytest.mark.filterwarnings("ignore::ResourceWarning")
def test_a_dask_cluster_gives_the_same(study, finished, tmp_path):
    # Even without a dashboard the scheduler serves HTTP, by default on port 8787.
    ports = dict(host="127.0.0.1", dashboard_address="127.0.0.1:0")
    with LocalCluster(n_workers=2, threads_per_worker=1, **ports) as cluster:
        settings = replace(SETTINGS, scheduler=cluster.scheduler_address)
        run_study(study, tmp_path / "out", settings)
    assert_same(tmp_path / "out", finished)


def test_local_workers_outlive_each_other(tmp_path):
    def task(marker, always):
        if always or not marker.exists():
            marker.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return marker.name

    tasks = dict(once=(tmp_path / "once", False), always=(tmp_path / "always", True))
    results = dict(workers.run_locally(task, tasks, 2))
    assert results["once"] == "once" and "died" in str(results["always"])


def found(tmp_path, names, **settings):
    for name in names:
        parts = [part for part in name.split("_") if part.startswith(("sub-", "ses-"))]
        (folder := tmp_path.joinpath(*parts, "meg")).mkdir(parents=True, exist_ok=True)
        (folder / f"{name}.fif").touch()
    units = [
        unit
        for own in find_units(tmp_path, StudySettings(**settings)).values()
        for unit in own
    ]
    return {
        u.name: [
            p and p.stem.split("_", 2)[2]
            for p in (u.files.recording, u.files.forward, u.files.cov)
        ]
        for u in units
    }


def test_the_pipelines_names(tmp_path):
    names = """
        task-a_run-01_proc-filt_raw task-a_run-01_proc-regress_raw
        task-a_run-02_proc-filt_raw task-a_run-02_proc-clean_split-01_raw
        task-a_run-02_proc-clean_split-02_raw task-a_epo task-a_proc-clean_epo
        task-a_ave task-rest_proc-clean_raw task-noise_proc-clean_raw
        task-noise_proc-clean_cov proc-clean_cov fwd
    """
    names = [f"sub-1_ses-x_{name}" for name in names.split()] + [
        "sub-average_ses-x_task-a_ave"
    ]
    rest = {
        "sub-1_ses-x_task-rest": [
            "task-rest_proc-clean_raw",
            "fwd",
            "task-noise_proc-clean_cov",
        ]
    }
    assert found(tmp_path, names) == {
        "sub-1_ses-x_task-a": ["task-a_ave", "fwd", "proc-clean_cov"],
        **rest,
    }
    runs = [
        files[0] for files in found(tmp_path, names, states=3, tasks=["a"]).values()
    ]
    assert runs == [
        "task-a_run-01_proc-regress_raw",
        "task-a_run-02_proc-clean_split-01_raw",
    ]
    old = [
        f"sub-2_ses-y_task-b_{name}"
        for name in ("proc-clean_epo", "fwd", "proc-clean_cov")
    ]
    expected = {
        "sub-2_ses-y_task-b": [
            "task-b_proc-clean_epo",
            "task-b_fwd",
            "task-b_proc-clean_cov",
        ]
    }
    assert found(tmp_path, old, subjects=["sub-2"]) == expected
    with pytest.raises(ValueError, match="no subject 3. Found: 1, 2"):
        found(tmp_path, [], subjects=["3"])


@pytest.mark.usefixtures("no_pictures")
def test_noise_without_a_covariance_file(study, head, tmp_path):
    (folder := tmp_path / "in/sub-01/meg").mkdir(parents=True)
    for name in "task-a_ave", "fwd":
        shutil.copy(study / f"sub-01/meg/sub-01_{name}.fif", folder)
    with pytest.warns(RuntimeWarning, match="sub-01_task-a, so their noise.*white"):
        run_study(tmp_path / "in", tmp_path / "out", dry_run=True)
    values = np.random.default_rng(0).normal(0, 1e-13, (head.info["nchan"], 3000))
    room = mne.io.RawArray(values, head.info).pick("meg")
    room.save(folder / "sub-01_task-noise_proc-filt_raw.fif")
    status = run_study(tmp_path / "in", tmp_path / "out", StudySettings(prior="iid"))
    assert list(status["noise"]) == ["sub-01_task-noise_proc-filt_raw.fif"]
    inverse = saved_fit(tmp_path / "out", "iid")
    assert_close(inverse.noise_cov.data, np.cov(room.get_data()), 1e-2)


def test_contrasts_are_not_fitted_and_other_times_not_averaged(study, tmp_path):
    root = shutil.copytree(study.parent, tmp_path / "copy") / study.name
    subjects_dir = root.parent / "freesurfer/subjects"
    shutil.copytree(subjects_dir / "sub-01", subjects_dir / "sub-02")
    paths = sorted(root.glob("*/meg/*_ave.fif"))
    first, second = (mne.read_evokeds(path, 0) for path in paths)
    second.copy().shift_time(0.1).save(paths[1], overwrite=True)
    second.comment = "b"
    contrast = mne.combine_evoked([first, second], [1, -1])
    contrast.comment, contrast.nave = "contrast", 1
    mne.write_evokeds(paths[0], [first, second, contrast], overwrite=True)
    out = tmp_path / "out"
    assert not run_study(root, out, replace(SETTINGS, prior="iid"))["error"].any()
    text = (out / "group/group_report.html").read_text()
    assert "<i>x</i>" not in text and "&lt;i&gt;x" in text
    fitted = saved_fit(out / "sub-01", "iid")
    expected = clone(fitted).fit([first, second])
    assert fitted.free_energy_ == pytest.approx(expected.free_energy_, abs=0.01)
    assert list(out.rglob("*desc-iidContrast_stc*"))
    assert "Not averaged" in (out / "group/group_report.html").read_text()


def test_the_output_stays_apart(study, tmp_path):
    (tmp_path / "notes.txt").touch()
    for out, match in (
        (study / "inside", "never changed"),
        (tmp_path, "not from mne-peb"),
    ):
        with pytest.raises((ValueError, FileExistsError), match=match):
            run_study(study, out)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_toml(tmp_path, encoding, newline):
    lines = ['prior = ["iid", "ebb"]  # é', "n-jobs = 2", "states = 4"]
    (tmp_path / "study.toml").write_bytes(newline.join(lines).encode(encoding))
    expected = StudySettings(prior=["iid", "ebb"], n_jobs=2, states=6)
    assert StudySettings.from_toml(tmp_path / "study.toml", states=6) == expected


@pytest.mark.parametrize(
    ("text", "match"),
    [
        ('priors = ["iid"]', "unknown key 'priors'. Did you mean 'prior'"),
        ("subjects = [1]", "names in quotes"),
        ('coreg = "no"', "true or false"),
        ('subjects_dir = ""', "study.toml: subjects_dir is empty"),
        ("prior = iid", "not valid TOML.*line 1"),
    ],
)
def test_bad_toml(tmp_path, text, match):
    (tmp_path / "study.toml").write_text(text)
    with pytest.raises(ValueError, match=match):
        StudySettings.from_toml(tmp_path / "study.toml")


def test_text_stays_text_in_tables(tmp_path):
    write_tsv(
        tmp_path / "table.tsv",
        pd.DataFrame(dict(name=["=1+1", "a\tb\nc"], value=[-1, 2])),
    )
    assert (tmp_path / "table.tsv").read_text() == "name\tvalue\n'=1+1\t-1\na b c\t2\n"
