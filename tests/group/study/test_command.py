"""``mne-peb study``, and the waves of ``mne-peb bids``."""

import shutil
from pathlib import Path

import mne
import numpy as np
import pandas as pd
import pytest

from mne_peb.exceptions import StatisticsWarning
from mne_peb.pipeline import Files, StudySettings, run_folder
from mne_peb.pipeline._cli import main
from mne_peb.pipeline._files import Contents
from mne_peb.pipeline._lock import locked
from mne_peb.pipeline._steps import STEPS
from mne_peb.pipeline._study.assignment import with_conditions
from mne_peb.pipeline._study.discovery import Unit
from mne_peb.pipeline._study.folder import find_plain_units
from mne_peb.pipeline._study.naming import named_condition
from mne_peb.pipeline._work import Work

FLAGS = "--difference loud soft --tmin 0.08 --tmax 0.12".split()
pytestmark = pytest.mark.filterwarnings("ignore::mne_peb.exceptions.PEBWarning")


def read(path):
    return pd.read_csv(path, sep="\t")


def write_subject(stem, averages, noise_cov, forward):
    stem.parent.mkdir(parents=True, exist_ok=True)
    mne.write_evokeds(f"{stem}_ave.fif", averages)
    noise_cov.save(f"{stem}_cov.fif")
    forward.save(f"{stem}_fwd.fif")


def files_by_subject(folder, names):
    for name in names.split():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).touch()
    settings = StudySettings(difference=["Faces", "Cars"])
    found = find_plain_units([folder], folder / "out", settings)
    return {name: len(units) for name, units in found.items()}


def assert_same_clusters(path, study):
    expected = study.test(["loud", "soft"], tmin=0.08, tmax=0.12).clusters
    pd.testing.assert_frame_equal(read(path)[:1], expected[:1], rtol=1e-3)


@pytest.mark.usefixtures("two_sources_at_most")
def test_a_folder_gives_pythons_answer_and_resumes(subjects, forward, study, tmp_path):
    folder, out = tmp_path / "in", tmp_path / "out"
    for name, own in subjects[0].items():
        write_subject(folder / f"S{name}", own, subjects[1], forward)
    (folder / "S09_ave.fif").write_bytes((folder / "S01_ave.fif").read_bytes()[:9000])
    assert main(["study", str(folder), "--out", str(out), *FLAGS]) == 1
    status = read(out / "group/status-table.tsv")
    assert status["error"].notna().tolist() == [False] * 8 + [True]
    assert_same_clusters(out / "group/clusters-table.tsv", study)
    assert len(read(out / "group/regions-table.tsv")) == 8 * 2 * 68
    assert len(read(out / "group/source-values-table.tsv")) >= 8 * 2
    report = (out / "group/group_report.html").read_text("utf-8")
    assert report.count("data:image/png") >= 2 and "Pascual-Marqui" in report
    assert "Could not draw" not in report and not list(out.glob("sub-*/**/*.stc"))

    # Another window needs no subject again, but another band does.
    settings = dict(difference=["loud", "soft"], subjects=["S01"])
    for changes, to_do in (dict(tmax=0.2), ""), (dict(band=(1, 20)), "waves"):
        plan = run_folder(
            folder, out, StudySettings(**settings, **changes), dry_run=True
        )
        assert plan["to_do"].tolist() == [to_do]


@pytest.mark.usefixtures("two_sources_at_most")
def test_bids_tests_a_difference_between_groups(subjects, forward, study, tmp_path):
    root, out = tmp_path / "in", tmp_path / "out"
    for name, own in subjects[0].items():
        stem = root / f"sub-{name}/meg/sub-{name}_task-a"
        write_subject(stem, own, subjects[1], forward)
    rows = [f"{number};{20 + number**2},5" for number in range(1, 9)]
    (root / "participants.tsv").write_text("\r\n".join(["Participant ID;age", *rows]))
    flags = [*FLAGS, "--formula", "age", "--estimates", "no", "--no-figures"]
    assert main(["bids", str(root), "--out", str(out), *flags]) == 0
    table = read(out / "group/task-a_desc-clusters_table.tsv")
    assert table["term"][0] == "loud minus soft" and table["p"][0] < 0.05
    regions = read(out / "group/task-a_desc-regionsTest_table.tsv")
    assert set(regions["term"]) == {"loud minus soft", "loud minus soft, by age"}


