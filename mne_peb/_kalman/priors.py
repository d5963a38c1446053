"""What the smoother borrows from sparse Bayesian learning."""

import numpy as np

from .._common.typing import Array
from .._evidence.noise import Noise
from .._evidence.reml import Moment
from .._evidence.sparse import CURRENT_SCALE, ard, prior_weight
from .._whitening import Recording, Selection, data_moments
from .._whitening.covariance import DataCovariance
from .model import Parameters
from .record import StateSpace

_N_TEMPORAL_MODES = 16
# About this share of a source's variance is new at each sample, at the default damping.
_NEW_SHARE = 0.5
# The sources that the guess leaves out keep this share of the start, so they can return.
_FLOOR = 1e-3


def _groups(model: StateSpace) -> Array:
    """Give the lead field as (n_sources, n_orient, n_modes)."""
    return model.gain.T.reshape(model.transition.shape[0], -1, len(model.gain))


def current_rate(
    model: StateSpace, recording: Recording, data: DataCovariance
) -> float:
    """Give twice the rate of the exponential prior on each source's variance.

    It is that of :func:`~mne_peb.evidence.sparse.ard`, for all samples together.
    """
    typical_power = np.median(np.sum(_groups(model) ** 2, axis=(1, 2)))
    data_power = Moment(model.space.whiten(data.matrix), 1).scale
    weight = prior_weight(max(1, data.n_times * recording.independent_share()))
    per_sample = 2 * weight * typical_power / (CURRENT_SCALE * data_power)
    return float(data.n_times * per_sample)


def sparse_guess(
    model: StateSpace,
    recording: Recording,
    data: DataCovariance,
    start: Parameters,
    noise_model: str,
) -> Array:
    """Guess the variances from a sparse fit that ignores the order of the samples.

    From a uniform start, EM takes many steps, and often ends on a source's neighbours.
    """
    space = model.space
    groups = _groups(model)
    n_modes = None
    if recording.kind == "Evoked":
        shortest = min(len(stretch) for stretch in recording.stretches)
        independent = int(np.ceil(shortest * recording.independent_share()))
        n_modes = min(_N_TEMPORAL_MODES, shortest, independent)
    moment = data_moments(
        recording, space, data, Selection(n_temporal_modes=n_modes)
    ).pooled
    patterns = space.noise_patterns if noise_model == "brain" else None
    noise = Noise.brain(np.eye(space.n_modes)[None], patterns)
    fit = ard(
        moment,
        noise.components,
        groups,
        floors=noise.floors(moment),
        current_scale=CURRENT_SCALE,
        tol=1e-4,
    )
    return (
        np.repeat(_NEW_SHARE * fit.variances, groups.shape[1])
        + _FLOOR * start.variances
    )
