"""A steady response as patterns: Fourier coefficients, with their neighbours as noise."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import special, stats

from .._base.arrays import outer_sum
from .._base.covariances import shrinkage_share, shrunk
from .._base.typing import Array
from .patterns import Patterns
from .whitening import leading_axes

_N_FOLDS = 4
# A response's power at a frequency is zero, or about this many times the noise's.
_USUAL_RATIO = 20.0
# A source's place and orientation were fitted, so it is borne out by these prior odds.
_PRIOR_ODDS = 1e-3


@dataclass(frozen=True)
class Coefficients:
    """One frequency's. Each pair of rows is the amplitude of a cosine and of a sine.

    Attributes
    ----------
    mean : array, shape (2, n_modes)
        The response.
    noises : list of array, shape (n_draws, n_modes)
        Samples of its error. The first are those that its covariance is taken from. The
        others only show whether it is larger along a source.
    """

    mean: Array
    noises: list[Array]

    def minus(self, other: "Coefficients") -> "Coefficients":
        """Give the difference of two responses, whatever their numbers of trials."""
        noises = []
        for both in zip(self.noises, other.noises, strict=False):
            total = sum(map(len, both))
            noises.append(np.vstack([own * np.sqrt(total / len(own)) for own in both]))
        return Coefficients(self.mean - other.mean, noises)


def _covariances(draws: list[Array]) -> Array:
    """Give each frequency's, shrunk towards that of all, and that towards its diagonal."""
    size = draws[0].shape[1]
    own = np.array([each.T @ each / len(each) for each in draws])
    levels = np.einsum("kii->k", own)[:, None, None] + 1e-300
    pooled = np.mean(own / levels, axis=0)
    diagonal = np.diag(np.diag(pooled) + 1e-9 / size)
    pooled = shrunk(pooled, diagonal, shrinkage_share(size, sum(map(len, draws))))
    shares = [shrinkage_share(size, len(each)) for each in draws]
    return np.array(list(map(shrunk, own, levels * pooled, shares)))


def _held_out_excess(draws: list[Array], gram: Array) -> float:
    """Give how much more noise a source's filter lets through than its own draws say."""
    excess = []
    for fold in range(_N_FOLDS):
        held = [np.arange(len(each)) // 2 % _N_FOLDS == fold for each in draws]
        pairs = list(zip(draws, held, strict=True))
        covariances = _covariances([each[~is_held] for each, is_held in pairs])
        for covariance, (each, is_held) in zip(covariances, pairs, strict=True):
            weighted = np.linalg.solve(covariance, each[is_held].T)
            expected = np.trace(np.linalg.solve(covariance, gram))
            excess += list(np.sum(weighted * (gram @ weighted), axis=0) / expected)
    return max(float(np.mean(excess)), 1.0)


def _probabilities(
    coefficients: list[Coefficients], excess: float, _: Array, filters: Array, __: Array
) -> Array:
    """Give the probability that some filters pass more than the largest of the noises."""
    log_factors = []
    for each in coefficients:
        power = np.mean((filters @ each.mean.T) ** 2, axis=1)
        tails = [
            stats.f.sf(
                power / excess / np.mean((filters @ own.T) ** 2, axis=1), 2, len(own)
            )
            for own in each.noises
        ]
        ratio = -np.log(np.max(tails, axis=0).clip(1e-300))
        log_factor = ratio * (1 - 1 / _USUAL_RATIO) - np.log(_USUAL_RATIO)
        log_factors.append(np.logaddexp(0, log_factor) - np.log(2))
    return special.expit(np.sum(log_factors, axis=0) + np.log(_PRIOR_ODDS))


def steady_patterns(coefficients: list[Coefficients], gain: Array) -> Patterns:
    """Give two columns for each frequency, whose mean square is the response's.

    So a source's moments in them, over the root of the frequencies' number, are amplitudes.
    """
    gram = outer_sum(gain, 1 / np.sum(gain**2, axis=(1, 2)).clip(1e-300) ** 0.5)
    axes = leading_axes(gram)
    draws = [each.noises[0] @ axes.T for each in coefficients]
    excess = _held_out_excess(draws, axes @ gram @ axes.T)
    count = len(coefficients)
    noise = count * excess * axes.T @ _covariances(draws) @ axes
    return Patterns(
        np.sqrt(count) * np.vstack([each.mean for each in coefficients]).T,
        noise.repeat(2, axis=0),
        np.arange(count).repeat(2),
        partial(_probabilities, coefficients, excess),
        axes,
    )
