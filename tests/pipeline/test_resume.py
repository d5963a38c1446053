"""A step's key holds all that it reads; and a study that cannot write, or is not read."""

import dataclasses
import errno
import os
import resource
import shutil
import subprocess
import sys
from dataclasses import replace

import mne
import numpy as np
import pytest

from mne_peb.pipeline import Files, StudySettings, _runner, run_study
from mne_peb.pipeline._cli import main
from mne_peb.pipeline._keys import NOT_READ_BY_STEPS, Reads, common_settings
from mne_peb.pipeline._output import Output
from mne_peb.pipeline._steps import STEPS

SETTINGS = StudySettings(prior="iid", no_figures=True)
# Another value of every setting that the inversion reads.
CHANGES = dict(
    prior="ebb",
    ch_types="meg",
    template=True,
    montage="standard_1005",
    bads="Cz",
    condition="b",
    window=(-0.1, 0.1),
    baseline=(-0.1, -0.05),
    reject="none",
    stim_channel="STI101",
    trigger_mask=255,
    trigger_edges="any",
    no_baseline=True,
    tmin=0.01,
    tmax=0.1,
    band=(1, 30),
    depth=0.5,
    orientation="free",
    loose=0.2,
    mindist=3.0,
    states=2,
    coreg=True,
    no_figures=False,
    seed=1,
    trust_types=True,
    trial_noise="no",
    deep="no",
    ongoing="yes",
    fit_to="trials",
    fit_alone="yes",
    diagonal_noise="yes",
    source_error=0.01,
    noise_cov="none",
    difference=["a", "b"],
    each_trial=True,
    atlas="aparc.a2009s",
)
UNREAD = {
    "orders",
    "white_noise",
    "contrast",
    "measure",  # these two need the default prior, and are checked apart
    "frequencies",
    "spectra",
    "connectivity",
    "induced",
    "group_states",
    *NOT_READ_BY_STEPS,
}


@pytest.fixture(scope="module")
def study(tmp_path_factory, forward, patches):
    root = tmp_path_factory.mktemp("resume") / "in"
    (folder := root / "sub-01/meg").mkdir(parents=True)
    evoked = patches.data.copy().shift_time(-0.1)
    evoked.nave, evoked.comment = 20, "a"
    evoked.save(folder / "sub-01_task-a_ave.fif")
    patches.noise_cov.save(folder / "sub-01_proc-clean_cov.fif", verbose="error")
    forward.save(folder / "sub-01_fwd.fif")
    return root


def test_each_setting_in_turn_changes_the_key(study, tmp_path):
    names = {field.name for field in dataclasses.fields(StudySettings)}
    assert names == set(CHANGES) | UNREAD
    files = Files(
        next(study.rglob("*_ave.fif")), forward=next(study.rglob("*_fwd.fif"))
    )
    base = replace(SETTINGS, condition="a")

    def key(**changes):
        return _runner.Job(files, replace(base, **changes), tmp_path).key("inverse")

    keys = [key(), *(key(**{name: value}) for name, value in CHANGES.items())]
    for changes in {}, dict(measure="induced"):
        keys.append(key(prior="auto", band=CHANGES["band"], **changes))
    keys += [key(prior="auto", frequencies=[each]) for each in (12, 13)]
    assert len(set(keys)) == len(keys)
    assert key(n_jobs=2, kalman=True, subjects="01") == key()


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_no_step_reads_a_setting_beyond_its_key(study, tmp_path, monkeypatch):
    reads = {}
    run_step = _runner.Job._run_step

    def spied(job, name, *arguments):
        def read(settings, attribute):
            if not {"keys.py", "_runner.py"} & {
                os.path.basename(sys._getframe(depth).f_code.co_filename)
                for depth in (1, 2)
            }:
                reads.setdefault(name, set()).add(attribute)
            return object.__getattribute__(settings, attribute)

        with monkeypatch.context() as patch:
            patch.setattr(StudySettings, "__getattribute__", read)
            return run_step(job, name, *arguments)

    monkeypatch.setattr(_runner.Job, "_run_step", spied)
    run_study(study, tmp_path, replace(SETTINGS, kalman=True))
    assert set(reads) == {"inverse", "kalman"}
    for name, read in reads.items():
        in_key = {*common_settings(SETTINGS), *STEPS[name].settings}
        assert "orientation" in read
        assert read & set(StudySettings.__dataclass_fields__) <= in_key

    # Results of a step that is no longer asked for go once they are of other data.
    monkeypatch.undo()
    run_study(study, tmp_path, SETTINGS)
    assert list(tmp_path.rglob("*kalman*"))
    run_study(study, tmp_path, replace(SETTINGS, ch_types="meg"))
    assert not list(tmp_path.rglob("*kalman*"))


