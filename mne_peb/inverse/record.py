"""The record of a fitted inversion."""

from dataclasses import dataclass

import numpy as np

from .._linear import Rule
from .._typing import Array
from ..cortex import Sources
from ..sensors import SensorSpace
from .posterior import Posterior, total_std
from .signature import Signature


@dataclass(frozen=True, repr=False, eq=False)
class InverseFit:
    """All that :class:`mne_peb.PEBInverse` has learned.

    Fields without a description are the estimator's attributes of the same names.

    Attributes
    ----------
    prior : str
        The name of the prior, or "custom".
    sources : Sources
        The sources.
    space : SensorSpace
        The whitened space, in the spatial modes.
    smoothness : float
        That of the Green's function.
    has_states : bool
        Whether the fit had states.
    signature : Signature
        Tells whether another fit saw the same data.
    posteriors : list of Posterior
        One for each state, or a single one.
    """

    prior: str
    sources: Sources
    space: SensorSpace
    smoothness: float
    has_states: bool
    signature: Signature
    posteriors: list[Posterior]
    state_free_energies: Array
    accuracy: float
    complexity: float
    hyperparameters: Array
    noise_levels: dict[str, float | Array]
    variance_explained: float
    patches: Array | None
    n_samples: float
    converged: bool

    @property
    def free_energy(self) -> float:
        """The approximate log evidence, in nats."""
        return float(self.state_free_energies.sum())

    @property
    def n_modes(self) -> int:
        """The number of spatial modes."""
        return self.space.n_modes

    @property
    def n_states(self) -> int:
        """The number of posteriors."""
        return len(self.posteriors)

    def kernel(self, state: int) -> Array:
        """Give the map from whitened data to A m, (n_sources, n_orient, n_modes)."""
        return self.posteriors[state].kernel

    def covariances(self) -> list[Array]:
        """Give each state's posterior covariances, (n_sources, n_orient, n_orient)."""
        green = self.sources.green(self.smoothness)
        return [posterior.covariance(green) for posterior in self.posteriors]

    def stds(self) -> Array:
        """Give the posterior standard deviations, shape (n_states, n_sources)."""
        return np.array([total_std(each) for each in self.covariances()])

    def std_rule(self, indices: Array) -> Rule:
        """Give the rule for the standard deviation, which is the same at all samples."""
        stds = self.stds()[:, indices, None, None]
        return lambda state, whitened: np.repeat(stds[state], whitened.shape[1], axis=2)
