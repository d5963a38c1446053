"""Restricted maximum likelihood with log-normal hyperpriors, and its free energy.

The model of a second moment ``C`` is ``Σ = Σᵢ exp(λᵢ) Qᵢ`` with ``λ ~ N(ν, Π⁻¹)``
(López et al. 2012, eq. 12 to 15). The hyperprior applies after ``C`` and every
component are scaled to a mean diagonal of one.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from .._base.covariances import Moment, invert
from .._base.typing import Array

HYPER_MEAN = -4.0
HYPER_VARIANCE = 16.0
# Noise-free data would send the noise weight to zero and Σ to singularity.
MIN_WEIGHT = 1e-9
# Nats by which sources must beat plain noise: odds of 20 to 1.
CLEAR_EVIDENCE = 3.0


@dataclass(frozen=True)
class Fit:
    """A fitted covariance model.

    Attributes
    ----------
    weights : array, shape (n_components,)
        The weight of each full component, in the units of the inputs.
    variances : array, shape (n_groups,)
        The variance of each low-rank component of a sparse search, zero if pruned.
    covariance : array, shape (n_modes, n_modes)
        The model covariance ``Σ``.
    accuracy, complexity : float
        The two terms of the free energy, in nats.
    converged : bool
        Whether the search stopped by itself.
    """

    weights: Array
    variances: Array
    covariance: Array
    accuracy: float
    complexity: float
    converged: bool

    @property
    def free_energy(self) -> float:
        """Accuracy minus complexity."""
        return self.accuracy - self.complexity


def mean_diagonals(components: Array) -> Array:
    """Give the mean diagonal of each matrix in a stack."""
    return np.einsum("kii->k", components) / components.shape[1]


def least_weights(floors: Array | None, units: Array, smallest: float) -> Array:
    """Scale the floors of the first few weights, and give the rest the ``smallest``."""
    least = np.full(len(units), smallest)
    if floors is not None:
        least[: len(floors)] = np.maximum(floors / units[: len(floors)], smallest)
    return least


def pair_traces(products: Array) -> Array:
    """Give ``tr(Aᵢ Aⱼ)`` for every pair of matrices in a stack."""
    shape = len(products), products.shape[1] ** 2
    return products.reshape(shape) @ products.transpose(0, 2, 1).reshape(shape).T


def complexity(log_weights: Array, fisher: Array) -> float:
    """Give the Laplace complexity of scaled log-weights (López eq. 15)."""
    ratio = np.eye(len(fisher)) + HYPER_VARIANCE * fisher
    return _penalty(log_weights) + float(np.linalg.slogdet(ratio)[1]) / 2


def _penalty(log_weights: Array) -> float:
    return float(np.sum((log_weights - HYPER_MEAN) ** 2)) / (2 * HYPER_VARIANCE)


def reml(
    moment: Moment,
    components: Array,
    *,
    start: Array | None = None,
    floors: Array | None = None,
    max_iter: int = 200,
    tol: float = 1e-7,
) -> Fit:
    """Weight covariance components by Fisher scoring with a line search.

    Parameters
    ----------
    moment : Moment
        The data.
    components : array, shape (n_components, n_modes, n_modes)
        Positive semi-definite matrices ``Qᵢ`` whose sum has full rank.
    start : array, shape (n_components,) | None
        Weights to start from, in the units of the inputs.
    floors : array | None
        The least weights of the first few components, in the same units.
    max_iter : int
        The most scoring steps.
    tol : float
        Stop when a step promises fewer nats than this.

    Returns
    -------
    fit : Fit
        The weights and the free energy.
    """
    units = moment.scale / mean_diagonals(components)
    scaled = components * units[:, None, None]
    count = len(scaled)
    floor = np.log(least_weights(floors, units, MIN_WEIGHT))
    white = count <= 2 and np.allclose(
        scaled[0] / moment.scale, np.eye(len(scaled[0])), 0, 1e-10
    )
    likelihood = _Diagonal(moment, scaled) if white else _Dense(moment, scaled)

    def objective(point: Array) -> float:
        return likelihood.value(np.exp(point)) - _penalty(point)

    weights = np.full(count, 1 / count) if start is None else start / units
    point = np.maximum(np.log(np.maximum(weights, MIN_WEIGHT)), floor)
    value = objective(point)
    converged = False
    for iteration in range(max_iter + 1):
        slope, fisher, cross = likelihood.derivatives(np.exp(point))
        gradient = slope - (point - HYPER_MEAN) / HYPER_VARIANCE
        observed = cross - fisher - np.diag(slope)
        free = (point > floor) | (gradient > 0)
        step = _ascent(gradient, fisher, observed, free)
        # Below this gain, rounding in the objective hides any improvement.
        converged = bool(gradient @ step / 2 < tol + 1e-14 * abs(value))
        if converged or iteration == max_iter:
            break
        step *= min(1.0, 3 / np.abs(step).max())
        for _ in range(20):
            trial = np.maximum(point + step, floor)
            if (trial_value := objective(trial)) > value:
                point = trial
                value = trial_value
                break
            step /= 2
        else:  # an ascent direction with no ascent: the optimum, to rounding
            converged = True
            break

    weights = np.exp(point) * units
    covariance = np.tensordot(weights, components, 1)
    accuracy = value + _penalty(point)
    cost = complexity(point, fisher)
    return Fit(weights, np.zeros(0), covariance, accuracy, cost, converged)


class _Dense:
    """The log-likelihood as a function of the components' weights.

    Diagonal components, as the noise's often are, are spared the matrix products.
    """

    def __init__(self, moment: Moment, components: Array) -> None:
        self.moment = moment
        diagonals = np.einsum("kii->ki", components)
        n_entries = np.count_nonzero(components, axis=(1, 2))
        self.is_diagonal = n_entries == np.count_nonzero(diagonals, axis=1)
        self.diagonals = diagonals[self.is_diagonal]
        self.full = components[~self.is_diagonal]
        self.last: dict[bytes, tuple[Array, float]] = {}

    def _inverse(self, weights: Array) -> tuple[Array, float]:
        """Invert the covariance. The derivatives follow the value at the same weights."""
        if (key := weights.tobytes()) not in self.last:
            covariance = np.tensordot(weights[~self.is_diagonal], self.full, 1)
            diagonal = weights[self.is_diagonal] @ self.diagonals
            covariance[np.diag_indices_from(covariance)] += diagonal
            self.last = {key: invert(covariance)}
        return self.last[key]

    def value(self, weights: Array) -> float:
        return self.moment.log_likelihood(*self._inverse(weights))

    def derivatives(self, weights: Array) -> tuple[Array, Array, Array]:
        """Give the gradient by ``λ``, the Fisher information, and ``N tr(PQᵢPQⱼPC)``."""
        precision = self._inverse(weights)[0]
        weighted_data = precision @ self.moment.root

        # Each of these lists the diagonal components first, and leaves out the weights.
        products = precision @ self.full
        traces = np.append(
            self.diagonals @ np.diag(precision), np.einsum("kii->k", products)
        )
        mixed = self.diagonals @ np.einsum("kij,ij->ik", products, precision)
        among_diagonals = self.diagonals @ precision**2 @ self.diagonals.T
        pairs = np.block([[among_diagonals, mixed], [mixed.T, pair_traces(products)]])
        pushed = np.concatenate(
            [self.diagonals[:, :, None] * weighted_data, self.full @ weighted_data]
        )
        flat = pushed.reshape(len(weights), -1)
        cross = flat @ (precision @ pushed).reshape(flat.shape).T

        order = np.argsort(np.argsort(~self.is_diagonal, kind="stable"))
        half = self.moment.n_samples / 2
        slope = half * weights * (flat @ weighted_data.ravel() - traces)[order]
        scales = half * np.outer(weights, weights)
        block = np.ix_(order, order)
        return slope, scales * pairs[block], 2 * scales * cross[block]


class _Diagonal:
    """The same for white noise and at most one component, which a turn makes diagonal."""

    def __init__(self, moment: Moment, components: Array) -> None:
        self.spectra = np.diag(components[0])[None]
        self.power = np.diag(moment.matrix)
        if len(components) == 2:
            values, vectors = np.linalg.eigh(components[1])
            self.spectra = np.vstack([self.spectra, np.maximum(values, 0)])
            self.power = np.sum(vectors * (moment.matrix @ vectors), axis=0)
        self.half = moment.n_samples / 2

    def value(self, weights: Array) -> float:
        variances = weights @ self.spectra
        return float(
            -self.half * np.sum(self.power / variances + np.log(2 * np.pi * variances))
        )

    def derivatives(self, weights: Array) -> tuple[Array, Array, Array]:
        variances = weights @ self.spectra
        shares = weights[:, None] * self.spectra / variances
        ratios = self.power / variances
        slope = shares @ (ratios - 1)
        cross = 2 * shares * ratios @ shares.T
        return self.half * slope, self.half * shares @ shares.T, self.half * cross


def _ascent(gradient: Array, fisher: Array, observed: Array, free: Array) -> Array:
    """Take Newton's step where the objective is concave, and Fisher's elsewhere."""
    block = np.ix_(free, free)
    prior = np.eye(free.sum()) / HYPER_VARIANCE
    curvature = observed[block] + prior
    if not np.all(np.linalg.eigvalsh(curvature) > 0.5 / HYPER_VARIANCE):
        curvature = fisher[block] + prior
    step = np.zeros_like(gradient)
    step[free] = np.linalg.solve(curvature, gradient[free])
    return step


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
