"""Bayesian model selection for groups.

Random effects follow Stephan et al. (2009), and the protected exceedance probability
Rigoux et al. (2014).
"""

import numpy as np
from scipy import special, stats
from scipy.integrate import quad

from .._common.typing import Array


def exceedance_probabilities(counts: Array) -> Array:
    """Give each entry's probability of being the largest under a Dirichlet."""

    def beats_the_rest(quantile: float, index: int) -> float:
        # A Dirichlet is a set of independent gamma variables, normalised.
        value = special.gammaincinv(counts[index], quantile)
        return np.prod(special.gammainc(np.delete(counts, index), value))

    options = dict(epsabs=1e-10, limit=200, full_output=1)
    found = [
        quad(beats_the_rest, 0, 1, (index,), **options)[0]
        for index in range(len(counts))
    ]
    return np.array(found) / np.sum(found)


def random_effects(log_evidence: Array) -> tuple[Array, float]:
    """Infer how frequent each model is, from evidence (n_subjects, n_models).

    Gives the posterior Dirichlet's counts, from a uniform prior, and the Bayesian
    omnibus risk: the probability that all models are equally frequent.
    """
    evidence = log_evidence - log_evidence.max(axis=1, keepdims=True)
    n_models = evidence.shape[1]
    counts = np.ones(n_models)
    for _ in range(10_000):
        last = counts
        expected = special.digamma(counts) - special.digamma(counts.sum())
        counts = 1 + special.softmax(evidence + expected, axis=1).sum(axis=0)
        if np.abs(counts - last).max() < 1e-10:
            break
    varied = special.logsumexp(evidence + expected, axis=1).sum()
    varied += special.gammaln(n_models) + stats.dirichlet(counts).entropy()
    equal = special.logsumexp(evidence, axis=1, b=1 / n_models).sum()
    return counts, float(special.expit(equal - varied))


def select(log_evidence: Array, families: Array) -> dict[str, Array]:
    """Compare families of models, each as likely as the others beforehand.

    ``families`` gives each model's family, counted from zero. A family's evidence is
    the mean of its models'. Dirichlet counts of ``1 / size`` for each model would not
    do: the variational scheme then favours a small family by about ``size`` nats.
    """
    sizes = np.bincount(families)
    shares = (families == np.arange(len(sizes))[:, None]) / sizes[:, None]
    counts, risk = random_effects(
        special.logsumexp(log_evidence[:, None], axis=2, b=shares)
    )
    exceedance = exceedance_probabilities(counts)
    fixed = special.softmax(log_evidence.sum(axis=0) - np.log(sizes[families]))
    return dict(
        fixed_effects=np.bincount(families, fixed),
        frequency=counts / counts.sum(),
        exceedance=exceedance,
        protected_exceedance=(1 - risk) * exceedance + risk / len(sizes),
    )
