"""Priors as objects: ours with their options, and a user's own."""

from dataclasses import replace

import mne
import numpy as np
import pytest
from sklearn.base import clone

from mne_peb import (
    AnatomyBenchmark,
    CoregSearch,
    PEBInverse,
    localize,
    priors,
    read_estimator,
)
from mne_peb.exceptions import IgnoredWarning
from mne_peb.simulation import simulate_rest
from tests.helpers import assert_close, fixed_gain

focal = pytest.mark.filterwarnings(
    "ignore::mne_peb.exceptions.FitWarning",
    "ignore::sklearn.exceptions.ConvergenceWarning",
)


class Even(priors.Prior):
    built_from_data = False

    def __init__(self, *, exponent=1.0):
        self.exponent = exponent

    def components(self, problem):
        return [np.sum(problem.gain**2, axis=(1, 2)) ** -self.exponent]


@pytest.fixture(scope="module")
def grads(patches):
    evoked = patches.data.copy().pick("grad").del_proj()
    evoked.nave = 2
    return evoked


@pytest.mark.parametrize(
    ("prior", "options"),
    [
        (priors.IID, {}),
        (priors.LORETA, dict(smoothness=1.0)),
        (priors.EBB, dict(smoothness=0.2)),
        (priors.GS, dict(patches=40, n_patch_sets=2)),
        (priors.ARD, dict(patches=[100, 400, 800], smoothness=0.3)),
        (priors.MSP, dict(patches=64, move_patches=False)),
        (priors.SBL, {}),
    ],
)
def test_an_object_equals_its_name_with_the_same_options(
    forward, grads, prior, options
):
    by_object = PEBInverse(forward, prior=prior(**options), rng=0).fit(grads)
    by_name = PEBInverse(forward, prior=prior.name, rng=0, **options).fit(grads)
    np.testing.assert_array_equal(by_object.kernel_, by_name.kernel_)


def test_options_are_parameters(forward, grads, tmp_path):
    inverse = PEBInverse(forward, prior=priors.ARD(patches=32))
    assert inverse.get_params()["prior__patches"] == 32
    other = clone(inverse).set_params(prior__patches=16).fit(grads)
    assert len(other.patches_) == 16 and len(inverse.fit(grads).patches_) == 32
    inverse.set_params(prior__patches=8).save(tmp_path / "fit.h5")
    assert read_estimator(tmp_path / "fit.h5").prior.patches == 32


@focal
def test_the_most_sources(forward, patches):
    inverse = PEBInverse(
        forward, patches.noise_cov, prior=priors.Focal(max_sources=1), rng=0
    )
    assert len(inverse.fit(patches.data).count_probabilities_) == 2


@focal
@pytest.mark.parametrize(
    ("prior", "option"),
    [
        ("iid", dict(smoothness=1.0)),
        ("ebb", dict(patches=64)),
        ("sbl", dict(move_patches=False)),
        (["iid", "loreta"], dict(n_patch_sets=2)),
        (priors.ARD(patches=16), dict(patches=64)),
        ("focal", dict(patches=64)),
    ],
)
def test_an_option_without_effect_is_a_warning(forward, grads, prior, option):
    with pytest.warns(IgnoredWarning, match=f"ignores {next(iter(option))}"):
        PEBInverse(forward, prior=prior, rng=0, **option).fit(grads)


def test_a_users_prior(forward, grads):
    variances = 1 / np.sum(fixed_gain(forward, grads.ch_names) ** 2, axis=0)
    for ours, theirs in (Even(), variances), (["iid", Even()], ["iid", variances]):
        kernel = PEBInverse(forward, prior=ours).fit(grads).kernel_
        assert_close(kernel, PEBInverse(forward, prior=theirs).fit(grads).kernel_, 1e-5)
    with pytest.raises(ValueError, match="searches, so it is no component"):
        PEBInverse(forward, prior=["iid", priors.SBL()]).fit(grads)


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
    search = CoregSearch(shifted, meshes["true"], *model, prior=Even(), rng=0, **few)
    assert search.fit(truth.data).pose_[0] == pytest.approx(0.004, abs=0.002)
    benchmark = AnatomyBenchmark(
        meshes, head.trans, *model, priors=Even(), n_states=None, n_folds=1
    )
    assert benchmark.fit(truth.data).summary()["delta_f"].iloc[1] < -100


def test_a_users_prior_is_saved_without_its_code(forward, grads, tmp_path):
    result = localize(grads, forward, prior=[Even(exponent=0.5), "iid"])
    result.save(tmp_path / "result.h5")
    saved = read_estimator(tmp_path / "result.h5").pooled["even"]
    assert saved.prior.options == dict(exponent=0.5)
    np.testing.assert_array_equal(saved.kernel_, result.pooled["even"].kernel_)
    with pytest.raises(ValueError, match="holds no code"):
        saved.fit(grads)


def test_a_users_prior_cannot_go_wrong_in_silence(forward, grads):
    class Scaling(priors.Prior):
        def components(self, problem):
            gain = problem.gain
            gain /= 2
            return [np.ones(len(gain))]

    with pytest.raises(ValueError, match="read-only"):
        PEBInverse(forward, prior=Scaling()).fit(grads)
    with pytest.raises(TypeError, match="never be called"):
        type("Derived", (priors.EBB,), dict(components=Scaling.components))