@pytest.mark.parametrize(
    ("names", "expected"),
    [
        ("sub-1_run-1-ave.fif sub-1_run-2-ave.fif sub-2-ave.fif", {"1": 2, "2": 1}),
        ("S01_faces.set S01_cars.set S02_faces.set", {"S01": 2, "S02": 1}),
        ("ann/run1.edf ann/run2.edf bo/run1.edf cy/run1.edf", dict(ann=2, bo=1, cy=1)),
        ("S1.vhdr S1.eeg S1.vmrk S2.data S2.head S3.cnt", dict(S1=1, S2=1, S3=1)),
        ("ann-epo.fif bo-epo.fif", dict(ann=1, bo=1)),
        ("N170_S1_run1.bdf N170_S1_run2.bdf N170_S2_run1.bdf", dict(S1=2, S2=1)),
        ("S001R01.edf S001R02.edf S002R01.edf", dict(S001=2, S002=1)),
        ("AB_run1.bdf AB_run2.bdf CD_run1.bdf", dict(AB=2, CD=1)),
        ("2024-01-05_S1.bdf 2024-01-05_S2.bdf", dict(S1=1, S2=1)),
        ("ctl/c01/erp.set ctl/c02/erp.set pat/t01/erp.set", dict(c01=1, c02=1, t01=1)),
        ("ctl/AB.set ctl/CD.set pat/EF.set", dict(ctl_AB=1, ctl_CD=1, pat_EF=1)),
        ("01/a.set 01/b.set 02/a.set", {"01": 2, "02": 1}),
        ("sub-1-ave.fif sub-2-ave.fif grand-ave.fif", {"1": 1, "2": 1}),
        ("S1-ave.fif S1-epo.fif S2-epo.fif", dict(S1=1, S2=1)),
        ("S01_P300.set S02_P300.set", dict(S01=1, S02=1)),
        ("1_P3.set 2_P3.set 3_P3.set", {"1": 1, "2": 1, "3": 1}),
        ("sub-pat-01.set sub-pat-02.set", {"pat-01": 1, "pat-02": 1}),
        ("sub-müller_a.set sub-möller_a.set", dict(müller=1, möller=1)),
        ("sub-1-ave.fif sub-2-ave.fif sub-average-ave.fif", {"1": 1, "2": 1}),
        ("S01_faces.set S01_cars.set", dict(S01=2)),
        ("C1.set P1.set P2.set", dict(C1=1, P1=1, P2=1)),
        ("ann_lee.set bo_ray.set", dict(ann_lee=1, bo_ray=1)),
        ("old/P1.bdf old/P2.bdf young/P3.bdf", dict(P1=1, P2=1, P3=1)),
    ],
)
def test_which_files_are_one_subjects(tmp_path, names, expected):
    assert files_by_subject(tmp_path, names) == expected


@pytest.mark.parametrize(
    "names",
    [
        "controls/S1.set controls/S2.set patients/S1.set",
        "controls/sub-1.set patients/sub-1.set",
        "01_control.set 02_control.set 01_patient.set",
        "01.set 02.set 07_2.set",
        "01_20230105.set 02_20230106.set",
        "sub-ctl_01.set sub-ctl_02.set sub-pat_01.set",
        "S01old.set S01new.set S02old.set",
        "S06.set S07.set S07b.set",
        "sub-1.set sub-01.set sub-2.set",
        "sub-01-a.set sub-01-b.set",
        "site1_01.set site1_02.set site2_01.set",
    ],
)
def test_names_that_may_be_two_peoples(tmp_path, names):
    with pytest.raises(ValueError, match="one person's or two people's"):
        files_by_subject(tmp_path, names)


@pytest.mark.parametrize(
    "names",
    [
        "ann.set ann_redo.set bo.set",
        "ann.set ann2.set bo.set",
        "ctl/AB.set ctl/CD.set pat/AB.set pat/EF.set",
    ],
)
def test_names_without_labels_must_share_no_word(tmp_path, names):
    with pytest.raises(ValueError, match="does not say whose"):
        files_by_subject(tmp_path, names)


def test_a_name_with_more_words_is_another_condition():
    units = [Unit({}, "", Files(f"S1_{n}.set")) for n in ("faces", "scrambled_faces")]
    with pytest.warns(RuntimeWarning, match="scrambled_faces.set is not taken"):
        found = with_conditions(units, StudySettings(difference=["faces", "cars"]))
    assert [unit.condition for unit in found] == ["faces", None]


