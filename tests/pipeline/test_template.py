"""From a recording with no MRI to named regions, through ``mne-peb run``."""

import json
import os
import re
import shutil
import subprocess
from dataclasses import replace
from html import unescape

import mne
import nibabel
import numpy as np
import pandas as pd
import pytest

from mne_peb import make_epochs
from mne_peb._forward import template_fit
from mne_peb.datasets import load_eeg
from mne_peb.pipeline._cli import main
from mne_peb.simulation import simulate_lifelike
from tests.helpers import saved_fit

# It runs after the page has loaded, and leaves its findings in the title.
PROBE = """<script>
const errors = [];
addEventListener("error", (event) => errors.push(event.message), true);
addEventListener("load", () => setTimeout(() => {
  const drawn = [...document.querySelectorAll(".img-fluid")].map(i => i.naturalWidth);
  const view = document.querySelector("iframe").contentDocument.querySelector("canvas");
  document.title = `${drawn.filter(Boolean).length}/${drawn.length} ${!!view} [${errors}]`;
}, 2000));
</script>"""


def run(out, *arguments):
    return main(["run", *map(str, arguments), "--out", str(out)])


def peaks(out):
    return pd.read_csv(out / "peaks-table.tsv", sep="\t")


@pytest.fixture(scope="module")
def alpha(data, tmp_path_factory):
    out = tmp_path_factory.mktemp("alpha")
    flags = "--template --montage standard_1005 --band 8 13 --prior ebb".split()
    assert run(out, data / "eegbci/S001R02.edf", *flags) == 0
    return out


def test_alpha_from_an_edf_as_it_comes(alpha):
    peak = peaks(alpha).iloc[0]
    assert peak["mni_y"] < -50 and re.search("occipital|parietal", peak["region"])
    hemi = peak["region"][-2:]
    values = nibabel.load(alpha / f"ebb-all-{hemi}.func.gii").agg_data()
    points = nibabel.load(alpha / f"cortex-{hemi}.surf.gii").agg_data()[0]
    assert (
        np.linalg.norm(points[values.argmax()] - peak[["mni_x", "mni_y", "mni_z"]]) < 8
    )
    regions = mne.io.read_raw(alpha / "ebb-regions-raw.fif", preload=True)
    power = regions.filter(8, 13, picks="all").get_data().var(axis=1)
    assert re.search("occipital|parietal", regions.ch_names[power.argmax()])
    report = unescape((alpha / "report.html").read_text("utf-8"))
    order = [
        report.index(text) for text in (peak["region"], "misfit", "Desikan et al.")
    ]
    assert order == sorted(order) and "8 to 13 Hz" in report


def test_only_the_answer(alpha, data, tmp_path):
    flags = "--template --montage standard_1005 --band 8 13 --prior ebb".split()
    flags += ["--answer-only", "--no-figures"]
    assert run(tmp_path, data / "eegbci/S001R02.edf", *flags) == 0
    names = {"report.html", "peaks-table.tsv", "evidence-table.tsv", "inverse-log.json"}
    assert {path.name for path in tmp_path.iterdir()} == names
    pd.testing.assert_frame_equal(peaks(tmp_path), peaks(alpha))
    assert run(tmp_path / "other", data / "eegbci/S001R02.edf", *flags, "--morph") == 1


def test_the_report_in_a_browser_without_a_network(alpha, tmp_path):
    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("Chromium is not installed.")
    text = (alpha / "report.html").read_text("utf-8")
    (page := tmp_path / "report.html").write_text(
        text.replace("<head>", f"<head>{PROBE}", 1), "utf-8"
    )
    flags = """--headless --disable-gpu --enable-unsafe-swiftshader --disable-quic
    --no-first-run --disable-background-networking --disable-component-update --disable-sync
    --enable-logging=stderr --virtual-time-budget=10000 --dump-dom""".split()
    flags += [
        "--host-resolver-rules=MAP * ~NOTFOUND",
        f"--user-data-dir={tmp_path}/user",
    ]
    flags += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    result = subprocess.run(
        [chromium, *flags, page.as_uri()], capture_output=True, text=True, timeout=120
    )
    count = text.count('<img class="img-fluid"')  # not MNE's logo
    assert count > 4
    assert (
        re.search("<title>(.*)</title>", result.stdout)[1] == f"{count}/{count} true []"
    )
    console = [line for line in result.stderr.splitlines() if "CONSOLE" in line]
    assert not [line for line in console if re.search("Uncaught|Error|Failed", line)]
    assert not re.search(
        r"""<(script|img|link)[^>]+(src|href)=["']http""", unescape(text)
    )


