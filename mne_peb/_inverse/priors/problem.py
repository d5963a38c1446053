"""What a prior is fitted to, and what it gives."""

from dataclasses import dataclass, replace

import numpy as np

from ..._common.typing import Array
from ..._cortex import Sources
from ..._evidence.noise import Noise
from ..._evidence.reml import Fit, Moment
from ..._multidipole import Response, SourceFit
from ..components import Component, LeadField
from ..deep import DeepSources
from ..patch_sets import PatchSet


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
        """The sources' places in head coordinates and metres, shape (n_sources, 3)."""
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
