"""What a prior is: an object with its own options, which fits itself to a problem."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from sklearn.base import BaseEstimator

from ..._base.checks import as_list, check_type
from ..._base.covariances import Moment
from ..._base.mne_types import SourceCovariance
from ..._base.typing import Array, Seed
from ..._forward.green import Green
from ..._forward.sources import Sources
from ..._multidipole import FoundSource, Patterns, Response, SourceFit
from ..components import Component, LeadField, read_component
from ..further_fields import DeepSources
from ..noise_model import Noise
from ..patch_sets import PatchSet
from ..reml import Fit, mean_diagonals, reml

SMOOTHNESS = 0.6


def _read_only(values: Array) -> Array:
    view = values.view()
    view.flags.writeable = False
    return view


@dataclass(frozen=True)
class Problem:
    """The whitened data and lead field that a prior is fitted to.

    A prior of your own reads ``gain``, ``covariance``, ``n_samples`` and ``positions``.
    They cannot be written to. The other attributes are the package's, and may change.

    See Also
    --------
    mne_peb.priors.Prior : Its ``components`` method gets one.

    Examples
    --------
    >>> class Frontal(mne_peb.priors.Prior):
    ...     def components(self, problem):
    ...         return [1.0 * (problem.positions[:, 1] > 0.03)]
    """

    lead: LeadField
    moment: Moment
    noise: Noise
    sources: Sources
    patch_sets: list[PatchSet]
    max_iter: int  # of each search
    # The weights (n_sources,) whose roots the lead field has been multiplied by.
    source_weights: Array | None = None
    # The axes (n_sources, n_axes, 3) that the lead field has been turned to, if it has.
    axes: Array | None = None
    # The same data in time, if they are one average.
    response: Response | None = None
    # Whether the sensors show more than noise, whatever the sources.
    is_clear: bool = False
    # What keeps the EEG's part of a field, if there is MEG too.
    eeg_part: Array | None = None
    # A root (n_fields, n_modes) of the covariance of the eyes' field.
    eyes: Array | None = None
    deep: DeepSources | None = None
    # What is fitted in their place, for a change of power or a steady response.
    patterns: Patterns | None = None
    # The sources of the conditions, if the data are their difference.
    known: Sequence[FoundSource] = ()

    @property
    def gain(self) -> Array:
        """The lead field, shape (n_sources, n_orient, n_modes)."""
        return _read_only(self.lead.gain)

    @property
    def covariance(self) -> Array:
        """The data's second moment, shape (n_modes, n_modes)."""
        return _read_only(self.moment.matrix)

    @property
    def n_samples(self) -> float:
        """The number of independent samples in it."""
        return self.moment.n_samples

    @property
    def positions(self) -> Array:
        """The sources' locations in head coordinates and metres, shape (n_sources, 3)."""
        return _read_only(self.sources.positions)

    def within(self, basis: Array) -> "Problem":
        """Keep the part of the data along orthonormal columns."""
        return replace(
            self,
            lead=self.lead.through(basis.T),
            moment=self.moment.within(basis),
            noise=self.noise.within(basis),
            response=self.response and self.response.through(basis.T),
            eeg_part=None if self.eeg_part is None else basis.T @ self.eeg_part @ basis,
            eyes=None if self.eyes is None else self.eyes @ basis,
            deep=self.deep and self.deep.through(basis.T),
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
    dipoles : SourceFit | None
        The posterior itself, for a prior that is not linear. The components are then the
        Gaussian with its variances.
    maps_widespread : bool
        Whether its estimate has the widespread activity too.
    """

    fit: Fit
    components: list[Component]
    weights: Array
    hyperparameters: Array
    centres: Array | None = None
    frames: Array | None = None
    dipoles: SourceFit | None = None
    maps_widespread: bool = False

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


class Prior(BaseEstimator):
    """The base of all priors, and of your own.

    Write :meth:`components`, and each of them gets a weight by ReML. As in scikit-learn,
    ``__init__`` only stores its keyword arguments. A saved file keeps the results and the
    options of such a prior, but not its code.

    Attributes
    ----------
    name : str
        In tables and file names. By default it is the class's name in lower case.
    summary : str
        A few words for reports.
    built_from_data : bool
        Whether the components depend on the data, which the free energy does not pay for.
    depends_on_lead_field : bool
        Whether they depend on the lead field, which a search over head positions must know.
    noise_model : "broadband" | "brain"
        The model of the noise that it has by default.

    See Also
    --------
    mne_peb.priors.Components : For components that are known beforehand.

    Examples
    --------
    >>> class EqualFields(mne_peb.priors.Prior):
    ...     built_from_data = False
    ...
    ...     def components(self, problem):
    ...         power = np.sum(problem.gain**2, axis=(1, 2))
    ...         return [1 / np.maximum(power, 0.01 * power.max())]
    >>> mne_peb.PEBInverse(forward, noise_cov, prior=EqualFields()).fit(evoked).chosen_
    'equalfields'
    """

    name = "prior"
    summary = "a user's own"
    built_from_data = True
    depends_on_lead_field = True
    noise_model = "broadband"
    # Whether it is one Gaussian once fitted, so that the posterior is one linear estimator.
    linear = True
    # Whether it takes free sources by default, and sets their orientations itself.
    finds_orientations = False

    def __init_subclass__(cls, **options: object) -> None:
        """Name a prior after its class."""
        super().__init_subclass__(**options)
        if "name" not in vars(cls):
            cls.name = cls.__name__.lower()
        is_plain = cls._components is Prior._components and cls._fit is Prior._fit
        if "components" in vars(cls) and not is_plain:
            raise TypeError(
                f"{cls.__name__}.components would never be called. Derive it from Prior, "
                "and join it with our priors by Components."
            )

    def components(self, problem: Problem) -> Sequence[SourceCovariance]:
        """Give the parts of the sources' covariance, up to a factor each.

        Parameters
        ----------
        problem : Problem
            The whitened data and lead field.

        Returns
        -------
        components : list
            Each is a variance for every source, a dense or sparse covariance matrix, a
            label, or a source estimate with one column.
        """
        raise NotImplementedError(f"{type(self).__name__} must define components.")

    def _smoothness(self) -> float:
        """Give the diffusion time of the Green's function that it needs."""
        return SMOOTHNESS

    def _on(self, sources: Sources) -> "Prior":
        """Check the options, and give the prior for one source space."""
        return self

    def _patch_sets(
        self, sources: Sources, green: Green, may_move: bool, rng: Seed
    ) -> list[PatchSet]:
        return []

    def _components(self, problem: Problem) -> list[Component]:
        parts = self.components(problem)
        check_type("What components returns", parts, list | tuple, "a list")
        return [read_component(part, problem.sources) for part in parts]

    def _fit(self, problem: Problem) -> Solution:
        """Give each of a few components one weight, by ReML."""
        components = self._components(problem)
        if not components:
            raise ValueError(
                "A prior must have at least one component, and this has none."
            )
        sensor = np.array([component.sensor(problem.lead) for component in components])
        if len(silent := np.flatnonzero(~(mean_diagonals(sensor) > 0))):
            raise ValueError(
                f"Prior component {silent[0]} gives no field at the sensors."
            )
        stack = np.concatenate([problem.noise.components, sensor])
        fit = reml(
            problem.moment, stack, floors=problem.floors, max_iter=problem.max_iter
        )
        weights = fit.weights[len(problem.noise) :]
        return Solution(fit, components, weights, weights)


def solve(prior: Prior, problem: Problem, frames: Array | None = None) -> Solution:
    """Fit a prior, with free sources held to some axes if ``frames`` are given."""
    if frames is None:
        return prior._fit(problem)
    along = replace(problem, lead=problem.lead.along(frames), axes=frames)
    return replace(prior._fit(along), frames=frames)


def is_weighted_sum(prior: Prior) -> bool:
    """Tell whether a prior only weights a few components, so that it can join others."""
    return type(prior)._fit is Prior._fit


def is_users_own(prior: object) -> bool:
    """Tell whether something is a prior that holds a user's code."""
    if not isinstance(prior, Prior):
        return False
    parts = as_list(getattr(prior, "parts", []))
    is_ours = type(prior).__module__.startswith("mne_peb.")
    return not is_ours or any(map(is_users_own, parts))
