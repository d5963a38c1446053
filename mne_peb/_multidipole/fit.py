"""The one entry: from whitened data and a lead field to the posterior."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.distance import cdist

from .._base.arrays import group_power, has_field, outer_sum, times
from .._base.parallel import one_thread
from .._base.typing import Array
from .candidates import Candidates
from .found import FoundSource
from .members import sample_covariance
from .patches import Cortex
from .patterns import Patterns, whiten_patterns
from .posterior import Alternative, gather, weigh
from .response import Response
from .search import Search
from .sets import Model, SourceSet
from .whitening import Whitened, whiten_averages, whiten_moment, whiten_trials

# Widespread activity's variance falls with this power of each source's field.
DEPTH = 1.0
# Its currents are averaged over so many of the likeliest sets.
_N_MAPPED = 4
# Beforehand, a source has this probability of being a known one, within so many metres.
KNOWN_SHARE = 0.5
KNOWN_REACH = 0.004
_KNOWN_POINTS = 200


@dataclass(frozen=True)
class Brain:
    """Where sources may lie, and what the whitened modes see of them.

    Attributes
    ----------
    cortex : Cortex
        The geometry.
    gain : array, shape (n_sources, 3, n_modes)
        The lead field along the head's axes.
    n_widespread : int
        So many of the first sources have widespread activity.
    eyes : array, shape (n_fields, n_modes) | None
        A root of the covariance of the eyes' field.
    eeg_part : array, shape (n_modes, n_modes) | None
        Keeps the EEG's part of a field, if there is MEG too.
    known : list of FoundSource
        The sources of other data, beside which these data's are likely to lie.
    """

    cortex: Cortex
    gain: Array
    n_widespread: int
    eyes: Array | None = None
    eeg_part: Array | None = None
    known: Sequence[FoundSource] = ()


@dataclass(frozen=True)
class Widespread:
    """The distributed part. Its currents are ``variances × gain @ weights``.

    Attributes
    ----------
    variances : array, shape (n_widespread,)
        Each source's prior variance at a typical sample.
    precision : array, shape (n_modes, n_modes)
        That of a typical sample. Times any data, it gives their weights.
    weights : array, shape (n_averages, n_modes, n_times)
        Those of the fitted data, with each time's own prior.
    share : float
        Its share of the fitted field's whitened power.
    """

    variances: Array
    precision: Array
    weights: Array
    share: float


@dataclass(frozen=True)
class SourceFit:
    """The posterior.

    Attributes
    ----------
    found : list of FoundSource
        The sources, with currents along the head's axes.
    alternatives : list of Alternative
        The sets of them, the likeliest first.
    widespread : Widespread
        What no source explains.
    complexity : float
        What the sources' locations cost, in nats.
    max_sources : int
        The most that a set could have.
    """

    found: list[FoundSource]
    alternatives: list[Alternative]
    widespread: Widespread
    complexity: float
    max_sources: int


def _widespread_weights(found: SourceSet, smooth: Array, prefer_sources: bool) -> Array:
    """Give the weights on the axes that make a set's widespread currents."""
    residual = found.evidence.residual
    background = found.background.fitted_to(residual, prefer_sources)
    courses = background.widespread_courses
    filters = np.linalg.inv(background.rotation).T
    fields = residual @ background.modes @ filters
    rest = background.other_variances(background.error, filters)
    weights = np.zeros(residual.shape)
    for index in np.flatnonzero(background.widespread):
        power, course = background.widespread[index], courses[:, index]
        total = np.diag(rest[:, index]) + power * smooth
        weights += (
            power * np.linalg.solve(total, fields[..., index].T).T[..., None] * course
        )
    return weights


