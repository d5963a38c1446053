"""What a prior is: its record, what it is fitted to, and what it gives."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse

from ..._typing import Array
from ...evidence.reml import Fit, Moment, mean_diagonals, reml
from ..components import Component, LeadField, Patches, mix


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
    patch_sets: list[sparse.csr_array]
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


ComponentMaker = Callable[[Problem], list[Component]]


@dataclass(frozen=True)
class Prior:
    """One row of the table of priors.

    Attributes
    ----------
    name : str
        What users pass as ``prior``.
    summary : str
        A few words for help texts.
    fit : callable
        From a problem to its solution. Workers must be able to unpickle it.
    depends_on_lead_field : bool
        Whether its shape, and not only its optimised weights, changes with the lead
        field. The gradient by the head's pose then needs a new fit along each axis.
    built_from_data : bool
        Whether its shape is computed from the data or searched for in them. Its free
        energy does not pay for that in full.
    linear : bool
        Whether it is one Gaussian once fitted, so that the posterior is one linear
        estimator with an error that does not depend on the sample.
    uses_patches : bool
        Whether its problem needs sets of patches.
    components : callable | None
        For a weighted sum of a few components: makes them, so that a user can list it
        beside others.
    fixed_step_fit : callable | None
        For a variance per source: ``fixed_step_fit(n_steps, problem)``, whose evidence
        changes smoothly with the lead field. Searches over poses use it for ``fit``.
    """

    name: str
    summary: str
    fit: Callable[[Problem], Solution]
    depends_on_lead_field: bool = False
    built_from_data: bool = False
    linear: bool = True
    uses_patches: bool = False
    components: ComponentMaker | None = None
    fixed_step_fit: Callable[[int, Problem], Solution] | None = None

    @classmethod
    def weighted(
        cls,
        name: str,
        summary: str,
        components: ComponentMaker,
        *,
        depends_on_lead_field: bool = False,
        built_from_data: bool = False,
    ) -> "Prior":
        """Make a prior that gives each of a few components one weight, by ReML."""
        return cls(
            name,
            summary,
            partial(_fit_weights, components),
            depends_on_lead_field,
            built_from_data,
            components=components,
        )

    @classmethod
    def over_patches(
        cls, name: str, summary: str, search: Callable[..., Fit]
    ) -> "Prior":
        """Make a prior from a search with the signature of :func:`ard`."""
        fit = partial(_search_patches, search)
        return cls(name, summary, fit, built_from_data=True, uses_patches=True)


def _fit_weights(make: ComponentMaker, problem: Problem) -> Solution:
    """Give each of a few components one weight, by ReML."""
    components = make(problem)
    sensor = np.array([component.sensor(problem.lead) for component in components])
    if len(silent := np.flatnonzero(~(mean_diagonals(sensor) > 0))):
        raise ValueError(f"Prior component {silent[0]} gives no field at the sensors.")
    stack = np.concatenate([problem.noise, sensor])
    fit = reml(problem.moment, stack, max_iter=problem.max_iter)
    weights = fit.weights[len(problem.noise) :]
    return Solution(fit, components, weights, weights)


def _search_patches(search: Callable[..., Fit], problem: Problem) -> Solution:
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
