"""The level of the noise, which the smoother takes as known."""

from collections.abc import Iterable

import numpy as np
from scipy.signal import lfilter

from .._typing import Array
from ..evidence.groups import outer_sum
from ..evidence.reml import CLEAR_EVIDENCE, Moment, reml
from ..evidence.sparse import quick_ard
from ..sensors import Recording

_SPARSE_STEPS = 20
_LONGEST_MEMORY = 0.95  # nearer to 1, sampling error swamps the sum over lags


def noise_share(recording: Recording) -> float:
    """Give the share of one trial's noise variance that averaging has left."""
    naves = [max(getattr(part, "nave", 1), 1) for part in recording.parts]
    return float(np.mean(np.reciprocal(naves, dtype=float)))


def fit_noise(moment: Moment, noise: Array, gain: Array) -> tuple[Array, Array]:
    """Weight the noise components, beside a uniform and a sparse source component.

    Without the sparse one, a strong focal source would pass for noise. Also gives the
    matrix that takes data to their estimated noise.
    """
    sparse = quick_ard(moment, noise, gain, _SPARSE_STEPS).variances
    sources = [outer_sum(gain, v) for v in (np.ones(len(gain)), sparse) if v.any()]
    fit = reml(moment, np.concatenate([noise, sources]))
    levels = fit.weights[: len(noise)]
    return levels, np.linalg.solve(fit.covariance, np.tensordot(levels, noise, 1)).T


def inflation(noise: Iterable[Array], memory: float) -> float:
    """Tell how much stronger the noise is at the sources' frequencies than on average.

    That is the sum over all lags ``k`` of its autocorrelation times ``memory ** |k|``.
    ``noise`` yields blocks of shape (n_modes, n_times).
    """
    lagged = power = 0.0
    for block in noise:
        lagged += np.vdot(
            block, lfilter([1], [1, -min(memory, _LONGEST_MEMORY)], block)
        )
        power += np.vdot(block, block)
    return float(max(1, 2 * lagged / power - 1))


def shows_sources(moment: Moment, noise: Array, gain: Array) -> bool:
    """Tell whether the data's spatial pattern alone is evidence for sources."""
    uniform = outer_sum(gain, np.ones(len(gain)))[None]
    gained = reml(moment, np.concatenate([noise, uniform])).free_energy
    return gained - reml(moment, noise).free_energy > CLEAR_EVIDENCE
