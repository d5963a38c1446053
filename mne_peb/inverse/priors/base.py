"""What a prior is: its record, what it is fitted to, and what it gives."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..._typing import Array
from ...cortex import Sources
from ...evidence.noise import Noise
from ...evidence.reml import Fit, Moment, mean_diagonals, reml
from ..choice import Choice
from ..components import Component, LeadField, Patches, mix
from ..patch_sets import PatchSet, placed
from ..sampled import Sampled


@dataclass(frozen=True)
class Problem:
    """All that a prior is fitted to.

    Attributes
    ----------
    lead : LeadField
        The whitened lead field.
    moment : Moment
        The whitened data.
    noise : Noise
        The noise components.
    sources : Sources
        Where the lead field's sources are.
    patch_sets : list of PatchSet
        The candidate sets of patches, for the priors that use them.
    max_iter : int
        The most iterations of each search.
    seed : int
        For a prior that samples.
    frames : array, shape (n_sources, n_axes, 3) | None
        The axes that a distributed prior gives free sources, if it is only a candidate.
    only_predicts : bool
        Whether the fit only has to predict held-out data, so that a sampler may be brief.
    source_weights : array, shape (n_sources,) | None
        The weights whose roots the lead field has been multiplied by, if there are any.
    """

    lead: LeadField
    moment: Moment
    noise: Noise
    sources: Sources
    patch_sets: list[PatchSet]
    max_iter: int
    seed: int = 0
    frames: Array | None = None
    only_predicts: bool = False
    source_weights: Array | None = None

    def within(self, basis: Array) -> "Problem":
        """Keep the part of the data along orthonormal columns."""
        return replace(
            self,
            lead=self.lead.through(basis.T),
            moment=self.moment.within(basis),
            noise=self.noise.within(basis),
        )

    @property
    def floors(self) -> Array:
        """The least weights of the noise components."""
        return self.noise.floors(self.moment)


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
    centres : array of int | None
        The centres of the patches, if there are any.
    frames : array, shape (n_sources, n_axes, 3) | None
        The sources' axes that the components act on, if not the lead field's own.
    sampled : Sampled | None
        The posterior itself, for a prior that is not linear. The components are then the
        Gaussian with its variances.
    choice : Choice | None
        For a prior that chooses among others: how it chose.
    """

    fit: Fit
    components: list[Component]
    weights: Array
    hyperparameters: Array
    centres: Array | None = None
    frames: Array | None = None
    sampled: Sampled | None = None
    choice: Choice | None = None

    def spread(self, lead: LeadField) -> Array:
        """Give ``Q Lᵀ`` for the whole source covariance ``Q``."""
        along = lead.along(self.frames)
        total = self.weights[0] * self.components[0].spread(along)
        for weight, component in zip(
            self.weights[1:], self.components[1:], strict=True
        ):
            total += weight * component.spread(along)
        return total if self.frames is None else self.frames.transpose(0, 2, 1) @ total

    def sensor(self, lead: LeadField) -> Array:
        """Give ``L Q Lᵀ``, for the fitted lead field or for one in other modes."""
        along = lead.along(self.frames)
        matrices = [component.sensor(along) for component in self.components]
        return np.tensordot(self.weights, matrices, 1)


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
    noise_model : "broadband" | "brain"
        The model of the noise that it has by default.
    finds_orientations : bool
        Whether it takes free sources by default, and sets their orientations itself.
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
    noise_model: str = "broadband"
    finds_orientations: bool = False
    uses_patches: bool = False
    components: ComponentMaker | None = None
    fixed_step_fit: Callable[[int, Problem], Solution] | None = None

    def solve(self, problem: Problem, frames: Array | None = None) -> Solution:
        """Fit the prior, with free sources held to some axes if ``frames`` are given."""
        if frames is None:
            return self.fit(problem)
        along = replace(problem, lead=problem.lead.along(frames))
        return replace(self.fit(along), frames=frames)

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
        return cls(
            name,
            summary,
            fit,
            built_from_data=True,
            noise_model="brain",
            uses_patches=True,
        )


def _fit_weights(make: ComponentMaker, problem: Problem) -> Solution:
    """Give each of a few components one weight, by ReML."""
    components = make(problem)
    sensor = np.array([component.sensor(problem.lead) for component in components])
    if len(silent := np.flatnonzero(~(mean_diagonals(sensor) > 0))):
        raise ValueError(f"Prior component {silent[0]} gives no field at the sensors.")
    stack = np.concatenate([problem.noise.components, sensor])
    fit = reml(problem.moment, stack, floors=problem.floors, max_iter=problem.max_iter)
    weights = fit.weights[len(problem.noise) :]
    return Solution(fit, components, weights, weights)


def _search_patches(search: Callable[..., Fit], problem: Problem) -> Solution:
    """Run a search on each set of patches, and keep the set with most evidence."""
    sets = placed(problem.patch_sets, problem.lead, problem.moment, problem.noise)
    fits = []
    for each in sets:
        # Patches of unit norm have the same prior on their power, whatever their size.
        squares = each.shapes.power(2).sum(axis=1)
        groups = mix(each.shapes, problem.lead.gain) / np.sqrt(squares)[:, None, None]
        fit = search(
            problem.moment,
            problem.noise.components,
            groups,
            floors=problem.floors,
            max_iter=problem.max_iter,
        )
        fits.append(replace(fit, variances=fit.variances / squares))
    best = int(np.argmax([fit.free_energy for fit in fits]))
    patches = Patches(sets[best].shapes, fits[best].variances)
    return Solution(
        fits[best], [patches], np.ones(1), patches.variances, sets[best].centres
    )
