"""MNE's own methods on the lifelike cases. No inversion of the package takes part."""

import warnings
from pathlib import Path

import mne
import numpy as np
from mne.beamformer import apply_lcmv, make_lcmv, trap_music
from mne.inverse_sparse import gamma_map, mixed_norm
from mne.minimum_norm import apply_inverse, make_inverse_operator

from . import _cases
from ._cases import case_and_forward, lifelike, score
from .common import CACHE, fingerprint, stored

_SOURCES = [Path(__file__), Path(_cases.__file__), _cases.PATH]


def _gamma_map(evoked, forward, noise, alpha=3.0):
    """Halve alpha for as long as MNE finds no source, as its error advises."""
    try:
        return gamma_map(evoked, forward, noise, alpha=alpha, loose=0, tol=1e-3)
    except Exception as error:  # MNE raises nothing more specific
        if "alpha is too big" not in str(error):
            raise
        return _gamma_map(evoked, forward, noise, alpha / 2)


def _estimates(evoked, forward, cov):
    """Yield each method's estimate, at the settings of MNE's own examples."""
    operator = make_inverse_operator(evoked.info, forward, cov)
    yield "dSPM", apply_inverse(evoked, operator)
    loosely = dict(eps=1e-2)  # the weights' last digits take most of the time
    yield (
        "eLORETA",
        apply_inverse(evoked, operator, method="eLORETA", method_params=loosely),
    )
    # An average has too few samples for its own covariance, so the noise's fills it up.
    noise = cov.copy().pick_channels(evoked.ch_names)
    data_cov = noise.copy()
    data_cov["data"] = np.cov(evoked.data) * evoked.nave + noise.data
    filters = make_lcmv(
        evoked.info, forward, data_cov, 0.05, noise, pick_ori="max-power", rank=None
    )
    yield "LCMV", apply_lcmv(evoked, filters)
    # This one does not divide the noise by the number of trials. Its alpha is a factor on
    # the noise, which is about three times stronger at a response's frequencies.
    noise["data"] = noise.data / evoked.nave
    yield "gamma_map", _gamma_map(evoked, forward, noise)
    yield "mixed_norm", mixed_norm(evoked, forward, cov, alpha=40, loose=0.2)


def _trap_music(case, forward):
    """Tell TRAP-MUSIC the number of sources, and make a map of its dipoles."""
    dipoles = trap_music(
        case.evoked, forward, case.noise_cov, n_dipoles=len(case.centres)
    )
    power = np.zeros(forward["nsource"])
    for dipole in dipoles:
        nearest = np.linalg.norm(forward["source_rr"] - dipole.pos[0], axis=1).argmin()
        power[nearest] += np.sum(dipole.amplitude**2)
    return lifelike.score(power, lifelike.positions(forward), case.centres)


def _rival_scores(setting, kind, seed):
    case, forward = case_and_forward(setting, kind, seed)
    with warnings.catch_warnings(action="ignore"), mne.use_log_level("error"):
        estimates = _estimates(case.evoked, forward, case.noise_cov)
        scores = {name: score(stc, forward, case) for name, stc in estimates}
        return {**scores, "TRAP-MUSIC": _trap_music(case, forward)}


# These runs outlive changes to the package.
rival_scores = stored(_rival_scores, CACHE.with_name(fingerprint(_SOURCES)))
