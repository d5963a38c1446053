"""Bayesian model averaging (López et al. 2012, eq. 20 and 21)."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .._applying.linear import Rule
from .._common.typing import Array
from .._cortex import Sources
from .._evidence.groups import times
from .._whitening import SensorSpace


def occams_window(
    log_density: Array, odds: float, count: int, rng: np.random.Generator
) -> Array:
    """Pick ``count`` posterior draws, of those within ``odds`` of the best."""
    inside = np.flatnonzero(log_density >= log_density.max() - np.log(odds))
    return rng.choice(inside, count, replace=len(inside) < count)


@dataclass(frozen=True)
class ModelAverage:
    """The linear estimators of equally probable models, on one space and one mesh.

    Attributes
    ----------
    sources : Sources
        The sources.
    space : SensorSpace
        The whitened space.
    kernels : array, shape (n_models, n_states, n_sources, n_orient, n_modes)
        In single precision, to halve the memory.
    variances : array, shape (n_models, n_states, n_sources)
        The posterior variances, summed over orientations.
    has_states : bool
        Whether the fit had states.
    """

    sources: Sources
    space: SensorSpace
    kernels: Array
    variances: Array
    has_states: bool

    @property
    def n_states(self) -> int:
        """The number of kernels of each model."""
        return self.kernels.shape[1]

    def kernel(self, state: int) -> Array:
        """Give the models' mean kernel, shape (n_sources, n_orient, n_modes)."""
        return self.kernels[:, state].mean(axis=0, dtype=float)

    def means(self, state: int, indices: Array, whitened: Array) -> Iterator[Array]:
        """Yield each model's estimate, shape (n_selected, n_orient, n_times)."""
        for kernel in self.kernels[:, state]:
            yield times(kernel[indices].astype(float), whitened)

    def std_rule(self, indices: Array) -> Rule:
        """Give the rule for the standard deviation within and between the models."""
        within = self.variances.mean(axis=0)[:, indices, None, None]

        def std(state: int, whitened: Array) -> Array:
            shape = len(indices), self.sources.n_orient, whitened.shape[1]
            mean = np.zeros(shape)
            mean_square = np.zeros(shape)
            for estimate in self.means(state, indices, whitened):
                mean += estimate / len(self.kernels)
                mean_square += estimate**2 / len(self.kernels)
            between = np.maximum(mean_square - mean**2, 0).sum(axis=1, keepdims=True)
            return np.sqrt(between + within[state])

        return std
