"""What a prior is: an object with its own options, which fits itself to a problem."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from sklearn.base import BaseEstimator

from ..._common.checks import as_list, check_type
from ..._common.mne_types import SourceCovariance
from ..._common.typing import Array, Seed
from ..._cortex import Green, Sources
from ..._evidence.reml import mean_diagonals, reml
from ..components import Component
from ..given import read_component
from ..patch_sets import PatchSet
from .problem import Problem, Solution

SMOOTHNESS = 0.6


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
