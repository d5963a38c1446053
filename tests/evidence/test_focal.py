import itertools
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from scipy.special import softmax

from mne_peb._evidence.focal import FocalModel, sample, sampler, scan
from mne_peb._evidence.focal.model import Source
from mne_peb._evidence.focal.scan import Scanner
from mne_peb._evidence.noise import Noise
from mne_peb._evidence.reml import Moment
from tests.helpers import assert_close

BACKGROUND = 0.02 * (np.eye(12) + 0.3)


def small_model(n_orient, n_sources=5, strength=1.0):
    """Two neighbours have nearly the same field, so the data leave the place in doubt."""
    rng = np.random.default_rng(0)
    gain = rng.standard_normal((n_sources, n_orient, 12))
    gain[1] = gain[0] + 0.3 * gain[1]
    data = strength * rng.standard_normal((4, n_orient)) @ (gain[0] + gain[1]) / 2
    data += rng.standard_normal((4, 12))
    positions = rng.uniform(0, 0.1, (n_sources, 3))
    moment = Moment(data.T @ data / 4, 4)
    return FocalModel.of(moment, Noise.broadband(np.eye(12)[None]), gain, positions)


def covariance(model, sources):
    fields = [model.field(s.vertex) * np.sqrt(s.variance) for s in sources]
    return BACKGROUND + sum(field @ field.T for field in fields)


def log_likelihood(model, sources):
    return (
        stats.multivariate_normal(cov=covariance(model, sources))
        .logpdf(model.data.T)
        .sum()
    )


@pytest.mark.parametrize("n_orient", [1, 3])
def test_the_scan_equals_the_dense_formulas(n_orient):
    model = small_model(n_orient)
    scanner, others = Scanner(model, BACKGROUND), [Source(3, 4), Source(0, 2)]
    slot = scanner.conditional(others)
    constant = model.data.size / 2 * np.log(2 * np.pi)
    allowed = np.argwhere(np.isfinite(slot.log_odds))
    assert 20 < len(allowed) < slot.log_odds.size
    for level, vertex in allowed:
        source = Source(vertex, level)
        expected = log_likelihood(model, [*others, source]) + 3 * scanner.log_prior_odds
        assert slot.log_posterior(source) - constant == pytest.approx(
            expected, abs=0.01
        )
    source = Source(2, 3)
    kernel = np.linalg.solve(covariance(model, [*others, source]), model.field(2)).T
    found = scanner.kernels(slot, np.array([2]), np.array([source.variance]))
    assert_close(found[0], source.variance * kernel, 1e-4)


def test_the_chains_sample_the_exact_posterior(monkeypatch):
    monkeypatch.setattr(scan, "OCCUPANCY", 0.3)
    places = np.array([0.5, 2, 1, 0.5, 1])
    model = replace(small_model(1, strength=2), place_weights=places)
    noise = 25 * BACKGROUND
    monkeypatch.setitem(globals(), "BACKGROUND", noise)
    scanner = Scanner(model, noise)
    contents = [
        None,
        *(Source(v, k) for k, v in np.argwhere(scanner.log_priors > -np.inf)),
    ]
    assert model.n_slots == 2
    odds = 0.3 / 0.7 / scanner.log_priors.size
    sets = [[s for s in pair if s] for pair in itertools.product(contents, repeat=2)]
    weights = softmax(
        [
            log_likelihood(model, each)
            + sum(np.log(odds * places[s.vertex]) for s in each)
            for each in sets
        ]
    )
    inclusion, kernel = np.zeros(5), np.zeros((5, 12))
    for weight, sources in zip(weights, sets, strict=True):
        for source in sources:
            field = np.linalg.solve(
                covariance(model, sources), model.field(source.vertex)
            )
            inclusion[source.vertex] += weight
            kernel[source.vertex] += weight * source.variance * field[:, 0]
    assert 0.1 < inclusion[0] < 0.9

    averages, slots = sampler._Averages(model, scanner, 0), [None, None]
    rng = np.random.default_rng(0)
    for _ in range(3000):
        averages.sweep(slots, rng)
    draws = averages.draws(np.nan, np.nan)
    np.testing.assert_allclose(draws.inclusion, inclusion, atol=0.05)
    assert_close(draws.kernel[:, 0] / model.gain_unit, kernel, 0.1)
    counts = np.bincount([len(each) for each in draws.configurations]) / 3000
    np.testing.assert_allclose(
        counts, np.bincount(list(map(len, sets)), weights), atol=0.04
    )


def test_a_seed_repeats_and_few_sweeps_have_not_converged():
    model = small_model(3, 30, strength=5)
    first, second = (sample(model, 1, 100) for _ in range(2))
    np.testing.assert_array_equal(first.kernel, second.kernel)
    assert first.inclusion[:2].sum() > 0.9
    assert not sample(model, 1, 2).converged


def test_chains_that_disagree_have_a_high_rhat():
    values = np.random.default_rng(0).standard_normal((3, 64))
    assert sampler._diagnose(values)[0] < sampler.MOST_RHAT
    assert sampler._diagnose(values + [[0], [0], [4]])[0] > sampler.MOST_RHAT
