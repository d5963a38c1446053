"""What users bring, through ``mne-peb run``."""

import json
from html import unescape

import mne
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mne_peb import PEBInverse, viz
from mne_peb.pipeline._cli import main
from mne_peb.pipeline._output import Output
from tests.formats import CTF, write_ctf, write_with_join
from tests.helpers import (
    assert_close,
    fixed_gain,
    peak_error,
    saved_fit,
    write_coarse_subject,
)

pytestmark = pytest.mark.usefixtures("no_pictures")
DRAW = Output.figure


@pytest.fixture(scope="module")
def folder(tmp_path_factory, head, template, forward, patches):
    folder = tmp_path_factory.mktemp("inputs")
    forward.save(folder / "head-fwd.fif")
    patches.data.save(folder / "a-ave.fif")
    patches.data.copy().pick("meg").save(folder / "meg-ave.fif")
    mne.io.RawArray(patches.data.data, patches.data.info).save(folder / "a_raw.fif")
    head.trans.save(folder / "head-trans.fif")
    head.src.save(folder / "head-src.fif")
    mne.write_bem_solution(folder / "head-bem-sol.fif", template.bem)
    write_coarse_subject(folder)
    return folder


@pytest.fixture
def run(folder, tmp_path, monkeypatch):
    monkeypatch.chdir(folder)

    def run(recording, *flags, model=("--forward", "head-fwd.fif")):
        usual = "--prior", "iid", "--out", tmp_path / "out", "--overwrite"
        return main(["run", *map(str, (recording, *model, *usual, *flags))])

    return run


def estimate(tmp_path, name):
    return mne.read_source_estimate(tmp_path / f"out/{name}-stc")


@settings(max_examples=2)
@given(st.integers(0, 2**32), st.integers(2, 8))
def test_every_format_gives_the_same_peak(
    run, head, forward, tmp_path, tmp_path_factory, seed, join
):
    rng = np.random.default_rng(seed)
    names = rng.permutation(head.info.ch_names[77:]).tolist()
    gain = fixed_gain(forward, names)
    field = gain[:, rng.choice(np.argsort(-gain.std(axis=0))[:100])]
    values = np.outer(field / field.std(), rng.normal(0, 2e-5, 2400))
    values += rng.normal(0, 2e-6, values.shape)
    values[:, join * 200 :] += rng.normal(0, 3e-4, (19, 1))
    values[:, 1900:2000] += rng.normal(0, 5e-4, (19, 1)) * np.hanning(100)
    raw = mne.io.RawArray(values, mne.create_info(names, 200.0, "eeg"))
    raw.set_annotations(mne.Annotations(9.5, 0.5, "BAD_move"))

    marked = raw.copy().set_eeg_reference("average", projection=True)
    marked.annotations.append(join, 0, "EDGE boundary")
    expected = PEBInverse(forward, prior="iid").fit(marked)
    files = tmp_path_factory.mktemp("formats")
    for name in "a_raw.fif", "split_raw.fif", "a.edf", "a.vhdr", "a.set":
        assert run(write_with_join(raw, files / name, join)) == 0
        assert_close(
            estimate(tmp_path, "iid-rms").data, expected.source_rms_.data, 1e-3
        )
        peak = pd.read_csv(tmp_path / "out/peaks-table.tsv", sep="\t").iloc[0]
        assert_close(peak[list("xyz")].to_numpy(float), expected.peaks().iloc[0][:3])
    assert (files / "split_raw-1.fif").exists()


def test_a_ctf_average_is_found_with_its_plus_minus_noise(
    run, data, template, tmp_path
):
    info = mne.io.read_raw(data / CTF).info
    forward = mne.make_forward_solution(
        info, template.trans, template.src, template.bem, eeg=False, mindist=5
    )
    forward.save(tmp_path / "ctf-fwd.fif")
    gain = fixed_gain(forward, forward.ch_names)
    source = np.linalg.norm(gain, axis=0).argsort()[-50]
    rng = np.random.default_rng(0)
    rows = [info.ch_names.index(name) for name in forward.ch_names]
    trials = np.zeros((2, info["nchan"], 1201))
    trials[:, rows] = rng.normal(0, 2e-14, (2, len(rows), 1201))
    trials[0, rows] += rng.normal(0, 2e-10, (len(rows), 1))
    trials[0, rows, 200:400] += np.outer(gain[:, source], 3e-8 * np.hanning(200))
    trials[:, [name.startswith("SCLK") for name in info.ch_names]] = 1
    path = write_ctf(data, tmp_path, trials, nave=100, n_before=120)
    flags = "--prior", "ebb", "--ch-types", "meg"
    assert run(path, *flags, model=("--forward", tmp_path / "ctf-fwd.fif")) == 0
    stc = estimate(tmp_path, "ebb-average")
    assert peak_error(stc, forward, forward["source_rr"][[source]]) < 0.015  # a step
    assert stc.get_peak()[1] == pytest.approx(0.15, abs=0.02)
    report = (tmp_path / "out/report.html").read_text()
    assert "plus-minus average" in report and "Warnings" not in report


@pytest.fixture(scope="module")
def tagged(patches):
    """Trials of two types that have the same tags, the second of the opposite sign."""
    codes = np.array([1, 2, 1, 2, 1])
    values = np.where(codes == 1, 1, -2)[:, None, None] * patches.data.data
    events = np.c_[np.arange(5) * 1000, 0 * codes, codes]
    event_id = {"cue/left/right": 1, "cue/right/left": 2}
    return mne.EpochsArray(values, patches.data.info, events, 0, event_id)


