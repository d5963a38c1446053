"""The score that compares priors of any kind."""

import mne
import numpy as np
import pytest
from scipy import stats

from mne_peb import PEBInverse, compare_models
from mne_peb._inverse import predictive
from tests.helpers import fixed_gain


def from_iid(forward, info, seed):
    rng, gain = np.random.default_rng(seed), fixed_gain(forward, info.ch_names)
    signal = gain @ rng.standard_normal((gain.shape[1], 16))
    return mne.EvokedArray(signal + rng.normal(0, signal.std() / 2, signal.shape), info)


@pytest.fixture(scope="module")
def grads(patches):
    return patches.data.copy().pick("grad").del_proj().info


@pytest.mark.filterwarnings("ignore:The .* signals are about")
def test_a_prior_that_is_built_from_the_data_pays_for_it(forward, grads):
    by_free_energy, by_prediction = [], []
    for seed in range(10):
        evoked = from_iid(forward, grads, seed)
        fits = [
            PEBInverse(forward, prior=prior, predictive=True).fit(evoked)
            for prior in ("iid", "ebb", "sbl")
        ]
        table = compare_models(fits)
        by_free_energy.append(table["free_energy"].idxmax())
        by_prediction.append(table["probability"].idxmax())
    assert by_prediction.count("iid") >= 8 and by_free_energy.count("iid") <= 2


@pytest.mark.filterwarnings("ignore:The .* signals are about")
def test_the_score_is_the_density_of_each_part_given_the_rest(forward, grads):
    evoked = from_iid(forward, grads, 0)
    inverse = PEBInverse(forward, prior="iid", predictive=True).fit(evoked)
    whitener = inverse.record_.space.whitener
    axes = predictive.random_axes(whitener[:, np.argsort(evoked.ch_names)]).T @ whitener
    data, gain = axes @ evoked.data, axes @ fixed_gain(forward, evoked.ch_names)
    # With 16 samples of the true model, each fold learns nearly the whole fit's weights.
    covariance = inverse.hyperparameters_[0] * gain @ gain.T
    covariance += inverse.noise_levels_["grad"] * np.eye(len(gain))
    total = 0
    for fold in range(predictive.N_FOLDS):
        seen = np.arange(len(gain)) % predictive.N_FOLDS != fold
        total += stats.multivariate_normal(cov=covariance).logpdf(data.T).sum()
        rest = stats.multivariate_normal(cov=covariance[np.ix_(seen, seen)])
        total -= rest.logpdf(data[seen].T).sum()
    assert inverse.predictive_evidence_ == pytest.approx(total, abs=3)
    assert inverse.predictive_evidence_ < total
    evoked.reorder_channels(evoked.ch_names[::-1])
    before = inverse.predictive_evidence_
    assert inverse.fit(evoked).predictive_evidence_ == pytest.approx(before, abs=1e-3)


def test_ranking_by_free_energy_warns_of_such_a_prior(forward, patches):
    def fit(prior, **settings):
        return PEBInverse(forward, prior=prior, **settings).fit(patches.data)

    compare_models([fit("iid"), fit("loreta")])
    for other in fit("ebb"), fit(["iid", "ebb"]), fit("ebb", predictive=True):
        with pytest.warns(RuntimeWarning, match="favours theirs.*predictive=True"):
            table = compare_models(dict(ours=fit("iid"), theirs=other))
        assert table["delta"].idxmax() == table["free_energy"].idxmax()