def test_each_condition_has_its_own_sources(template, monkeypatch, tmp_path):
    monkeypatch.setattr(
        template_fit, "template_bem", lambda scale, n_layers: template.bem
    )
    info = mne.pick_info(template.info, range(2, 306, 3))
    head = replace(template, info=info)
    truths = dict(
        a=simulate_lifelike(head, "one", rng=0), b=simulate_lifelike(head, "one", rng=1)
    )
    for name, truth in truths.items():
        truth.data.comment = name
    mne.write_evokeds(
        tmp_path / "two-ave.fif", [truth.data for truth in truths.values()]
    )
    truths["a"].noise_cov.save(tmp_path / "noise-cov.fif")
    flags = "--template --prior focal --no-figures --morph --cov".split()
    out = tmp_path / "out"
    assert run(out, tmp_path / "two-ave.fif", *flags, tmp_path / "noise-cov.fif") == 0
    table = peaks(out).set_index("condition")
    assert (
        sorted(table.index) == ["a", "b"] and table["amplitude"].is_monotonic_decreasing
    )
    for name, truth in truths.items():
        peak = table.loc[name]
        true = mne.transforms.apply_trans(template.trans, truth.positions[0]) * 1e3
        assert np.linalg.norm(peak[["mni_x", "mni_y", "mni_z"]] - true) < 15
        assert peak["radius"] > 0.03  # of a template that only fiducials have placed
        courses = pd.read_csv(
            out / f"focal-regions-{name}-table.tsv", sep="\t", index_col=0
        )
        assert courses.abs().max(axis=1).idxmax() == pytest.approx(
            peak["time"], abs=0.011
        )
        assert (out / f"fsaverage-focal-response-{name}-stc-lh.stc").exists()


def test_ctf_with_its_references(data, tmp_path):
    flags = "--template --prior iid --no-figures".split()
    assert run(tmp_path, data / "ctf/grade3_raw.fif", *flags) == 0
    assert peaks(tmp_path)["region"].notna().all()
    assert "no fiducials" in (tmp_path / "report.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("neuromag/no_head_position_raw.fif --template", "no head position"),
        ("eegbci/S001R02.edf --template", "pass --montage"),
        ("ctf/grade3_raw.fif --template --montage standard_1005", "no EEG is used"),
        ("ctf/grade3_raw.fif --template --coreg", "own cortex"),
        (
            "ctf/grade3_raw.fif --template --trans sample/sample-trans.fif",
            "--trans cannot",
        ),
    ],
)
def test_what_the_template_cannot_do(
    data, tmp_path, monkeypatch, capsys, arguments, message
):
    monkeypatch.chdir(data)
    assert run(tmp_path, *arguments.split()) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line


def test_a_real_p300_is_not_taken_for_noise_nor_for_a_step(data, tmp_path):
    raw = load_eeg()
    raw.save(tmp_path / "task_raw.fif")
    flags = "--template --condition square --prior auto --no-figures".split()
    assert run(tmp_path / "out", tmp_path / "task_raw.fif", *flags) == 0
    assert not json.loads((tmp_path / "out/inverse-log.json").read_text())["warnings"]
    raw.set_eeg_reference(projection=True)
    epochs = make_epochs(raw, "square").apply_proj()
    evoked = epochs.average()
    field = saved_fit(tmp_path / "out", "auto").fitted_field(evoked)
    # The fit knows the average's noise from the trials, and leaves it.
    beyond_noise = np.sum(
        (evoked.data - field.data) ** 2 - epochs.standard_error().data ** 2
    )
    assert beyond_noise < 0.3**2 * np.sum(evoked.data**2)
