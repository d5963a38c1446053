"""The priors of the default method: focal sources, with or without a distributed map."""

from ..._common.checks import check_int
from ..._common.prior_names import SUMMARIES
from ..._cortex import Sources
from .base import Prior
from .dipoles import solve_dipoles
from .problem import Problem, Solution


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
