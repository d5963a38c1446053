"""The empirical Bayes beamformer: variances from a beamformer's map of power."""

import numpy as np

from ..._common.prior_names import SUMMARIES
from ..._common.typing import Array
from ..._evidence.groups import group_power, has_field, times
from ..._evidence.reml import Moment
from ..components import Component, Diagonal, LeadField
from .base import SMOOTHNESS, Prior
from .problem import Problem


def beamformer_variances(lead: LeadField, moment: Moment) -> Array:
    """Give EBB's prior, ``(lᵀ l) / (lᵀ C⁻¹ l)`` for the columns ``l`` of ``L G``.

    A singular ``C`` gets a faint ridge. Its null space then decides, as in SPM; a
    pseudo-inverse would ignore that space and give quite another map. With free
    orientations, each source takes the direction that maximises the ratio.
    """
    patterns = lead.smoothed
    ridged = moment.matrix / moment.scale + 1e-7 * np.eye(len(moment.matrix))
    filtered = times(patterns, np.linalg.inv(ridged))
    power = group_power(patterns)
    visible = has_field(power)
    if patterns.shape[1] == 1:
        passed = np.einsum("ijk,ijk->i", patterns, filtered)
        return np.divide(power, passed, out=np.zeros_like(power), where=visible)
    values, axes = np.linalg.eigh(patterns @ patterns.transpose(0, 2, 1))
    # Directions that the sensors barely see, such as radial ones in MEG, stay out.
    seen = (values > 1e-2 * values[:, -1:]) & visible[:, None]
    axes = axes * (seen / np.sqrt(np.where(seen, values, 1)))[:, None]
    passed = axes.transpose(0, 2, 1) @ (patterns @ filtered.transpose(0, 2, 1)) @ axes
    least = np.take_along_axis(
        np.linalg.eigvalsh(passed), np.minimum((~seen).sum(axis=1), 2)[:, None], 1
    )[:, 0]
    return np.divide(1, least, out=np.zeros_like(least), where=visible)


class EBB(Prior):
    """The empirical Bayes beamformer: variances from a beamformer's map of power.

    Parameters
    ----------
    smoothness : float
        The width of the smoothing, as a diffusion time on the mesh. Its size in
        millimetres grows with the spacing of the sources.

    See Also
    --------
    mne_peb.priors.SBL : Learns each variance by the evidence.

    Examples
    --------
    >>> prior = mne_peb.priors.EBB(smoothness=0.3)
    >>> unfitted = mne_peb.PEBInverse(forward, noise_cov, prior=prior)
    """

    summary = SUMMARIES["ebb"]

    def __init__(self, *, smoothness: float = SMOOTHNESS) -> None:
        self.smoothness = smoothness

    def _smoothness(self) -> float:
        return self.smoothness

    def _components(self, problem: Problem) -> list[Component]:
        return [Diagonal(beamformer_variances(problem.lead, problem.moment))]
