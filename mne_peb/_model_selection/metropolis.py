"""Random-walk Metropolis with several chains (López et al. 2012)."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from .._base.parallel import parallel_map
from .._base.typing import Array

LogDensity = Callable[[Array], float]

_BATCH = 50
_LEAST_STEPS = 200
_ACCEPTANCE = 0.3
MOST_RHAT = 1.05


@dataclass(frozen=True)
class Chains:
    """The second half of each chain; the first is burn-in.

    Attributes
    ----------
    draws : array, shape (n_chains, n_draws, n_parameters)
        The samples.
    log_density : array, shape (n_chains, n_draws)
        The target at each.
    rhat, ess : array, shape (n_parameters,)
        Rank-normalised split R-hat, and the bulk effective sample size.
    """

    draws: Array
    log_density: Array
    rhat: Array
    ess: Array

    @property
    def converged(self) -> bool:
        """Whether the chains agree."""
        return bool(np.all(self.rhat < MOST_RHAT))

    def by_name(
        self, names: Iterable[str]
    ) -> tuple[dict[str, Array], dict[str, float], dict[str, float]]:
        """Give each parameter's draws (n_chains, n_draws), R-hat and sample size."""
        names = list(names)
        return (
            dict(zip(names, np.moveaxis(self.draws, 2, 0), strict=True)),
            dict(zip(names, self.rhat.tolist(), strict=True)),
            dict(zip(names, self.ess.tolist(), strict=True)),
        )


@dataclass(frozen=True)
class _Walker:
    point: Array
    value: float
    log_scale: float
    age: int
    rng: np.random.Generator


def _walk(
    target: LogDensity, walker: _Walker, shape: Array, n_steps: int
) -> tuple[_Walker, Array]:
    """Take some steps; give the walker and a row (point, value) for each."""
    point = walker.point
    value = walker.value
    log_scale = walker.log_scale
    rng = walker.rng
    if np.isnan(value):
        value = target(point)
    rows = []
    for age in range(walker.age, walker.age + n_steps):
        proposal = point + np.exp(log_scale) * shape @ rng.standard_normal(len(point))
        proposed = target(proposal)
        chance = np.exp(min(0.0, proposed - value)) if proposed > -np.inf else 0.0
        if rng.random() < chance:
            point = proposal
            value = proposed
        # The adaptation dies away, so the chain keeps the target as its limit.
        log_scale += 2 * (chance - _ACCEPTANCE) / (age + 4) ** 0.7
        rows.append([*point, value])
    return _Walker(point, value, log_scale, walker.age + n_steps, rng), np.array(rows)


def _diagnose(history: Array) -> Chains:
    from arviz_stats.base import array_stats  # slow to import

    kept = history[:, history.shape[1] // 2 :]
    draws = kept[..., :-1]
    with np.errstate(divide="ignore", invalid="ignore"):  # a chain that never moved
        rhat = array_stats.rhat(draws, chain_axis=0, draw_axis=1)
        ess = array_stats.ess(draws, chain_axis=0, draw_axis=1)
    return Chains(
        draws, kept[..., -1], np.nan_to_num(rhat, nan=np.inf), np.nan_to_num(ess)
    )


def metropolis(
    target: LogDensity,
    starts: Array,
    units: Array,
    rng: np.random.Generator,
    *,
    max_steps: int,
    min_ess: float = 0.0,
    n_jobs: int | None = None,
    progress: Callable[[Iterable[int]], Iterable[int]] = iter,
) -> Chains:
    """Sample until the chains agree.

    Parameters
    ----------
    target : callable
        The log density, up to a constant. Minus infinity refuses a point.
    starts : array, shape (n_chains, n_parameters)
        Where the chains begin.
    units : array, shape (n_parameters,)
        The first proposals have a standard deviation of ``2.4 / sqrt(n_parameters)``
        of these, as in the paper. Their size and shape then adapt to the target.
    rng : numpy.random.Generator
        Seeds the chains, before they are dispatched.
    max_steps : int
        The most steps of each chain.
    min_ess : float
        Also go on until each parameter has this effective sample size.
    n_jobs : int | None
        How many chains to run at once.
    progress : callable
        Wraps the loop over batches of steps.

    Returns
    -------
    chains : Chains
        The samples after burn-in, with their diagnostics.
    """
    count, size = starts.shape
    first = np.log(2.4 / np.sqrt(size))
    seeds = rng.integers(2**63, size=int(count))
    walkers = [
        _Walker(start, np.nan, first, 0, np.random.default_rng(seed))
        for start, seed in zip(starts, seeds, strict=True)
    ]
    shape = np.diag(units)
    history = np.zeros((count, 0, size + 1))
    for done in progress(range(0, max_steps, _BATCH)):
        tasks = [
            (target, walker, shape, min(_BATCH, max_steps - done)) for walker in walkers
        ]
        results = list(parallel_map(_walk, tasks, n_jobs))
        walkers = [walker for walker, _ in results]
        history = np.concatenate([history, [rows for _, rows in results]], axis=1)
        chains = _diagnose(history)
        if (
            history.shape[1] >= _LEAST_STEPS
            and chains.converged
            and chains.ess.min() >= min_ess
        ):
            break
        shape = _reshape(chains.draws, units)
    return chains


def _reshape(draws: Array, units: Array) -> Array:
    """Give a root of the within-chain covariance, with the volume of ``units``."""
    centred = ((draws - draws.mean(axis=1, keepdims=True)) / units).reshape(
        -1, len(units)
    )
    scatter = centred.T @ centred
    scatter += (20 * np.trace(scatter) / centred.size + 1e-30) * np.eye(len(units))
    root = np.linalg.cholesky(scatter)
    return units[:, None] * root / np.exp(np.log(np.diag(root)).mean())
