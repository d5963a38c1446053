"""The posterior over sources, given a fitted prior (López et al. 2012, eq. 10, 11)."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from .._typing import Array
from ..cortex import Green
from ..evidence.groups import times
from .components import LeadField, Smooth
from .priors import Solution


@dataclass(frozen=True)
class Posterior:
    """The linear estimator of one state, and its uncertainty.

    Attributes
    ----------
    kernel : array, shape (n_sources, n_orient, n_modes)
        From whitened data to A m.
    prior_variance : array, shape (n_sources,)
        The diagonal of ``Q``, without the part that comes from ``G``.
    green_weight : array, shape (n_sources,)
        What the diagonal of ``G`` is multiplied by in ``Q``.
    resolved : array, shape (n_modes, n_modes)
        ``M`` such that the data take ``K M Kᵀ`` off the prior covariance.
    moment : array, shape (n_modes, n_modes)
        The second moment of the fitted data, per sample.
    """

    kernel: Array
    prior_variance: Array
    green_weight: Array
    resolved: Array
    moment: Array

    def rms(self) -> Array:
        """Give the root mean square of each source's estimate over the fitted data."""
        power = np.einsum("ijk,ijk->i", times(self.kernel, self.moment), self.kernel)
        return np.sqrt(np.maximum(power, 0))

    def source_variance(self, green: Green) -> Array:
        """Give the diagonal of ``Q``, shape (n_sources,)."""
        if not self.green_weight.any():
            return self.prior_variance
        return self.prior_variance + self.green_weight * green.diagonal()

    def covariance(self, green: Green) -> Array:
        """Give each source's covariance, shape (n_sources, n_orient, n_orient)."""
        identity = np.eye(self.kernel.shape[1])
        prior = self.source_variance(green)[:, None, None] * identity
        return prior - times(self.kernel, self.resolved) @ self.kernel.transpose(
            0, 2, 1
        )


def make_posterior(
    solution: Solution,
    lead: LeadField,
    depth_weights: Array,
    fitted: Array,
    total: Array,
    source_probability: float = 1.0,
) -> Posterior:
    """Build the posterior of a solution.

    Parameters
    ----------
    solution : Solution
        The fitted prior.
    lead : LeadField
        The lead field that it was fitted with.
    depth_weights : array, shape (n_sources,)
        What that lead field's columns were multiplied by.
    fitted, total : array, shape (n_modes, n_modes)
        The second moment in the temporal modes, and in all. The model takes the
        difference for noise. The kernel lets it through, so it adds uncertainty.
    source_probability : float
        The probability that there are sources at all, which scales the estimate.

    Returns
    -------
    posterior : Posterior
        In A m.
    """
    covariance = solution.fit.covariance
    kernel = times(
        solution.spread(lead), source_probability * np.linalg.inv(covariance)
    )
    kernel *= depth_weights[:, None, None]
    pairs = list(zip(solution.weights, solution.components, strict=True))
    variance = sum(weight * component.diagonal() for weight, component in pairs)
    smooth = sum(weight for weight, component in pairs if isinstance(component, Smooth))
    squares = depth_weights**2
    resolved = covariance - (total - fitted)
    return Posterior(kernel, variance * squares, smooth * squares, resolved, total)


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
