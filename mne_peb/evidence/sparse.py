"""Automatic relevance determination: one variance per low-rank component.

The model is ``Σ = Σᵢ wᵢ Qᵢ + Σⱼ γⱼ Lⱼ Lⱼᵀ``, with a few full components ``Qᵢ`` and
many groups of columns ``Lⱼ``. Every weight follows the fixed point
``γ ← γ tr(Lᵀ Σ⁻¹ C Σ⁻¹ L) / tr(Lᵀ Σ⁻¹ L)``, which needs only matrix products.
Nesterov's momentum on ``log γ`` cuts the number of steps to about a quarter.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np

from .._typing import Array
from .reml import MIN_WEIGHT, Fit, Moment, complexity, mean_diagonals, pair_traces

# Components per block of the Fisher information. Ignoring what blocks share can
# only overstate the complexity.
_FISHER_BLOCK = 2000
_MOMENTUM = 0.9


@dataclass(frozen=True)
class Iterate:
    """One step of the fixed point, with data and components scaled to one.

    Attributes
    ----------
    weights : array, shape (n_components,)
        The weights of the full components.
    active : array of int, shape (n_active,)
        The groups that are not pruned.
    variances : array, shape (n_active,)
        Their variances.
    covariance, precision : array, shape (n_modes, n_modes)
        ``Σ`` and its inverse.
    log_likelihood : float
        Per independent sample, without the constant.
    """

    weights: Array
    active: Array
    variances: Array
    covariance: Array
    precision: Array
    log_likelihood: float


def group_power(groups: Array) -> Array:
    """Sum the squares of each group in an array (n_groups, group_size, n_modes)."""
    return np.einsum("ijk,ijk->i", groups, groups)


def is_audible(power: Array) -> Array:
    """Mark the sources whose fields, of this power, are more than rounding."""
    return power > 1e-12 * power.max(initial=0)


def times(groups: Array, matrix: Array) -> Array:
    """Multiply the last axis by a matrix, as one matrix product."""
    flat = groups.reshape(-1, groups.shape[-1]) @ matrix.astype(groups.dtype)
    return flat.reshape(*groups.shape[:-1], matrix.shape[1])


def outer_sum(groups: Array, variances: Array) -> Array:
    """Give ``Σⱼ γⱼ Lⱼ Lⱼᵀ`` for groups of shape (n_groups, group_size, n_modes)."""
    scaled = groups * np.sqrt(variances).astype(groups.dtype)[:, None, None]
    flat = scaled.reshape(-1, groups.shape[-1])
    return (flat.T @ flat).astype(float)


def unit_groups(groups: Array) -> tuple[Array, Array]:
    """Scale each group to a mean diagonal of one, and silent groups to zero.

    Returns the scaled groups and the factor on each one's variance.
    """
    power = group_power(groups).astype(float) / groups.shape[-1]
    factor = np.divide(1, power, out=np.zeros_like(power), where=is_audible(power))
    return groups * np.sqrt(factor).astype(groups.dtype)[:, None, None], factor


def fixed_point(
    root: Array, components: Array, groups: Array, prune: float
) -> Iterator[Iterate]:
    """Yield the steps of the fixed point from a cold start, without end.

    Parameters
    ----------
    root : array, shape (n_modes, rank)
        A root of the second moment, scaled to a mean diagonal of one.
    components : array, shape (n_components, n_modes, n_modes)
        The full components, scaled likewise.
    groups : array, shape (n_groups, group_size, n_modes)
        The low-rank components from :func:`unit_groups`. Their precision, single
        or double, is that of the large products.
    prune : float
        Drop a shrinking group once it makes up less than this share of ``Σ`` along
        its own direction.

    Yields
    ------
    iterate : Iterate
        The state before each update.
    """
    active = np.flatnonzero(group_power(groups) > 0)
    groups = groups[active]
    weights = np.full(len(components), 0.5 / len(components))
    variances = np.full(len(active), 0.5 / max(len(active), 1))
    floor = max(MIN_WEIGHT, 100 * np.finfo(groups.dtype).eps)
    velocity, age, exponent, last = np.zeros(len(active)), 0, 1.0, -np.inf
    while True:
        covariance = np.tensordot(weights, components, 1) + outer_sum(groups, variances)
        precision = np.linalg.inv(covariance)
        residual = precision @ root
        value = -(np.vdot(root, residual) + np.linalg.slogdet(covariance)[1]) / 2
        yield Iterate(weights, active, variances, covariance, precision, value)

        if value < last - 1e-4:
            # Overshot. Without momentum, the square root of the update cannot do that.
            exponent, age = 0.5 if age <= 3 else exponent, 0
        last, age = value, age + 1
        expected = np.tensordot(components, precision, 2)
        found = np.tensordot(components, residual @ residual.T, 2)
        weights = np.maximum(weights * (found / expected) ** exponent, floor)
        expected = np.einsum("ijk,ijk->i", groups, times(groups, precision))
        ratio = group_power(times(groups, residual)) / expected
        velocity *= np.clip((age - 3) / age, 0, _MOMENTUM)
        velocity += exponent * np.log(np.maximum(ratio, 1e-6))
        variances = variances * np.exp(velocity)
        keep = (variances * expected > prune) | (ratio > 1)
        if not keep.all():
            active, groups = active[keep], groups[keep]
            variances, velocity = variances[keep], velocity[keep]


def quick_ard(moment: Moment, components: Array, groups: Array, n_steps: int) -> Fit:
    """Take a fixed number of steps in single precision, and charge no complexity.

    Unlike :func:`ard`'s, this evidence changes smoothly with the groups, which is what
    a search over lead fields needs.
    """
    sizes, scale = mean_diagonals(components), moment.scale
    groups, factor = unit_groups(groups)
    steps = fixed_point(
        moment.root / np.sqrt(scale),
        components / sizes[:, None, None],
        groups.astype("f4"),
        1e-3,
    )
    last = next(islice(steps, n_steps, None))
    variances = np.zeros(len(factor))
    variances[last.active] = last.variances * factor[last.active] * scale
    covariance, weights = last.covariance * scale, last.weights * scale / sizes
    return Fit(weights, variances, covariance, moment.accuracy(covariance), 0.0, True)


def ard(
    moment: Moment,
    components: Array,
    groups: Array,
    *,
    max_iter: int = 1000,
    tol: float = 1e-6,
) -> Fit:
    """Learn one variance per group of columns, and prune those not needed.

    Parameters
    ----------
    moment : Moment
        The data.
    components : array, shape (n_components, n_modes, n_modes)
        The full components, such as the noise. Their sum has full rank.
    groups : array, shape (n_groups, group_size, n_modes)
        The sensor patterns of each source or patch.
    max_iter : int
        The most updates.
    tol : float
        Stop when an update changes fewer nats than this per sample and mode.

    Returns
    -------
    fit : Fit
        Its complexity charges for every variance that survives.
    """
    sizes, scale = mean_diagonals(components), moment.scale
    scaled = components / sizes[:, None, None]
    groups, factor = unit_groups(groups)
    # Sampling error moves a variance by about 1 / sqrt(N) of its direction's.
    noise = 1 / np.sqrt(moment.n_samples)
    steps = fixed_point(moment.root / np.sqrt(scale), scaled, groups, 1e-3 * noise)
    last, calm = next(steps), 0
    for state in islice(steps, max_iter):
        change = abs(state.log_likelihood - last.log_likelihood)
        # With momentum, one small change may be only the top of a swing.
        last, calm = state, calm + 1 if change < tol * groups.shape[-1] else 0
        if calm == 3:
            break
    converged = calm == 3

    # A variance on its way to zero is no part of the model, and must not be charged.
    groups = groups[last.active]
    share = np.einsum("ijk,ijk->i", groups, times(groups, last.precision))
    keep = share * last.variances > 1e-2 * noise
    if not keep.any() or np.sum((share * last.variances)[~keep]) > 10 * noise:
        keep[:] = True  # many small variances that matter together
    groups, active, found = groups[keep], last.active[keep], last.variances[keep]
    covariance = np.tensordot(last.weights, scaled, 1) + outer_sum(groups, found)
    cost = _complexity(
        moment.n_samples, np.linalg.inv(covariance), scaled, last.weights, groups, found
    )
    variances = np.zeros(len(factor))
    variances[active] = found * factor[active] * scale
    covariance *= scale
    weights = last.weights * scale / sizes
    return Fit(
        weights, variances, covariance, moment.accuracy(covariance), cost, converged
    )


def _complexity(
    n_samples: float,
    precision: Array,
    components: Array,
    weights: Array,
    groups: Array,
    variances: Array,
) -> float:
    """Give the complexity of full and low-rank components together."""
    products = precision @ (components * weights[:, None, None])
    groups = groups * np.sqrt(variances)[:, None, None]
    total = 0.0
    for start in range(0, max(len(groups), 1), _FISHER_BLOCK):
        block = groups[start : start + _FISHER_BLOCK]
        count, size, n_modes = block.shape
        filtered = times(block, precision)
        overlap = block.reshape(-1, n_modes) @ filtered.reshape(-1, n_modes).T
        traces = np.sum(overlap.reshape(count, size, count, size) ** 2, axis=(1, 3))
        values = variances[start : start + _FISHER_BLOCK]
        if start == 0:
            cross = np.array(
                [np.sum(times(block, p) * filtered, (1, 2)) for p in products]
            )
            traces = np.block([[pair_traces(products), cross], [cross.T, traces]])
            values = np.concatenate([weights, values])
        total += complexity(np.log(values), n_samples / 2 * traces)
    return total
