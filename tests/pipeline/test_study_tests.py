import json

import mne
import numpy as np
import pandas as pd
import pytest

from mne_peb import (
    Atlas,
    FsaverageMorph,
    GroupPrior,
    PEBInverse,
    cluster_test,
    read_estimator,
)
from mne_peb._data.files.tables import read_column
from mne_peb.pipeline import StudySettings, run_study
from mne_peb.pipeline._cli import main
from mne_peb.pipeline._study.design import read_design
from mne_peb.simulation import simulate_conditions
from tests.helpers import assert_close, fixed_gain, write_coarse_subject

PLACES = np.array([[-45, -20, 45], [45, -65, 20]])
AMPLITUDES = {"loud": [6e-8, 3e-8], "soft": [3e-8, 3e-8]}


def subject_folder(root, index, forward):
    (folder := root / f"sub-{index}" / "meg").mkdir(parents=True)
    forward.save(folder / f"sub-{index}_fwd.fif")
    write_coarse_subject(root.parent / "freesurfer")
    return folder


def read_table(out, name):
    return pd.read_csv(out / "group" / f"task-a_desc-{name}_table.tsv", sep="\t")


def test_from_subjects_to_a_cluster(tmp_path, head, forward, monkeypatch):
    root, out = tmp_path / "pipeline", tmp_path / "out"
    morph = FsaverageMorph(forward["src"])
    monkeypatch.setattr(
        "mne_peb.pipeline._work.FsaverageMorph", lambda *_: morph
    )  # for speed
    for index in range(6):
        folder = subject_folder(root, index, forward)
        counts = dict(loud=160, soft=40)
        truths = simulate_conditions(
            head, PLACES, AMPLITUDES, n_trials=counts, rng=index
        )
        mne.write_evokeds(
            folder / f"sub-{index}_task-a_ave.fif",
            [each.data for each in truths.values()],
        )
        truths["loud"].noise_cov.save(folder / f"sub-{index}_task-a_cov.fif")
    flags = "--prior ebb --contrast loud soft --group-prior --no-figures".split()
    assert main(["bids", str(root), "--out", str(out), *flags]) == 0
    clusters = read_table(out, "clusters")
    best = clusters.iloc[0]
    assert (
        best["p"] == 1 / 32 and best["effect"] > 0 and best["tmin"] < 0.1 < best["tmax"]
    )
    assert (
        np.linalg.norm(best[["mni_x", "mni_y", "mni_z"]].to_numpy(float) - PLACES[0])
        < 20
    )
    report = (out / "group/group_report.html").read_text("utf-8")
    assert "loud minus soft, over 6 subjects" in report and "Oostenveld" in report

    # The public names give the same.
    model = out / "models/task-a_desc-groupPrior_model.h5"
    group = read_estimator(model)
    assert isinstance(group, GroupPrior) and group.n_subjects_ == 6
    maps = []
    for index in range(6):
        stem = root / f"sub-{index}/meg/sub-{index}_task-a"
        evokeds = mne.read_evokeds(f"{stem}_ave.fif")
        options = dict(source_weights=group.weights_for(morph))
        inverse = PEBInverse(forward, mne.read_cov(f"{stem}_cov.fif"), **options).fit(
            evokeds
        )
        maps.append(morph.apply(inverse.strength_contrast(evokeds, [1, -1])))
    written = mne.read_source_estimate(out / "group/task-a_desc-contrastEffect_stc")
    assert_close(written.data, cluster_test(maps).effect.data, 1e-3)

    # Nothing is done twice, and other subjects make another prior.
    settings = dict(
        prior=["ebb"], contrast=["loud", "soft"], group_prior=True, no_figures=True
    )
    assert not run_study(root, out, StudySettings(**settings), dry_run=True)[
        "to_do"
    ].any()
    with pytest.warns(RuntimeWarning, match="Too few subjects"):
        fewer = StudySettings(**settings, subjects=["0", "1"])
        plan = run_study(root, out, fewer, dry_run=True)
    assert set(plan["to_do"]) == {"inverse morph contrast"} and set(plan["done"]) == {
        "share"
    }


def test_induced_power_that_the_average_lacks(tmp_path, patches, forward, monkeypatch):
    root, out = tmp_path / "pipeline", tmp_path / "out"
    morph = FsaverageMorph(forward["src"])
    monkeypatch.setattr("mne_peb.pipeline._work.FsaverageMorph", lambda *_: morph)
    info = patches.data.copy().pick("mag").del_proj().info
    gain = fixed_gain(forward, info.ch_names)
    source = np.linalg.norm(gain, axis=0).argmax()
    events = np.column_stack([np.arange(40) * 200, np.zeros(40, int), [1, 2] * 20])
    for index in range(2):
        rng = np.random.default_rng(index)
        # The 20 Hz rhythm of "on" has opposite signs in turn, so its average is zero.
        signs = np.tile([1, 0, -1, 0], 10)[:, None, None]
        rhythm = np.sin(2 * np.pi * 20 * np.arange(100) / info["sfreq"])
        data = 5e-8 * signs * gain[:, [source]] * rhythm
        data += rng.normal(0, 2e-14, data.shape)
        epochs = mne.EpochsArray(data, info, events, -0.1, dict(on=1, off=2))
        folder = subject_folder(root, index, forward)
        epochs.save(folder / f"sub-{index}_task-a_proc-clean_epo.fif")
    settings = dict(prior=["ebb"], contrast=["on", "off"], induced=True, band=(15, 25))
    settings.update(noise_cov="none", no_figures=True)
    with pytest.warns(RuntimeWarning, match="Too few subjects"):
        assert not run_study(root, out, StudySettings(**settings))["error"].any()
    effect = mne.read_source_estimate(out / "group/task-a_desc-contrastEffect_stc")
    assert effect.data.shape[1] == 1 and effect.data.max() > -10 * effect.data.min()
    peak = read_table(out, "clusters").iloc[0][["mni_x", "mni_y", "mni_z"]]
    true = Atlas(forward).to_mni(forward["source_rr"][source])
    assert np.linalg.norm(peak.to_numpy(float) - true) < 15


