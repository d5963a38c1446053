"""The level of the noise, which the smoother takes as known."""

import numpy as np

from .._typing import Array
from ..evidence.reml import CLEAR_EVIDENCE, Moment, reml
from ..evidence.sparse import outer_sum, quick_ard
from ..sensors import Recording

_SPARSE_STEPS = 20


def noise_share(recording: Recording) -> float:
    """Give the share of one trial's noise variance that averaging has left."""
    naves = [max(getattr(part, "nave", 1), 1) for part in recording.parts]
    return float(np.mean(np.reciprocal(naves, dtype=float)))


def noise_levels(moment: Moment, noise: Array, gain: Array) -> Array:
    """Weight the noise components, beside a uniform and a sparse source component.

    Without the sparse one, a strong focal source would pass for noise.
    """
    sparse = quick_ard(moment, noise, gain, _SPARSE_STEPS).variances
    sources = [outer_sum(gain, v) for v in (np.ones(len(gain)), sparse) if v.any()]
    return reml(moment, np.concatenate([noise, sources])).weights[: len(noise)]


def shows_sources(moment: Moment, noise: Array, gain: Array) -> bool:
    """Tell whether the data's spatial pattern alone is evidence for sources."""
    uniform = outer_sum(gain, np.ones(len(gain)))[None]
    gained = reml(moment, np.concatenate([noise, uniform])).free_energy
    return gained - reml(moment, noise).free_energy > CLEAR_EVIDENCE