def test_each_condition_has_its_own_trials(run, tagged, tmp_path):
    tagged.save(tmp_path / "a-epo.fif")
    path = (tmp_path / "a-epo.fif").rename(tmp_path / "TRIALS.FIF")
    assert run(path, "--condition", "cue") == 0
    first = estimate(tmp_path, "iid-cue-left-right").data
    assert_close(estimate(tmp_path, "iid-cue-right-left").data, -2 * first, 1e-4)
    assert_close(estimate(tmp_path, "iid-cue").data, -0.2 * first, 1e-4)


def test_shares_and_twins_in_files_and_morphs(run, tagged, tmp_path):
    evokeds = [tagged.average(), tagged[:1].average(), tagged[1:2].average()]
    evokeds[1].comment = evokeds[2].comment = "x"
    mne.write_evokeds(tmp_path / "a-ave.fif", evokeds)
    assert run(tmp_path / "a-ave.fif", "--morph", "--surf", "fsaverage5/surf") == 0
    for stem in "iid", "fsaverage-iid-response":
        unit = estimate(tmp_path, f"{stem}-x").data
        for name, factor in ("x-2", -2), ("cue-left-right", -0.2):
            found = estimate(tmp_path, f"{stem}-{name}").data
            assert_close(found, factor * unit, 1e-4)
    assert not list(tmp_path.glob("out/*0-60*"))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("a_raw.fif --condition tone", "no annotations and no triggers"),
        ("a_raw.fif --no-baseline", "--no-baseline cannot apply"),
        ("a_raw.fif --window 0 1", "--window cannot apply without --condition"),
        ("a_raw.fif --condition a --reject eeg=150", "reject must be"),
        ("a-ave.fif --condition x --reject none", "--reject cannot apply"),
        ("a-ave.fif --orders 3", "--orders cannot apply without --anatomy"),
        ("a-ave.fif --mindist 3", "--mindist cannot apply"),
        ("meg-ave.fif --ch-types mag eeg", "--ch-types eeg cannot apply"),
        ("a_raw.fif --states 5000", "the limit is 200"),
    ],
)
def test_a_flag_that_cannot_apply_is_an_error(run, capsys, arguments, message):
    assert run(*arguments.split()) == 1
    assert message in capsys.readouterr().err


@pytest.mark.parametrize("kind", ["volumes", "left", "right", "mixed", "discrete"])
def test_every_source_space(run, head, tmp_path, kind):
    grids = [
        mne.setup_volume_source_space(pos=15.0, sphere=(x, -0.02, 0.01, 0.025))
        for x in (-0.03, 0.03)
    ]
    for grid in grids:
        grid[0]["subject_his_id"] = "fsaverage5"
    src = dict(
        volumes=grids[0] + grids[1],
        left=mne.SourceSpaces(head.src[:1]),
        right=mne.SourceSpaces(head.src[1:]),
        mixed=head.src + grids[0],
        discrete=head.off_mesh(50),
    )[kind]
    (forward := head.make_forward(src)).save(tmp_path / "a-fwd.fif")
    model = "--forward", tmp_path / "a-fwd.fif"
    morph = "--morph", "--surf", "fsaverage5/surf"
    on_surface = kind in ("left", "right", "mixed")
    assert run("a-ave.fif", *morph, model=model) == (0 if on_surface else 1)
    if on_surface:
        morphed = estimate(tmp_path, "fsaverage-iid-rms")
        assert [morphed.rh_data.any(), morphed.lh_data.any()] == [
            kind != side for side in ("left", "right")
        ]
    else:
        assert run("a-ave.fif", model=model) == 0
    stc = mne.read_source_estimate(sorted((tmp_path / "out").glob("iid-rms-stc*"))[0])
    assert len(stc.data) == forward["nsource"]
    assert viz.plot_glass_brain(stc, forward).axes


def test_a_new_forward_is_like_the_given_one(run, head, template, patches, tmp_path):
    given = mne.make_forward_solution(
        patches.data.copy().pick("grad").info,
        head.trans,
        head.src,
        template.bem,
        mindist=12,
    )
    given.save(tmp_path / "given-fwd.fif")
    moved = patches.data.copy()
    moved.info["dev_head_t"]["trans"][2, 3] += 0.004
    moved.save(tmp_path / "moved-ave.fif")
    model = "--forward", tmp_path / "given-fwd.fif", "--bem", "head-bem-sol.fif"
    assert run(tmp_path / "moved-ave.fif", model=model) == 0
    expected = mne.make_forward_solution(
        moved.pick("grad").info, head.trans, head.src, template.bem, mindist=12
    )
    used = saved_fit(tmp_path / "out", "iid").forward
    assert used.ch_names == given.ch_names
    assert_close(used["sol"]["data"], expected["sol"]["data"], 1e-4)


def test_warnings_reach_the_log_and_the_report(
    run, head, tmp_path, capsys, monkeypatch
):
    monkeypatch.setattr(Output, "figure", DRAW)
    monkeypatch.setattr("mne_peb.viz.plot_cortex", lambda *a, **k: 1 / 0)
    values = np.random.default_rng(0).normal(0, 1e-13, (head.info["nchan"], 300))
    mne.io.RawArray(values, head.info).pick("meg").save(tmp_path / "room_raw.fif")
    assert run("a-ave.fif", "--cov", tmp_path / "room_raw.fif") == 0
    log = json.loads((tmp_path / "out/inverse-log.json").read_text())
    report = unescape((tmp_path / "out/report.html").read_text())
    for text in capsys.readouterr().out, report, str(log["warnings"]):
        assert "Too few samples" in text and "Could not draw" in text
    assert estimate(tmp_path, "iid-rms").data.any()
