"""Leave out of a saved fit the kernels that follow from the rest of it.

Those of the default method would be most of the file.
"""

from dataclasses import replace

import mne
import numpy as np

from .._base.typing import Array
from .._forward.sources import read_gain, read_sources
from .joint import JointPosterior, focal_kernel, widespread_kernel
from .record import InverseFit

_LEFT_OUT = np.zeros(0)


def _with_kernels(
    posterior: JointPosterior, focal: Array, widespread: Array
) -> JointPosterior:
    return replace(
        posterior,
        few=replace(posterior.few, mean_kernel=focal),
        widespread=posterior.widespread
        and replace(posterior.widespread, kernel=widespread),
    )


def _rebuilt(
    posterior: JointPosterior, fit: InverseFit, forward: mne.Forward
) -> JointPosterior:
    n_orient, space = fit.sources.n_orient, fit.space
    focal = focal_kernel(
        posterior.found, posterior.few.support, n_orient, space.n_modes
    )
    kernel = _LEFT_OUT
    if (part := posterior.widespread) is not None:
        assert posterior.widespread_precision is not None
        _, forward = read_sources(forward, "fixed" if n_orient == 1 else "free")
        gain = read_gain(forward, space.ch_names, space.whitener)
        kernel = widespread_kernel(
            gain, part.prior_variance, part.frames, posterior.widespread_precision
        )
    return _with_kernels(posterior, focal, kernel)


def _can_be_rebuilt(
    posterior: JointPosterior, fit: InverseFit, forward: mne.Forward
) -> bool:
    """Try it, since the user may have changed the forward after the fit."""
    if posterior.alternatives is None:  # a fit of release 0.3
        return False
    try:
        difference = _rebuilt(posterior, fit, forward).kernel - posterior.kernel
    except (KeyError, TypeError, ValueError):
        return False
    return bool(np.abs(difference).max() <= 1e-10 * np.abs(posterior.kernel).max())


def leave_out(fit: InverseFit, forward: mne.Forward) -> InverseFit:
    """Give a fit as it is saved."""
    posteriors = [
        _with_kernels(each, _LEFT_OUT, _LEFT_OUT)
        if isinstance(each, JointPosterior) and _can_be_rebuilt(each, fit, forward)
        else each
        for each in fit.posteriors
    ]
    return replace(fit, posteriors=posteriors)


def restore(fit: InverseFit, forward: mne.Forward) -> InverseFit:
    """Undo :func:`leave_out`."""
    posteriors = [
        _rebuilt(each, fit, forward)
        if isinstance(each, JointPosterior) and each.few.mean_kernel.ndim == 1
        else each
        for each in fit.posteriors
    ]
    return replace(fit, posteriors=posteriors)
