"""``mne-peb study``, and the waves of ``mne-peb bids``."""

import shutil

import mne
import pandas as pd
import pytest

from mne_peb.pipeline import StudySettings, run_folder
from mne_peb.pipeline._cli import main
from mne_peb.pipeline._study.folder import find_plain_units

FLAGS = "--difference loud soft --tmin 0.08 --tmax 0.12".split()
pytestmark = pytest.mark.filterwarnings("ignore::mne_peb.exceptions.PEBWarning")


def read(path):
    return pd.read_csv(path, sep="\t")


def write_subject(stem, averages, noise_cov, forward):
    stem.parent.mkdir(parents=True, exist_ok=True)
    mne.write_evokeds(f"{stem}_ave.fif", averages)
    noise_cov.save(f"{stem}_cov.fif")
    forward.save(f"{stem}_fwd.fif")


def assert_same_clusters(path, study):
    expected = study.test(["loud", "soft"], tmin=0.08, tmax=0.12).clusters
    pd.testing.assert_frame_equal(read(path)[:1], expected[:1], rtol=1e-3)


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
        ("S1.vhdr S1.eeg S1.vmrk S2.data S2.head S3.ns3", dict(S1=1, S2=1, S3=1)),
        ("ann-epo.fif bo-epo.fif", dict(ann=1, bo=1)),
        ("old/P1.bdf old/P2.bdf young/P3.bdf", dict(P1=1, P2=1, P3=1)),
    ],
)
def test_which_files_are_one_subjects(tmp_path, names, expected):
    for name in names.split():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).touch()
    found = find_plain_units([tmp_path], tmp_path / "out", StudySettings())
    assert {name: len(units) for name, units in found.items()} == expected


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