def _widespread(
    sets: list[SourceSet],
    weights: Array,
    whitened: Whitened,
    shape: Array,
    is_clear: bool,
) -> Widespread:
    """Average the distributed part over the sets.

    The prior that prefers sources must not blank the map of a clear response, so there it
    is left out.
    """
    spatial, scale = whitened.spatial, np.trace(whitened.gram)
    smooth = whitened.gram / scale
    likeliest = [_widespread_weights(s, smooth, not is_clear) for s in sets[:_N_MAPPED]]
    on_axes = np.average(likeliest, 0, weights[:_N_MAPPED])
    fields = smooth @ on_axes @ whitened.to_samples
    residual = np.tensordot(weights, [each.evidence.residual for each in sets], 1)
    focal = np.sum(((whitened.data - residual) @ whitened.to_samples) ** 2)

    steady = whitened.steady * scale * fields[:, 0].size
    own = np.sum(fields**2) + steady

    covariances, powers = zip(
        *(sample_covariance(s, whitened) for s in sets), strict=True
    )
    covariance, modelled = np.tensordot(weights, covariances, 1), weights @ powers
    power = max(modelled, own / fields[:, 0].size, 1e-12 * np.trace(covariance))
    covariance += (power - modelled) * smooth
    return Widespread(
        power * shape / scale,
        spatial.T @ np.linalg.solve(covariance, spatial),
        spatial.T @ on_axes @ whitened.to_samples / power,
        float(own / max(own + focal, 1e-300)),
    )


def _widespread_shape(brain: Brain) -> Array:
    """Give the widespread activity's variance at each source, up to a factor."""
    power = group_power(brain.gain[: brain.n_widespread])
    is_seen = has_field(power)
    power = np.maximum(power / np.median(power[is_seen]), 0.01)
    return is_seen * brain.cortex.odds[: len(power)] / power**DEPTH


def _whiten(data: Response | Patterns | Array, gram: Array, levels: Array) -> Whitened:
    if isinstance(data, Patterns):
        return whiten_patterns(data, gram)
    gram = levels @ gram @ levels
    if not isinstance(data, Response):
        whitened = whiten_moment(levels @ data, gram)
    elif data.residuals is None:
        whitened = whiten_averages(data.through(levels), gram)
    else:
        whitened = whiten_trials(data.through(levels), gram)
    return replace(whitened, spatial=whitened.spatial @ levels)


def _location_odds(brain: Brain) -> Array:
    """Give each location's prior odds, with a share of them at the known sources."""
    positions, odds = brain.cortex.positions, brain.cortex.odds
    near_known = np.zeros(len(odds))
    for source in brain.known:
        likeliest = np.argsort(-source.weights, kind="stable")[:_KNOWN_POINTS]
        distances = cdist(source.positions[likeliest], positions)
        density = source.weights[likeliest] @ np.exp(
            -((distances / KNOWN_REACH) ** 2) / 2
        )
        near_known += source.probability * density / max(density.sum(), 1e-300)
    if not near_known.any():
        return odds
    near_known *= KNOWN_SHARE / max(near_known.sum(), 1)
    return near_known + (1 - near_known.sum()) * odds / odds.sum()


def _candidates(brain: Brain, spatial: Array) -> Candidates:
    eyes, eeg_part = brain.eyes, brain.eeg_part
    return Candidates(
        replace(brain.cortex, odds=_location_odds(brain)),
        times(brain.gain, spatial.T),
        None if eyes is None else eyes @ spatial.T,
        None if eeg_part is None else spatial @ eeg_part @ np.linalg.pinv(spatial),
    )


def fit_sources(
    data: Response | Patterns | Array,
    brain: Brain,
    max_sources: int,
    levels: Array | None = None,
    is_clear: bool = False,
) -> SourceFit:
    """Find the sources of some averages, of some patterns, or of a second moment.

    Parameters
    ----------
    data : Response | Patterns | array, shape (n_modes, rank)
        The averages, the patterns, or a root of the moment.
    brain : Brain
        The candidates.
    max_sources : int
        The most sources in a set.
    levels : array, shape (n_modes, n_modes) | None
        A symmetric operator that evens out the noise of the sensor types.
    is_clear : bool
        Whether the sensors show more than noise.

    Returns
    -------
    fit : SourceFit
        The posterior.
    """
    shape = _widespread_shape(brain)
    gram = outer_sum(brain.gain[: len(shape)], shape)
    with one_thread():
        whitened = _whiten(data, gram, np.eye(len(gram)) if levels is None else levels)
        model = Model(whitened, _candidates(brain, whitened.spatial))
        sets, weights = weigh(Search(model, max_sources).run())
        found, alternatives = gather(sets, weights, model, data)
        widespread = _widespread(sets, weights, whitened, shape, is_clear)
    costs = [-sum(s.location.log_volume for s in each.sources) for each in sets]
    return SourceFit(
        found, alternatives, widespread, float(weights @ costs), max_sources
    )
