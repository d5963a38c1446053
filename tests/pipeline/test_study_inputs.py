"""What MNE-BIDS-Pipeline writes under its other settings, through ``mne-peb bids``."""

import fnmatch
import os
from html import unescape

import mne
import numpy as np
import pytest

from mne_peb import read_estimator
from mne_peb._forward import template_fit
from mne_peb.pipeline import StudySettings, run_study
from tests.helpers import assert_close, saved_fit, write_coarse_subject

pytestmark = pytest.mark.usefixtures("no_pictures")
PLAIN = dict(prior="iid", noise_cov="none")


@pytest.fixture
def folder(tmp_path):
    (folder := tmp_path / "in/sub-01/meg").mkdir(parents=True)
    return folder


def study(tmp_path, dry_run=False, **settings):
    table = run_study(
        tmp_path / "in", tmp_path / "out", StudySettings(**settings), dry_run=dry_run
    )
    assert not table["error"].any(), table["error"].tolist()
    return table


def test_one_group_map_for_each_condition(tmp_path, forward, patches):
    write_coarse_subject(tmp_path / "freesurfer")
    (tmp_path / "freesurfer/fsaverage5/bem").mkdir(exist_ok=True)
    for subject, counts in ("01", [5, 5]), ("02", [4, 6]):
        (folder := tmp_path / f"in/sub-{subject}/meg").mkdir(parents=True)
        codes = np.repeat([1, 2], counts)
        events = np.c_[np.arange(10) * 1000, 0 * codes, codes]
        values = codes[:, None, None] * patches.data.data
        event_id = {"Tone/Left": 1, "Tone/Right": 2}
        epochs = mne.EpochsArray(values, patches.data.info, events, 0, event_id)
        epochs["Tone"].average().save(folder / f"sub-{subject}_task-a_ave.fif")
        forward.save(folder / f"sub-{subject}_fwd.fif")
    study(tmp_path, condition="Tone", **PLAIN)
    out = tmp_path / "out"
    (path,) = out.glob("group/*Response*-lh.stc")
    own = [
        mne.read_source_estimate(p) for p in out.glob("sub*/*/*ResponseTone_stc-lh.stc")
    ]
    assert len(own) == 2 and "ResponseTone_" in path.name
    expected = np.mean([np.abs(stc.data) for stc in own], axis=0)
    assert_close(mne.read_source_estimate(path).data, expected)

    # The derivative: every file is BIDS' own or is listed, and no cell is empty.
    patterns = (out / ".bidsignore").read_text().split()
    for path in out.glob("sub-*/**/*.*"):
        assert any(fnmatch.fnmatch(path.name, each) for each in patterns), path
    assert "/group" in patterns
    for path in out.rglob("*.tsv"):
        assert all(all(line.split("\t")) for line in path.read_text().splitlines())


def test_runs_keep_the_forwards_sensors_and_sources(
    tmp_path, folder, head, template, patches
):
    bem = tmp_path / "freesurfer/fsaverage5/bem"
    bem.mkdir(parents=True)
    mne.write_bem_solution(bem / "fsaverage5-5120-bem-sol.fif", template.bem)
    head.off_mesh(30).save(bem / "fsaverage5-oct6-src.fif")
    info = patches.data.copy().pick("mag").info
    given = mne.make_forward_solution(
        info, head.trans, head.src, template.bem, mindist=9
    )
    given.save(folder / "sub-01_fwd.fif")
    raw = mne.io.RawArray(patches.data.data, patches.data.info)
    for run in "01", "02":
        raw.save(folder / f"sub-01_task-a_run-{run}_proc-filt_raw.fif")
        raw.info["dev_head_t"]["trans"][2, 3] += 0.002
    study(tmp_path, **PLAIN)
    first, second = (
        read_estimator(path).pooled["iid"]
        for path in sorted(tmp_path.rglob("*localization.h5"))
    )
    assert first.ch_names_ == second.ch_names_ == given.ch_names
    assert_close(second.forward["source_rr"], given["source_rr"])
    assert not np.allclose(
        first.forward["sol"]["data"], second.forward["sol"]["data"], 1e-3, 0
    )