def test_the_table_says_where_the_noise_came_from(study, tmp_path):
    settings = replace(SETTINGS, noise_cov="none")
    assert run_study(study, tmp_path, settings)["noise"][0] == "white"


def test_default_priors_differ_from_the_same_ones_given():
    assert not StudySettings().is_given("prior")
    assert not replace(StudySettings(), seed=1).is_given("prior")
    given = [StudySettings(prior=p) for p in (["auto", "ebb"], ["ebb", "auto"])]
    assert all(each.is_given("prior") for each in given)
    assert given[0].map_priors == given[1].map_priors


def test_no_subject_is_passed_over(study, tmp_path):
    root = shutil.copytree(study, tmp_path / "in")
    (root / "sub-03/meg").mkdir(parents=True)
    (folder := root / "sub-Jörg.2/meg").mkdir(parents=True)
    for path in (root / "sub-01/meg").iterdir():
        shutil.copy(path, folder / path.name.replace("01", "Jörg.2"))
    with pytest.warns(RuntimeWarning, match="no preprocessed recording in sub-03"):
        table = run_study(root, tmp_path / "out", SETTINGS)
    assert list(table["name"]) == ["sub-01_task-a", "sub-Jörg.2_task-a"]
    assert not table["error"].any()


def test_a_reader_that_has_gone(study, tmp_path):
    command = [sys.executable, "-m", "mne_peb", "bids", study, "--out", tmp_path]
    pipes = dict(stdout=subprocess.PIPE, stderr=subprocess.PIPE)
    with subprocess.Popen([*command, "--dry-run"], **pipes) as process:
        process.stdout.close()
        assert (process.stderr.read(), process.wait()) == (b"", 0)


@pytest.fixture
def limit_files():
    """A limit on the size of files stands in for a full disk."""
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    yield lambda size: resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    resource.setrlimit(resource.RLIMIT_FSIZE, before)


@pytest.mark.parametrize("command", ["run", "bids"])
def test_a_full_disk(study, tmp_path, capsys, limit_files, command):
    inputs = [
        next(study.rglob("*_ave.fif")),
        "--forward",
        next(study.rglob("*_fwd.fif")),
    ]
    arguments = [*(inputs if command == "run" else [study]), "--out", tmp_path / "out"]
    limit_files(500_000)
    assert main([command, *map(str, arguments), "--prior", "iid", "--no-figures"]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert "Could not write the results" in line
    assert not list(tmp_path.iterdir())


def test_mnes_own_hdf5_on_a_full_disk(tmp_path, limit_files):
    stc = mne.VolVectorSourceEstimate(np.ones((900, 3, 99)), [np.arange(900)], 0, 1)
    limit_files(500_000)
    with pytest.raises(OSError) as caught:
        Output(tmp_path).estimate("a", stc)
    assert caught.value.errno == errno.EFBIG and not list(tmp_path.iterdir())


def test_a_log_that_spells_its_settings_otherwise_is_of_the_same_data(study):
    paths = dict(recording=next(study.rglob("*_ave.fif")))
    reads = Reads(paths, replace(SETTINGS, deep="no"))
    record = reads.of(STEPS["states"])
    record["settings"].update(deep="no", ongoing="auto", ch_types=["meg", "eeg"])
    assert reads.has_same_data(STEPS["states"], record)
    assert not Reads(paths, SETTINGS).has_same_data(STEPS["states"], record)


@pytest.mark.parametrize(
    "setting",
    [
        dict(subjects=None),
        dict(reject=dict(eeg=150)),
        dict(montage=mne.channels.make_dig_montage()),
    ],
)
def test_settings_that_no_flag_can_give(setting):
    with pytest.raises((TypeError, ValueError), match=f"{next(iter(setting))} must be"):
        StudySettings(condition="a", **setting)
