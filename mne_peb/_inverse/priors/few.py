"""Sample the focal sources of a problem."""

from dataclasses import replace

import numpy as np

from ..._common.logging import progress, warn
from ..._common.parallel import one_thread
from ..._common.typing import Array
from ..._evidence.reml import Moment, reml
from ..._evidence.responses import background, noise_axes
from ..._evidence.responses.background import Background
from ..._evidence.responses.chain import Model
from ..._evidence.responses.found import FoundSource, found_sources
from ..._evidence.responses.patches import Cortex
from ..._evidence.responses.places import Places
from ..._evidence.responses.posterior import sample
from ..._evidence.responses.response import Response
from ..._evidence.responses.windows import Windows
from ...exceptions import FitWarning
from .problem import FewSources, Problem

# The prior probability that a source lies in a deep structure, where those are given.
DEEP_SHARE = 0.05
# Without trials: slow noise and a baseline's offset give a window about this many times the
# power that the covariance says, in the modes that sources drive.
SLOW_NOISE = 2.5
# So many of the data's patterns are left out when the sensor types' noise is compared.
_LEADING_PATTERNS = 6
# It is a warning if the model has to leave out frequencies below this one, in Hz.
_GAMMA = 60.0


def _type_levels(problem: Problem, gram: Array) -> Array:
    """Give the operator that evens out sensor types whose noise is not as was stated."""
    noise = problem.noise
    if noise.n_types < 2:
        return np.eye(noise.n_modes)
    types = noise.components[: noise.n_types]
    # A strong response would pass for noise of the type that sees it best.
    left, sizes, _ = np.linalg.svd(problem.moment.root, full_matrices=False)
    rank, fewest = np.sum(sizes > 1e-6 * sizes[0]), np.einsum("ijj->i", types).min()
    count = int(min(_LEADING_PATTERNS, rank / 2, fewest / 3))
    root = left[:, count:] * sizes[count:]
    moment = Moment(root @ root.T, problem.moment.n_samples)
    components = np.array([*types, gram])
    floors = noise.floors(moment)[: noise.n_types]
    levels = reml(moment, components, floors=floors, tol=0.1).weights[:-1]
    values, vectors = np.linalg.eigh(np.tensordot(levels, components[:-1], 1))
    return (vectors / np.sqrt(values / values.mean())) @ vectors.T


def _narrowed(response: Response, quietly: bool) -> Response:
    narrow, is_cut = response.narrowed()
    if is_cut and narrow.band[1] < _GAMMA and not quietly:
        warn(
            f"The window is so long that sources are sought only below "
            f"{narrow.band[1]:.0f} Hz. For anything faster, shorten it, raise the band's "
            "lower end, or fit fewer averages at once.",
            FitWarning,
        )
    return narrow


def _background(problem: Problem) -> Background:
    gram = problem.lead.gram / np.trace(problem.lead.gram)
    response = problem.response and _narrowed(problem.response, problem.only_predicts)
    if response is not None and response.draws is not None:
        return noise_axes.of_trials(response, gram)
    even = _type_levels(problem, gram)
    gram = even @ gram @ even
    if response is None:
        found = noise_axes.of_patterns(
            even @ problem.moment.root, gram, problem.patterns
        )
    else:
        found = noise_axes.of_averages(response.through(even), gram, problem.patterns)
    return replace(found, spatial=found.spatial @ even)