@pytest.mark.usefixtures("two_sources_at_most")
def test_a_table_states_each_files_subject_and_condition(
    subjects, forward, study, tmp_path
):
    rows = ["File;Participant ID;condition;age"]
    for number, (name, own) in enumerate(subjects[0].items()):
        for index, evoked in enumerate(own[:2]):
            stem = tmp_path / "in" / f"{2 * number + index}_{index}"
            unnamed = evoked.copy()
            unnamed.comment = "all"
            write_subject(stem, unnamed, subjects[1], forward)
            rows.append(
                f"{stem.name}_ave.fif;sub-{name};{evoked.comment};{20 + number}"
            )
    (table := tmp_path / "people.csv").write_text("\n".join(rows))
    flags = ["study", str(tmp_path / "in"), "--out", str(tmp_path / "out"), *FLAGS]
    assert main(flags) == 1  # the names do not say
    assert main([*flags, "--participants", str(table), "--no-figures"]) == 0
    assert_same_clusters(tmp_path / "out/group/clusters-table.tsv", study)


@pytest.mark.parametrize(
    ("path", "expected"),
    [
        ("trial/sub-01_no_drug_raw.fif", "no_drug"),
        ("no_drug/sub-01_drug.edf", "drug"),
        ("drug/sub-01.edf", "drug"),
        ("drug_data/sub-01.edf", None),
        ("a/sub-drug_rest.edf", None),
        ("a/sub-01_non-drug.edf", None),
    ],
)
def test_the_condition_in_a_files_name(path, expected):
    assert named_condition(Path(path), ["drug", "no_drug"]) == expected


def test_refusals_before_any_subject_runs(subjects, forward, tmp_path):
    write_subject(tmp_path / "in/S01", subjects[0]["01"], subjects[1], forward)
    out = tmp_path / "new" / "out"
    with pytest.raises(ValueError, match="Did you mean 'soft'"):
        run_folder(tmp_path / "in", out, StudySettings(difference=["loud", "sofd"]))
    with locked(out), pytest.raises(FileExistsError, match="Another run"):
        run_folder(tmp_path / "in", out)
    assert not out.parent.exists()


def test_the_help_lacks_the_flags_that_are_refused(capsys):
    with pytest.raises(SystemExit):
        main(["study", "--help"])
    text = capsys.readouterr().out
    assert (
        "--subjects" in text and "--tasks" not in text and "--white-noise" not in text
    )


def test_pooled_sessions_are_a_warning(tmp_path):
    with pytest.warns(StatisticsWarning, match="sessions of 1 are pooled"):
        files_by_subject(tmp_path, "sub-1_ses-pre.set sub-1_ses-post.set sub-2.set")


@pytest.mark.usefixtures("two_sources_at_most")
def test_real_faces_against_cars(data, tmp_path):
    flags = ["study", str(data / "derived/n170"), "--template", "--out", str(tmp_path)]
    flags += "--difference Faces Cars --no-figures".split()
    assert main([*flags, "--tmin", "0.11", "--tmax", "0.15"]) == 0
    best = read(tmp_path / "group/clusters-table.tsv").iloc[0]
    assert best["p"] <= 0.01 and best["mni_y"] < -30 and best["mni_z"] < 15
    assert read(tmp_path / "group/hemispheres-test-table.tsv")["p"].min() > 0.05
    sizes = [path.stat().st_size for path in tmp_path.rglob("*") if path.is_file()]
    assert sum(sizes) < 20 * 5e6
    shutil.rmtree(tmp_path / "group")
    assert main([*flags, "--tmin", "-0.15", "--tmax", "-0.11"]) == 0
    assert not (read(tmp_path / "group/clusters-table.tsv")["p"] < 0.05).any()


def test_trials_that_a_study_cuts_get_the_corrected_head_position(
    head, forward, tmp_path, monkeypatch
):
    values = 1e-13 * np.random.default_rng(0).normal(
        size=(len(head.info.ch_names), 800)
    )
    raw = mne.io.RawArray(values, head.info).pick("meg")
    raw.set_annotations(mne.Annotations([1, 2, 3], 0, ["loud", "soft", "loud"]))
    raw.save(tmp_path / "one_raw.fif")
    forward.save(tmp_path / "one_fwd.fif")
    moved = mne.Transform("head", "mri", mne.transforms.translation(0.004))
    moved.save(tmp_path / "moved-trans.fif")
    files = Files(tmp_path / "one_raw.fif", forward=tmp_path / "one_fwd.fif")
    work = Work(Contents(files), StudySettings(difference=["loud", "soft"]), tmp_path)
    work.values["coreg"] = dict(reliable=True, trans="moved-trans.fif")

    def inputs_at(self, trans):
        raise LookupError(f"{trans['trans'][0, 3]:.3f}, {len(self.data.inst)} trials")

    monkeypatch.setattr(Work, "inputs_at", inputs_at)
    with pytest.raises(LookupError, match="0.004, 3 trials"):
        STEPS["waves"].run(work, None)
