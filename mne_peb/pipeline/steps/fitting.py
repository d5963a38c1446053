"""Fit the inversions of a step, with a noise model that leaves them the response."""

from collections.abc import Callable

import mne

from ..._logging import warn
from ...inverse import PEBInverse
from ..errors import caught_warnings
from ..work import Work

# Fitted inversions by the name of their prior.
Fits = dict[str, PEBInverse]


def with_checked_noise(
    work: Work, fit: Callable[[mne.Covariance | None], Fits]
) -> Fits:
    """Fit with the job's noise. If that is a baseline's and hides the response, fit again.

    The first prior decides, so that all of them keep one noise and still compare.
    """
    noise_cov = work.inputs.noise_cov
    if noise_cov is None or not work.inputs.noise_is_baseline:
        return fit(noise_cov)
    with caught_warnings() as texts:
        fits = fit(noise_cov)
    if not next(iter(fits.values())).record_.hides_response:
        for text in texts:
            warn(text)
        return fits
    warn(
        "With the baseline's noise covariance the fit took a clear response for noise, so "
        "only the channels' variances are used. Ongoing activity then counts as sources."
    )
    return fit(noise_cov.copy().as_diag())
