"""Summaries of each source's Gaussian posterior."""

import numpy as np
from scipy.special import ndtr

from .._common.typing import Array


def total_std(covariance: Array) -> Array:
    """Give the root of each source's variance, summed over its orientations."""
    return np.sqrt(np.maximum(np.einsum("ijj->i", covariance), 0))


def exceedance(mean: Array, covariance: Array, threshold: float) -> Array:
    """Give the probability that a current exceeds ``threshold`` along its mean.

    ``mean`` has shape (n_sources, n_orient, n_times), and the result (n_sources, 1,
    n_times). A source that the prior has pruned is zero for certain.
    """
    size = np.linalg.norm(mean, axis=1)
    direction = mean / np.where(size > 0, size, 1)[:, None]
    variance = np.sum(direction * (covariance @ direction), axis=1)
    variance = np.where(size > 0, variance, covariance[:, 0, :1])
    std = np.sqrt(np.maximum(variance, 0))
    certain = np.where(size > threshold, np.inf, -np.inf)
    return ndtr(np.divide(size - threshold, std, out=certain, where=std > 0))[:, None]
