"""A new prior is one file, and one line of the table."""

import sys
from dataclasses import replace

import mne
import numpy as np
import pytest

from mne_peb import AnatomyBenchmark, CoregSearch, PEBInverse, read_estimator
from mne_peb.inverse import priors
from mne_peb.pipeline.cli import main
from mne_peb.simulation import simulate_rest
from tests.helpers import assert_close, fixed_gain

FILE = """
from ...evidence.groups import group_power
from ..components import Diagonal
from .base import Prior


def _components(problem):
    return [Diagonal(1 / group_power(problem.lead.gain))]


PRIOR = Prior.weighted("even", "equal fields", _components, depends_on_lead_field=True)
"""


@pytest.fixture(autouse=True)
def _new_prior(tmp_path, monkeypatch):
    (tmp_path / "even.py").write_text(FILE)
    monkeypatch.setattr(priors, "__path__", [*priors.__path__, str(tmp_path)])
    monkeypatch.setitem(priors.PRIORS, "even", priors.load("even"))
    yield
    del sys.modules["mne_peb.inverse.priors.even"]


def test_in_the_inversion(forward, patches):
    grads = patches.data.copy().pick("grad").del_proj()
    variances = 1 / np.sum(fixed_gain(forward, grads.ch_names) ** 2, axis=0)
    for ours, theirs in ("even", variances), (["iid", "even"], ["iid", variances]):
        kernel = PEBInverse(forward, prior=ours).fit(grads).kernel_
        assert_close(kernel, PEBInverse(forward, prior=theirs).fit(grads).kernel_, 1e-5)
    with pytest.raises(ValueError, match="Did you mean 'even'"):
        PEBInverse(forward, prior="evn").fit(grads)


@pytest.mark.filterwarnings("ignore:The data do not determine")
def test_in_the_search_and_the_benchmark(template):
    head = replace(template, info=mne.pick_info(template.info, range(0, 306, 4)))
    meshes = dict(true=head.off_mesh(25), other=head.off_mesh(25, 1))
    forward = head.make_forward(meshes["true"])
    truth = simulate_rest(head.info, forward, 12, duration=3, snr_db=10, rng=0)
    shifted = head.trans.copy()
    shifted["trans"][0, 3] += 0.004
    few = dict(axes="x", n_starts=1, n_replicates=3, n_average=1, orientation="fixed")
    model = head.bem, truth.noise_cov
    search = CoregSearch(shifted, meshes["true"], *model, prior="even", rng=0, **few)
    assert search.fit(truth.data).pose_[0] == pytest.approx(0.004, abs=0.002)
    benchmark = AnatomyBenchmark(
        meshes, head.trans, *model, priors="even", n_states=None, n_folds=1
    )
    assert benchmark.fit(truth.data).summary()["delta_f"].iloc[1] < -100


def test_in_the_command(forward, patches, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    forward.save("head-fwd.fif")
    patches.data.save("task-ave.fif")
    command = "run task-ave.fif --forward head-fwd.fif --prior even --out out"
    assert main(command.split()) == 0
    assert read_estimator("out/even-inverse.h5").record_.prior == "even"
    with pytest.raises(SystemExit):
        main(["run", "--help"])
    assert "even (equal fields)" in " ".join(capsys.readouterr().out.split())
