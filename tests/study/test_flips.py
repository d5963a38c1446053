"""The tests of waves, on arrays, against SciPy, statsmodels and MNE."""

import mne
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from statsmodels.stats.anova import AnovaRM, anova_lm

from mne_peb._group.extents import Graph
from mne_peb._group.flips import Effect, FlipTest, sign_flips
from mne_peb._group.mesh import group_mesh
from mne_peb._study import design

WITHIN = pd.DataFrame(dict(kind=list("xxyy"), side=list("lrlr")), list("abcd"))


def mean_of(count):
    return Effect(np.ones((count, 1)), np.zeros((count, 0)))


def people(rng, count=20):
    is_few = np.arange(count) < 6
    return pd.DataFrame(
        dict(
            group=np.where(is_few, "patient", "control"),
            site=np.resize(list("uvw"), count),
            age=rng.gamma(4, 5, count) + 10 * is_few,
        )
    )


def test_a_mean_is_scipys_exact_test():
    values = np.random.default_rng(0).normal(0.6, 1, 9)
    test = FlipTest(values[:, None, None], mean_of(9))
    _, p = test.corrected(sign_flips(9, 1000, None))
    exact = stats.permutation_test([values], np.mean, permutation_type="samples")
    assert p[0] == pytest.approx(exact.pvalue)
    assert test.t[0] == pytest.approx(stats.ttest_1samp(values, 0).statistic, 1e-4)


def test_effects_between_subjects_are_those_of_statsmodels():
    rng = np.random.default_rng(0)
    table, values = people(rng), rng.standard_normal(20)
    terms = design.read_formula("group + site + age")
    fit = smf.ols("y ~ group + site + age", table.assign(y=values)).fit()
    for term in design.terms_of_difference("d", terms, table)[1:]:
        test = FlipTest(values[:, None, None], term.effect)
        expected = anova_lm(fit, typ=2)["F"][term.name.removeprefix("d, by ")]
        assert test.t[0] ** 2 == pytest.approx(expected, 1e-3)
    assert test.size[0] == pytest.approx(
        abs(fit.params["age"]) * table["age"].std(ddof=0), 1e-3
    )


def test_effects_within_subjects_are_those_of_statsmodels():
    values = np.random.default_rng(0).standard_normal((12, 4))
    long = pd.concat(WITHIN.assign(y=own, who=i) for i, own in enumerate(values))
    expected = AnovaRM(long, "y", "who", ["kind", "side"]).fit().anova_table["F Value"]
    factors = design.with_conditions(WITHIN, list(WITHIN.index))
    terms = design.read_formula("kind * side")
    for term in design.terms_of_formula(terms, pd.DataFrame(index=range(12)), factors):
        test = FlipTest((values @ term.weights.T)[..., None], term.effect)
        assert test.t[0] ** 2 == pytest.approx(expected[term.name], 1e-3)


@given(st.integers(0, 1000), st.integers(-12, 12))
def test_neither_the_axes_nor_the_unit_matter(seed, power):
    rng = np.random.default_rng(seed)
    values = rng.normal(0.3, 1, (10, 3, 5))
    turned = 10.0**power * stats.ortho_group.rvs(3, random_state=rng) @ values
    flips = sign_flips(10, 20, rng)
    first, second = (
        list(FlipTest(each, mean_of(10)).statistics(flips)) for each in (values, turned)
    )
    np.testing.assert_allclose(first, second, 1e-3)


@pytest.mark.parametrize("effect", [1, 2, 3])
def test_noise_beside_a_mean_and_in_a_small_noisy_group(effect):
    rng = np.random.default_rng(effect)
    terms = design.read_formula("group + site + age")
    found = []
    for _ in range(400):
        table = people(rng)
        spread = np.where(table["group"] == "patient", 2, 1)[:, None, None]
        term = design.terms_of_difference("d", terms, table)[effect]
        test = FlipTest(3 + spread * rng.standard_normal((20, 3, 4)), term.effect)
        found.append(test.corrected(sign_flips(20, 100, rng))[1].min() <= 0.05)
    assert 0.02 <= np.mean(found) <= 0.08


def test_clusters_and_tfce_are_mnes():
    mesh = group_mesh()
    heights = np.abs(np.sin(mesh.positions @ [60, 40, 50] + np.c_[[0, 0.5]])) * 2.1

    def by_mne(values, threshold):
        return mne.stats.spatio_temporal_cluster_1samp_test(
            np.array([values] * 3),
            threshold,
            n_permutations=2,
            tail=1,
            stat_fun=lambda x: x[0],
            adjacency=mesh.neighbours,
            verbose="error",
        )

    expected = np.zeros(heights.shape)
    for members in by_mne(heights, 1.5)[1]:
        expected[members] = heights[members].sum()
    np.testing.assert_allclose(Graph(2).masses(heights.ravel(), 1.5), expected.ravel())

    expected = np.zeros(heights.shape)
    for height in np.arange(0.5, 2.1, 0.25):
        for members in by_mne(heights, height)[1]:
            expected[members] += np.sqrt(len(members[0])) * height**2
    np.testing.assert_allclose(
        Graph(2).enhanced(heights.ravel() ** 2), expected.ravel()
    )