def test_raw_eeg_gets_its_reference_and_all_parts_count(
    tmp_path, folder, forward, patches
):
    forward.save(folder / "sub-01_fwd.fif")
    info = patches.data.copy().pick("eeg").del_proj().info
    raw = mne.io.RawArray(np.tile(patches.data.get_data("eeg"), 20), info)
    path = folder / "sub-01_task-a_proc-clean_raw.fif"
    raw.save(path, split_size=1_200_000)
    study(tmp_path, **PLAIN)
    assert saved_fit(tmp_path, "iid").n_modes_ == 18
    assert study(tmp_path, True, **PLAIN)["to_do"][0] == ""
    first = path.read_bytes()
    raw[:, -10:] = 0
    raw.save(path, split_size=1_200_000, overwrite=True)
    assert path.read_bytes() == first
    assert study(tmp_path, True, **PLAIN)["to_do"][0] == "inverse"


@pytest.mark.parametrize(
    ("task", "event", "noise"),
    [
        ("eyesclosed", dict(rest=3000), "task-noise_proc-filt_raw"),
        ("interest", dict(tone=3000), "proc-clean_cov"),
    ],
)
def test_rest_under_any_name_is_not_whitened_by_itself(
    tmp_path, folder, task, event, noise
):
    info = mne.create_info(2, 100.0, "mag")
    epochs = mne.EpochsArray(np.ones((1, 2, 10)), info, [[0, 0, 3000]], 0, event)
    epochs.save(folder / f"sub-01_task-{task}_proc-clean_epo.fif")
    for name in "task-noise_proc-filt_raw", "proc-clean_cov":
        (folder / f"sub-01_{name}.fif").touch()
    assert study(tmp_path, True)["cov"][0] == f"sub-01_{noise}.fif"


@pytest.mark.parametrize(("age", "stem"), [(1e6, ""), (0, ""), (-1e6, "task-a_")])
def test_leftovers_of_an_older_pipeline_lose(tmp_path, folder, age, stem):
    for name in "task-a_ave", "fwd", "proc-clean_cov":
        (folder / f"sub-01_{name}.fif").touch()
    for name in "task-a_fwd", "task-a_proc-clean_cov":
        (path := folder / f"sub-01_{name}.fif").touch()
        os.utime(path, (path.stat().st_mtime - age,) * 2)
    row = study(tmp_path, True).iloc[0]
    assert row["forward"] == f"sub-01_{stem}fwd.fif"
    assert row["cov"] == f"sub-01_{stem}proc-clean_cov.fif"


def test_a_workers_warnings_reach_the_log_and_both_reports(
    tmp_path, folder, forward, patches, capsys
):
    surf = (
        tmp_path / "freesurfer" / write_coarse_subject(tmp_path / "freesurfer") / "surf"
    )
    points, triangles = mne.read_surface(surf / "lh.sphere.reg")
    mne.write_surface(surf / "lh.sphere.reg", points, triangles[::-1], overwrite=True)
    forward.save(folder / "sub-01_fwd.fif")
    patches.data.save(folder / "sub-01_task-a_ave.fif")
    with pytest.warns(RuntimeWarning, match="white"):
        study(tmp_path, prior="iid", n_jobs=2)
    reports = [
        unescape(p.read_text()) for p in (tmp_path / "out").rglob("*_report.html")
    ]
    assert len(reports) == 2
    for text in capsys.readouterr().out, *reports:
        assert "another reconstruction" in text and "taken to be white" in text
    assert list(tmp_path.rglob("*iidRms_stc-lh.stc"))


def test_the_template_serves_only_subjects_without_a_head(
    tmp_path, folder, template, forward, patches, monkeypatch
):
    monkeypatch.setattr(
        template_fit, "template_bem", lambda scale, n_layers: template.bem
    )
    evoked = patches.data.copy().pick("mag").shift_time(-0.1)
    evoked.set_montage(template.info.get_montage())
    evoked.save(folder / "sub-01_task-a_ave.fif")
    forward.save(folder / "sub-01_fwd.fif")
    (other := tmp_path / "in/sub-02/meg").mkdir(parents=True)
    evoked.save(other / "sub-02_task-a_ave.fif")
    with pytest.warns(
        RuntimeWarning, match="no noise covariance .* for sub-01_task-a, so"
    ):
        study(tmp_path, prior="iid", template=True)
    for subject, on_template in ("01", False), ("02", True):
        report = (tmp_path / f"out/sub-{subject}/sub-{subject}_report.html").read_text(
            "utf-8"
        )
        assert ("of the fsaverage head" in report) == on_template
        assert "the average&#x27;s own baseline" in report
    assert (tmp_path / "out/group/task-a_desc-fsaverageIidRms_stc-lh.stc").exists()
