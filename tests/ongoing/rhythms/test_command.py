"""Spectra and connectivity through ``localize``, ``run`` and ``study``."""

import mne
import numpy as np
import pandas as pd
import pytest

from mne_peb import localize, read_estimator
from mne_peb.exceptions import SettingError
from mne_peb.pipeline._cli import main
from mne_peb.priors import EarlySBL

pytestmark = pytest.mark.filterwarnings("ignore::mne_peb.exceptions.PEBWarning")


def read(path):
    return pd.read_csv(path, sep="\t")


def test_python_the_command_and_the_file_agree(rest, forward, tmp_path):
    rest.raw.copy().crop(0, 40).save(path := tmp_path / "a_raw.fif")
    forward.save(tmp_path / "a-fwd.fif")
    flags = "--spectra --connectivity --prior ebb --band 8 13 --no-figures".split()
    flags += ["--forward", str(tmp_path / "a-fwd.fif"), "--out", str(tmp_path / "out")]
    assert main(["run", str(path), *flags]) == 0
    options = dict(prior="ebb", band=(8, 13), spectra=True, connectivity=True)
    localize(path, tmp_path / "a-fwd.fif", **options).save(tmp_path / "a.h5")
    result = read_estimator(tmp_path / "a.h5")
    for name, table, columns in (
        ("spectra", result.spectra.to_data_frame(), ["frequency", "power"]),
        ("connectivity", result.connectivity.table, ["value", "p"]),
    ):
        written = read(tmp_path / f"out/{name}-table.tsv")
        np.testing.assert_allclose(written[columns], table[columns], 1e-5)
    report = (tmp_path / "out/report.html").read_text("utf-8")
    assert f"leading component, through the {EarlySBL().name} prior" in report
    count = len(result.atlas.regions)
    assert len(written) == count * (count - 1) / 2 * 3


def test_an_average_has_no_spectra(patches, forward):
    with pytest.raises(SettingError, match="spectra cannot apply"):
        localize(patches.data, forward, spectra=True)


def test_a_study_of_blocks_and_shared_states(rest, forward, tmp_path):
    for number in range(6):
        raw = rest.raw.copy().crop(12 * number, 12 * number + 16)
        # The 20 Hz rhythm is on in the second half of each second.
        names = ["off", "on"] * 16
        raw.set_annotations(mne.Annotations(np.arange(32) / 2, 0.5, names))
        (folder := tmp_path / f"in/sub-{number}").mkdir(parents=True)
        raw.save(folder / "rest_raw.fif")
        forward.save(folder / "rest-fwd.fif")
    flags = ["study", str(tmp_path / "in"), "--out", str(out := tmp_path / "out")]
    flags += "--spectra --band 16 24 --no-figures".split()
    assert main([*flags, "--difference", "on", "off"]) == 0
    tests = read(out / "group/power-test-table.tsv").set_index("region")
    assert (
        tests["effect"].idxmax() == rest.names[2] and tests["p"][rest.names[2]] < 0.05
    )
    shared = "--states 2 --group-states --subjects 0 1".split()
    assert main([*flags, *shared]) == 0
    assert read(out / "group/portraits-table.tsv")["state"].tolist() == [0, 1]
