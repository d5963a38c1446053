"""Priors that are the same for all data: the minimum norm, and its smooth form."""

from ..._common.prior_names import SUMMARIES
from ..components import Component, Diagonal, Smooth
from .base import SMOOTHNESS, Prior
from .problem import Problem


class IID(Prior):
    """Independent sources of equal variance: the minimum norm.

    See Also
    --------
    mne_peb.priors.LORETA : The same, with smooth sources too.

    Examples
    --------
    >>> prior = mne_peb.priors.IID()
    >>> unfitted = mne_peb.PEBInverse(forward, noise_cov, prior=prior)
    """

    summary = SUMMARIES["iid"]
    built_from_data = False
    depends_on_lead_field = False

    def _components(self, problem: Problem) -> list[Component]:
        return [Diagonal()]


class LORETA(Prior):
    """Independent sources plus smooth ones, as in SPM's LORETA.

    Parameters
    ----------
    smoothness : float
        The width of the smoothing, as a diffusion time on the mesh. Its size in
        millimetres grows with the spacing of the sources.

    See Also
    --------
    mne_peb.priors.IID : The same without smoothing.

    Examples
    --------
    >>> prior = mne_peb.priors.LORETA(smoothness=1.0)
    >>> unfitted = mne_peb.PEBInverse(forward, noise_cov, prior=prior)
    """

    summary = SUMMARIES["loreta"]
    built_from_data = False
    depends_on_lead_field = False

    def __init__(self, *, smoothness: float = SMOOTHNESS) -> None:
        self.smoothness = smoothness

    def _smoothness(self) -> float:
        return self.smoothness

    def _components(self, problem: Problem) -> list[Component]:
        return [Diagonal(), Smooth()]