def test_one_set_of_states_for_two_groups(tmp_path, patches, forward, monkeypatch):
    root, out = tmp_path / "pipeline", tmp_path / "out"
    morph = FsaverageMorph(forward["src"])
    monkeypatch.setattr("mne_peb.pipeline._work.FsaverageMorph", lambda *_: morph)
    info = patches.data.copy().pick("mag").del_proj().info
    gain = fixed_gain(forward, info.ch_names)
    field = gain[:, [np.linalg.norm(gain, axis=0).argmax()]]
    for index in range(4):
        rng = np.random.default_rng(index)
        # In "shut", a source is on for 50% of the time in one group, and 20% in the other.
        is_on = (np.arange(6000) >= 3000) & (
            np.arange(6000) % 100 < (50, 20)[index // 2]
        )
        data = field * 1e-7 * is_on * rng.standard_normal(6000)
        data += rng.normal(0, 2e-14, data.shape) * rng.uniform(0.5, 2, (len(data), 1))
        raw = mne.io.RawArray(data, info)
        raw.set_annotations(mne.Annotations([0, 15], [15, 14.99], ["open", "shut"]))
        folder = subject_folder(root, index, forward)
        raw.save(folder / f"sub-{index}_task-a_proc-clean_raw.fif")
    rows = [f"sub-{index}\t{'yyxx'[index]}" for index in range(4)]
    (root / "participants.tsv").write_text("\n".join(["participant_id\tkind", *rows]))
    settings = dict(prior=["iid"], states=2, group_states=True, noise_cov="none")
    settings.update(groups=["kind", "y", "x"], no_figures=True)
    with pytest.warns(RuntimeWarning, match="cannot go below 0.333"):
        status = run_study(
            root, out, StudySettings(contrast=["shut", "open"], **settings)
        )
    assert not status["error"].any()
    table = read_table(out, "statesTest").set_index(["measure", "state"])
    assert table.loc[("occupancy", 1), "effect"] == pytest.approx(0.3, abs=0.03)
    assert table["p"].min() == pytest.approx(1 / 3)
    effect = mne.read_source_estimate(out / "group/task-a_desc-contrastEffect_stc")
    assert effect.data.shape[1] == 1 and effect.data.max() > -10 * effect.data.min()
    model = out / "models/task-a_desc-groupStates_model.h5"
    log = json.loads(model.with_name("task-a_desc-groupStates_log.json").read_text())
    assert read_estimator(model).align and len(log["recordings"]) == 4

    written = model.stat().st_mtime_ns
    with (
        pytest.warns(RuntimeWarning),
        pytest.raises(ValueError, match="No recording.*'shut'"),
    ):
        run_study(root, out, StudySettings(contrast=["shot", "open"], **settings))
    assert model.stat().st_mtime_ns == written


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("participant_id\tgroup\nsub-01\tä\nsub-02\tb\nsub-03\tn/a\n", "utf-8-sig"),
        (
            "Our study\r\n\r\nGroup;Participant ID\r\n ä ;01\r\n;\r\nb;SUB-02\r\n",
            "utf-16",
        ),
        (
            '"participant_id","age","group"\r"sub-01","1,5","ä"\r"sub-02",,"b"\rsub-03',
            "utf-8",
        ),
    ],
)
def test_participants_as_spreadsheets_save_them(tmp_path, text, encoding):
    (path := tmp_path / "participants.tsv").write_bytes(text.encode(encoding))
    assert read_column(path, "group") == {"1": "ä", "2": "b"}


def test_designs_that_cannot_be_tested(tmp_path):
    root = tmp_path / "derivatives" / "pipeline"
    subjects = list("12345678")

    def design(*groups):
        return read_design([root, tmp_path], StudySettings(groups=groups), subjects)

    with pytest.raises(FileNotFoundError, match="--participants"):
        design("group")
    rows = [f"sub-{s}\t{group}" for s, group in zip(subjects, "aaabbbbA", strict=True)]
    (path := tmp_path / "participants.tsv").write_text(
        "\n".join(["participant_id\tgroup", *rows])
    )
    with pytest.raises(ValueError, match="'A', 'a', 'b'. Name two"):
        design("group")
    with pytest.raises(ValueError, match="Did you mean 'group'"):
        design("grup")
    with pytest.warns(RuntimeWarning, match=r"sub-8 \(A\)"):
        assert design("group", "b", "a").groups == dict(b=list("4567"), a=list("123"))
    path.write_text(path.read_text() + "\nsub-1\tb")
    with pytest.raises(ValueError, match="both 'a' and 'b'"):
        design("group")
    for settings in (
        dict(contrast=["a"]),
        dict(contrast=["a", "a"]),
        dict(groups=["group", "a"]),
        dict(induced=True),
        dict(group_states=True),
    ):
        with pytest.raises(ValueError, match="--"):
            StudySettings(**settings)