def _places(problem: Problem, spatial: Array) -> Places:
    """Give the candidates. A weight makes a place likelier, and not its current larger."""
    sources, weights = problem.sources, problem.source_weights
    gain = problem.lead.gain @ spatial.T
    odds = np.ones(len(gain)) if weights is None else weights
    gain /= np.sqrt(odds)[:, None, None]
    normals = sources.surface_normals
    if normals is None:
        normals = np.ones((len(gain), 1))
    elif problem.axes is not None:
        normals = np.einsum("ijk,ik->ij", problem.axes, normals)
    positions = sources.positions
    if (deep := problem.deep) is not None:
        unused = (0, 3 - gain.shape[1])
        gain = np.concatenate(
            [np.pad(gain, [(0, 0), unused, (0, 0)]), deep.gain @ spatial.T]
        )
        normals = np.pad(normals, [(0, len(deep.gain)), unused])
        positions = np.concatenate([positions, deep.positions])
        each = odds.sum() * DEEP_SHARE / (1 - DEEP_SHARE) / len(deep.gain)
        odds = np.r_[odds, np.full(len(deep.gain), each)]
    share_axes = sources.normals is None and problem.axes is None
    cortex = Cortex(
        positions, normals, sources.edges, sources.cell_area, odds, share_axes
    )
    if problem.eeg_part is None:
        return Places.of(cortex, gain, None)
    return Places.of(cortex, gain, spatial @ problem.eeg_part @ np.linalg.pinv(spatial))


def _weighted(source: FoundSource, weights: Array | None) -> FoundSource:
    """Give a source's currents in the units of the weighted lead field."""
    if weights is None:
        return source
    roots = np.sqrt(np.r_[weights, 1][np.minimum(source.vertices, len(weights))])
    return replace(source, currents=source.currents / roots[:, None])


def _field(source: FoundSource, problem: Problem) -> Array:
    """Give the field of a source's mean currents, without the lead field's error."""
    gain = problem.lead.gain
    own = source.vertices < len(gain)
    field = np.tensordot(
        source.currents[own, : gain.shape[1]], gain[source.vertices[own]], 2
    )
    if problem.deep is not None:
        deep = problem.deep.gain[source.vertices[~own] - len(gain)]
        field += np.tensordot(source.currents[~own], deep, 2)
    return field


def _excess_power(problem: Problem, leaving: Array) -> float:
    """Give the power that the sources leave where fields can be, over that of the noise."""
    moment, gram = problem.moment.matrix, problem.lead.gram
    expected = 1.0
    if (response := problem.response) is not None:
        moment = response.values @ response.values.T / response.values.shape[1]
        expected = SLOW_NOISE
    # The modes that sources drive least show the level of the noise.
    weakest = np.linalg.eigh(gram)[1][:, : (len(moment) + 1) // 2].T @ leaving
    level = np.sum(weakest @ moment * weakest) / np.sum(weakest**2)
    level = max(level, background.FLOOR * np.mean(np.diag(moment)))
    gram = leaving.T @ gram @ leaving
    return float(np.sum(gram * moment) / (expected * level * np.trace(gram)))


def sample_sources(problem: Problem, max_sources: int, max_sweeps: int) -> FewSources:
    """Run the chains."""
    noise = _background(problem)
    places = _places(problem, noise.spatial)
    n_averages = 0 if problem.response is None else problem.response.n_averages
    windows = Windows(noise.temporal, n_averages)
    model = Model(noise, places, windows, max_sources)
    with one_thread():
        sampled = sample(
            model, problem.seed, max_sweeps, problem.only_predicts, progress
        )
    found = [
        _weighted(s, problem.source_weights)
        for s in found_sources(sampled, noise, places)
    ]
    leaving, unexplained = np.eye(problem.noise.n_modes), np.eye(problem.noise.n_modes)
    for source in found:
        unexplained -= source.probability * np.outer(
            _field(source, problem), source.filter
        )
        leaving -= source.probability * np.outer(source.pattern, source.filter)
    # A source that several slots share counts once.
    counts = np.ones(1)
    for source in found:
        counts = np.convolve(counts, [1 - source.probability, source.probability])
    counts = np.pad(counts, (0, max_sources + 1))
    counts = np.r_[counts[:max_sources], counts[max_sources:].sum()]
    if noise.draws is None:
        excess = _excess_power(problem, leaving)
    else:
        excess = noise.excess_over_trials(sampled.weights)
    return FewSources(
        found, leaving, unexplained, counts, sampled.rhat, sampled.ess, excess
    )
