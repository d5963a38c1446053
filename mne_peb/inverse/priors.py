"""The priors. Each is a function from a problem to a solution, listed in a table."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import mne
import numpy as np
from scipy import sparse

from .._checks import check_option
from .._logging import warn
from .._typing import Array
from ..cortex import Sources, label_indices
from ..evidence.greedy import greedy_search
from ..evidence.reml import Fit, Moment, mean_diagonals, reml
from ..evidence.sparse import ard, outer_sum
from .components import (
    Component,
    Diagonal,
    LeadField,
    Matrix,
    Patches,
    Smooth,
    beamformer_variances,
    mix,
)


@dataclass(frozen=True)
class Problem:
    """All that a prior is fitted to.

    Attributes
    ----------
    lead : LeadField
        The whitened lead field.
    moment : Moment
        The whitened data.
    noise : array, shape (n_types, n_modes, n_modes)
        The noise components.
    patch_sets : list of sparse array, shape (n_patches, n_sources)
        The candidate sets of patches, for the priors that use them.
    max_iter : int
        The most iterations of each search.
    """

    lead: LeadField
    moment: Moment
    noise: Array
    patch_sets: list[Any]
    max_iter: int


@dataclass(frozen=True)
class Solution:
    """A fitted prior.

    Attributes
    ----------
    fit : Fit
        The evidence. Its first weights are those of the noise.
    components : list of Component
        The parts of the source covariance.
    weights : array, shape (n_components,)
        Their weights.
    hyperparameters : array
        The source hyperparameters, as a user would count them.
    patch_set : int
        Which set of patches won.
    """

    fit: Fit
    components: list[Component]
    weights: Array
    hyperparameters: Array
    patch_set: int = 0

    def spread(self, lead: LeadField) -> Array:
        """Give ``Q Lᵀ`` for the whole source covariance ``Q``."""
        total = self.weights[0] * self.components[0].spread(lead)
        for weight, component in zip(
            self.weights[1:], self.components[1:], strict=True
        ):
            total += weight * component.spread(lead)
        return total


Prior = Callable[[Problem], Solution]
_Maker = Callable[[Problem], list[Component]]


def _weighted(makers: list[_Maker], problem: Problem) -> Solution:
    """Give each of a few components one weight, by ReML."""
    components = [component for make in makers for component in make(problem)]
    sensor = np.array([component.sensor(problem.lead) for component in components])
    if len(silent := np.flatnonzero(~(mean_diagonals(sensor) > 0))):
        raise ValueError(f"Prior component {silent[0]} gives no field at the sensors.")
    stack = np.concatenate([problem.noise, sensor])
    fit = reml(problem.moment, stack, max_iter=problem.max_iter)
    weights = fit.weights[len(problem.noise) :]
    return Solution(fit, components, weights, weights)


def _with_patches(search: Callable[..., Fit], problem: Problem) -> Solution:
    """Run a search on each set of patches, and keep the set with most evidence."""
    fits = [
        search(
            problem.moment,
            problem.noise,
            mix(shapes, problem.lead.gain),
            max_iter=problem.max_iter,
        )
        for shapes in problem.patch_sets
    ]
    best = int(np.argmax([fit.free_energy for fit in fits]))
    patches = Patches(problem.patch_sets[best], fits[best].variances)
    return Solution(fits[best], [patches], np.ones(1), patches.variances, best)


def _greedy_and_ard(moment: Moment, noise: Array, groups: Array, max_iter: int) -> Fit:
    """Let ARD refine the greedy search, whose whole prior is one more component."""
    greedy = greedy_search(moment, noise, groups, max_iter=max_iter)
    stack = np.concatenate([noise, outer_sum(groups, greedy.variances)[None]])
    fit = ard(moment, stack, groups, max_iter=max_iter)
    variances = fit.variances + fit.weights[-1] * greedy.variances
    converged = fit.converged and greedy.converged
    return replace(
        fit, weights=fit.weights[:-1], variances=variances, converged=converged
    )


def _sparse_bayesian_learning(problem: Problem) -> Solution:
    """Give every source its own variance."""
    fit = ard(
        problem.moment, problem.noise, problem.lead.gain, max_iter=problem.max_iter
    )
    return Solution(fit, [Diagonal(fit.variances)], np.ones(1), fit.variances)


_MAKERS: dict[str, _Maker] = {
    "iid": lambda problem: [Diagonal()],
    "loreta": lambda problem: [Diagonal(), Smooth()],
    "ebb": lambda problem: [
        Diagonal(beamformer_variances(problem.lead, problem.moment))
    ],
}
_PATCH_SEARCHES: dict[str, Callable[..., Fit]] = {
    "gs": greedy_search,
    "ard": ard,
    "msp": _greedy_and_ard,
}
PRIORS: dict[str, Prior] = {
    **{name: partial(_weighted, [make]) for name, make in _MAKERS.items()},
    **{name: partial(_with_patches, run) for name, run in _PATCH_SEARCHES.items()},
    "sbl": _sparse_bayesian_learning,
}


def prior_name(prior: Any) -> str:
    """Name a prior for people."""
    return prior if isinstance(prior, str) else "custom"


def uses_patches(prior: Any) -> bool:
    """Tell whether a prior needs sets of patches."""
    return prior_name(prior) in _PATCH_SEARCHES


def resolve_prior(prior: Any, sources: Sources) -> Prior:
    """Turn the ``prior`` argument into the function that fits it."""
    if isinstance(prior, str):
        check_option("prior", prior, PRIORS)
        return PRIORS[prior]
    parts = list(prior) if isinstance(prior, list | tuple) else [prior]
    if not parts:
        raise ValueError("prior must hold at least one component, got an empty list.")
    return partial(_weighted, [_user_maker(part, sources) for part in parts])


def _user_maker(part: Any, sources: Sources) -> _Maker:
    if isinstance(part, str):
        check_option("A named component of prior", part, _MAKERS)
        return _MAKERS[part]
    component = _user_component(part, sources)
    return lambda problem: [component]


def _user_component(part: Any, sources: Sources) -> Component:
    count = len(sources)
    if isinstance(part, mne.Label | mne.BiHemiLabel):
        return Diagonal(
            np.bincount(label_indices(sources, part), minlength=count) * 1.0
        )
    if hasattr(part, "vertices"):
        part = _map_values(part, sources)
    elif not (isinstance(part, np.ndarray) or sparse.issparse(part)):
        raise TypeError(
            "prior must be a name, or hold arrays, sparse matrices, labels and source "
            f"estimates, got {type(part).__name__}."
        )
    if part.shape == (count,):
        if not np.all(np.isfinite(part) & (part >= 0)):
            raise ValueError(
                "A prior's weights are variances, so they must be finite and not "
                "negative. Threshold or square the map."
            )
        return Diagonal(part.astype(float))
    if part.shape != (count, count):
        raise ValueError(
            f"A prior component must have shape ({count},) or ({count}, {count}) to "
            f"match the forward's sources, got {part.shape}."
        )
    convert: Any = sparse.csr_array if sparse.issparse(part) else np.asarray
    matrix = Matrix(convert(part, dtype=float))
    if not matrix.is_symmetric():
        raise ValueError("A prior matrix must be finite and symmetric.")
    return matrix


def _map_values(stc: Any, sources: Sources) -> Array:
    """Read a one-column estimate by vertex number; other sources get zero."""
    if stc.data.shape[1:] != (1,) or len(stc.vertices) != len(sources.vertices):
        raise ValueError(
            "A source estimate used as a prior must be scalar, have one time point and "
            "be on the forward's kind of source space. Try abs(stc).mean()."
        )
    if stc.subject and sources.subject and stc.subject != sources.subject:
        raise ValueError(
            f"The prior map is of subject {stc.subject!r} and the forward of "
            f"{sources.subject!r}. Morph it first."
        )
    columns = np.split(stc.data[:, 0], np.cumsum([len(v) for v in stc.vertices])[:-1])
    pairs = zip(sources.vertices, stc.vertices, strict=True)
    common = sum(np.isin(own, theirs).sum() for own, theirs in pairs)
    if common < min(len(sources), len(stc.data)) / 2:
        warn(
            f"Only {common} of the prior map's {len(stc.data)} vertices are among the "
            f"forward's {len(sources)}, and the other sources get no variance. Morph the "
            "map to the forward's source space."
        )
    values = []
    for own, theirs, column in zip(
        sources.vertices, stc.vertices, columns, strict=True
    ):
        lookup = np.zeros(max(own.max(initial=0), theirs.max(initial=0)) + 1)
        lookup[theirs] = column
        values.append(lookup[own])
    return np.concatenate(values)
