"""Warn of states that rest on too few samples, or that only tell recordings apart."""

import numpy as np
from scipy.special import entr

from ..._base.logging import warn
from ..._base.typing import Array
from ...exceptions import FewSamplesWarning, FitWarning

# Seconds of data per state below which its covariance is mostly noise.
_SHORT = 5.0
# A state is one recording's own if that has this share of it, unless it is rare even there.
_PRIVATE = 0.85
_RARE = 0.02


def _warn_of_private_states(shares: Array) -> None:
    """Warn of states that one recording has, for occupancies (n_recordings, n_states)."""
    own = shares.max(axis=0) / np.maximum(shares.sum(axis=0), 1e-12)
    is_private = (own > _PRIVATE) & (shares.max(axis=0) > _RARE)
    if len(private := np.flatnonzero(is_private)):
        warn(
            f"States {private.tolist()} each belong to one recording, "
            f"{shares.argmax(axis=0)[private].tolist()}, which has over {_PRIVATE:.0%} of "
            "their occupancy. Do not read them as the group's. Try align=True, or fewer "
            "states.",
            FitWarning,
        )


def warn_if_apart(labels: list[Array], n_states: int) -> None:
    """Warn if the states say more of which recording it is than of moments in it."""
    counts = np.array([np.bincount(x[x >= 0], minlength=n_states) for x in labels])
    shares, others = (
        each / np.maximum(each.sum(axis=1, keepdims=True), 1)
        for each in (counts, counts.sum(axis=0) - counts)
    )
    apart = np.flatnonzero(np.minimum(shares, others).sum(axis=1) < 0.1)
    within = np.average(entr(shares).sum(axis=1), weights=counts.sum(axis=1))
    overall = entr(counts.sum(axis=0) / counts.sum()).sum()
    if len(apart):
        finding = f"Recordings {apart.tolist()} share almost no states with the others"
    elif within < overall / 2:
        finding = (
            f"The recording decides {1 - within / overall:.0%} of the states' entropy"
        )
    else:
        _warn_of_private_states(shares)
        return
    warn(
        f"{finding}, so the model tells recordings apart, and not moments in them. Use "
        "align=True, or fit each on its own.",
        FitWarning,
    )


def warn_of_few_samples(occupancy: Array, sfreq: float, n_components: int) -> None:
    """Warn of a short recording or of rare states, from each state's number of samples."""
    seconds = occupancy.sum() / sfreq
    if seconds < _SHORT * len(occupancy):
        warn(
            f"The recording is short: {seconds:.1f} s of clean data for "
            f"{len(occupancy)} states, where about 30 s each is advised. The states "
            "may be noise.",
            FewSamplesWarning,
        )
    elif len(rare := np.flatnonzero(occupancy < 2 * n_components)):
        warn(
            f"States {rare.tolist()} are rare or empty, so their covariances are "
            "mostly prior. Use fewer states, or annotate outliers as BAD.",
            FewSamplesWarning,
        )
