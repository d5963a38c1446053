"""The priors of the default method, which hand their problem to ``_multidipole``."""

from dataclasses import replace

import numpy as np

from ..._base.checks import check_int
from ..._base.covariances import Moment
from ..._base.prior_names import SUMMARIES
from ..._base.typing import Array
from ..._forward.sources import Sources
from ..._multidipole import Brain, Cortex, FoundSource, SourceFit, fit_sources
from ..components import Component, Diagonal, Shapes
from ..reml import mean_diagonals, reml
from .base import Prior, Problem, Solution

# The prior probability that a source lies in a deep structure, where those are given.
DEEP_SHARE = 0.05
# So many of the data's patterns are left out when the sensor types' noise is compared.
_LEADING_PATTERNS = 6


def _type_levels(problem: Problem) -> Array | None:
    """Give the operator that evens out sensor types whose noise is not as was stated."""
    noise = problem.noise
    is_measured = problem.response and problem.response.residuals is not None
    if noise.n_types < 2 or is_measured or problem.patterns:
        return None
    gram = problem.lead.gram / np.trace(problem.lead.gram)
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


def _directions(problem: Problem) -> Array | None:
    """Give those (n_sources, n_orient, 3) of the lead field's axes, if not the head's."""
    if problem.sources.normals is not None:
        return problem.sources.normals[:, None]
    if problem.axes is None:
        return None
    return problem.axes / np.linalg.norm(problem.axes, axis=2, keepdims=True).clip(
        1e-12
    )


def _brain(problem: Problem) -> Brain:
    """Give the candidates. A weight makes a location likelier, not its current larger."""
    sources, weights, gain = problem.sources, problem.source_weights, problem.lead.gain
    odds = np.ones(len(gain)) if weights is None else weights
    if weights is not None:
        gain = gain / np.sqrt(weights)[:, None, None]
    if (directions := _directions(problem)) is not None:
        gain = directions.mT @ gain
    normals = sources.surface_normals if sources.normals is None else sources.normals
    if normals is None:
        normals = np.zeros(sources.positions.shape)
    positions = sources.positions
    if (deep := problem.deep) is not None:
        gain = np.concatenate([gain, deep.gain])
        normals = np.pad(normals, [(0, len(deep.gain)), (0, 0)])
        positions = np.concatenate([positions, deep.positions])
        each = odds.sum() * DEEP_SHARE / (1 - DEEP_SHARE) / len(deep.gain)
        odds = np.r_[odds, np.full(len(deep.gain), each)]
    cortex = Cortex(
        positions, normals, sources.edges, sources.cell_area, odds, directions is None
    )
    return Brain(
        cortex, gain, len(sources), problem.eyes, problem.eeg_part, problem.known
    )


def own_currents(source: FoundSource, problem: Problem) -> tuple[Array, Array]:
    """Give a source's vertices in the forward, and their currents on the problem's axes."""
    is_own = source.vertices < len(problem.sources)
    vertices, currents = source.vertices[is_own], source.currents[is_own]
    if (directions := _directions(problem)) is not None:
        currents = np.einsum("ijk,ik->ij", directions[vertices], currents)
    if problem.source_weights is not None:
        currents = currents / np.sqrt(problem.source_weights[vertices, None])
    return vertices, currents


def widespread_prior(fit: SourceFit, problem: Problem) -> Diagonal:
    """Give the widespread activity's covariance, on the problem's own lead field."""
    weights = problem.source_weights
    return Diagonal(fit.widespread.variances / (1 if weights is None else weights))


def _components(problem: Problem, fit: SourceFit) -> list[Component]:
    """Give the Gaussian with the sources' mean currents, and their spread in place."""
    n_sources, n_orient, _ = problem.lead.gain.shape
    shapes = np.zeros((len(fit.found), n_sources, n_orient))
    variances = np.zeros(n_sources)
    for shape, source in zip(shapes, fit.found, strict=True):
        vertices, currents = own_currents(source, problem)
        power = source.probability * source.power
        shape[vertices] = np.sqrt(power) * currents
        variances[vertices] += power * np.linalg.norm(currents, axis=1)
    return [Shapes(shapes), Diagonal(variances)]


def solve_dipoles(
    problem: Problem, max_sources: int, maps_widespread: bool
) -> Solution:
    """Find the sources, and score the Gaussian with their posterior's second moments.

    That puts the evidence on the same data as any other prior's.
    """
    found = fit_sources(
        problem.patterns or problem.response or problem.moment.root,
        _brain(problem),
        max_sources,
        _type_levels(problem),
        problem.is_clear,
    )
    noise = problem.noise
    components = _components(problem, found)
    if maps_widespread:
        components.append(widespread_prior(found, problem))
    sensor = np.array([each.sensor(problem.lead) for each in components])
    has_field = mean_diagonals(sensor) > 0
    stack = np.concatenate([noise.components, sensor[has_field]])
    fit = reml(
        problem.moment,
        stack,
        floors=problem.floors,
        tol=1e-2,
        max_iter=problem.max_iter,
    )
    weights = np.zeros(len(components))
    weights[has_field] = fit.weights[len(noise) :]
    fit = replace(fit, complexity=fit.complexity + found.complexity)
    return Solution(
        fit,
        components,
        weights,
        weights,
        dipoles=found,
        maps_widespread=maps_widespread,
    )


class Focal(Prior):
    """Focal sources, each a dipole or a patch of cortex with its own window in time.

    Parameters
    ----------
    max_sources : int
        The most sources, the eyes among them.

    See Also
    --------
    mne_peb.priors.Auto : Also maps the widespread activity that they leave.

    Examples
    --------
    >>> prior = mne_peb.priors.Focal(max_sources=2)
    >>> unfitted = mne_peb.PEBInverse(forward, noise_cov, prior=prior)
    """

    summary = SUMMARIES["focal"]
    depends_on_lead_field = False
    noise_model = "brain"
    linear = False
    finds_orientations = True

    def __init__(self, *, max_sources: int = 8) -> None:
        self.max_sources = max_sources

    def _on(self, sources: Sources) -> Prior:
        check_int("max_sources", self.max_sources)
        return self

    def _fit(self, problem: Problem) -> Solution:
        return solve_dipoles(problem, self.max_sources, maps_widespread=False)


class Auto(Focal):
    """Dipoles and patches, and a distributed map of the widespread activity beside them.

    Parameters
    ----------
    max_sources : int
        The most sources, the eyes among them.

    See Also
    --------
    mne_peb.localize : Uses it by default.

    Examples
    --------
    >>> prior = mne_peb.priors.Auto(max_sources=4)
    >>> unfitted = mne_peb.PEBInverse(forward, noise_cov, prior=prior)
    """

    summary = SUMMARIES["auto"]

    def __init__(self, *, max_sources: int = 16) -> None:
        self.max_sources = max_sources

    def _fit(self, problem: Problem) -> Solution:
        return solve_dipoles(problem, self.max_sources, maps_widespread=True)
