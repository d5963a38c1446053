"""MNE's own methods. No inversion of the package takes part."""

import warnings

import mne
import numpy as np
from mne.beamformer import apply_lcmv, make_lcmv, trap_music
from mne.inverse_sparse import gamma_map, mixed_norm
from mne.minimum_norm import apply_inverse, make_inverse_operator


def _gamma_map(evoked, forward, noise, alpha=3.0):
    """Halve alpha for as long as MNE finds no source, as its error advises."""
    try:
        return gamma_map(evoked, forward, noise, alpha=alpha, loose=0, tol=1e-3)
    except Exception as error:  # MNE raises nothing more specific
        if "alpha is too big" not in str(error):
            raise
        return _gamma_map(evoked, forward, noise, alpha / 2)


def _estimates(evoked, forward, cov, slow):
    """Yield each method's estimate, at the settings of MNE's own examples."""
    operator = make_inverse_operator(evoked.info, forward, cov)
    yield "dSPM", apply_inverse(evoked, operator)
    if not slow:
        return
    # This one does not divide the noise by the number of trials. Its alpha is a factor on
    # the noise, which is about three times stronger at a response's frequencies.
    noise = cov.copy().pick_channels(evoked.ch_names)
    of_average = noise.copy()
    of_average["data"] = noise.data / evoked.nave
    yield "gamma_map", _gamma_map(evoked, forward, of_average)
    if slow != "all":
        return
    loosely = dict(eps=1e-2)  # the weights' last digits take most of the time
    yield (
        "eLORETA",
        apply_inverse(evoked, operator, method="eLORETA", method_params=loosely),
    )
    # An average has too few samples for its own covariance, so the noise's fills it up.
    data_cov = noise.copy()
    data_cov["data"] = np.cov(evoked.data) * evoked.nave + noise.data
    filters = make_lcmv(
        evoked.info, forward, data_cov, 0.05, noise, pick_ori="max-power", rank=None
    )
    yield "LCMV", apply_lcmv(evoked, filters)
    yield "mixed_norm", mixed_norm(evoked, forward, cov, alpha=40, loose=0.2)


def trap_music_map(evoked, forward, cov, n_sources):
    """Tell TRAP-MUSIC the number of sources, and make a map of its dipoles."""
    power = np.zeros(forward["nsource"])
    for dipole in trap_music(evoked, forward, cov, n_dipoles=n_sources):
        nearest = np.linalg.norm(forward["source_rr"] - dipole.pos[0], axis=1).argmin()
        power[nearest] += np.sum(dipole.amplitude**2)
    return power


def _power(stc, forward):
    """Give an estimate's power at all of a forward's sources, also if it is sparse."""
    used = [
        np.isin(s["vertno"], v)
        for s, v in zip(forward["src"], stc.vertices, strict=True)
    ]
    power = np.zeros(forward["nsource"])
    power[np.concatenate(used)] = np.sum(stc.data**2, axis=1)
    return power


def rival_maps(evoked, forward, cov, n_sources, slow=None):
    """Give each method's map of power: of dSPM and TRAP-MUSIC, and of the ``slow`` ones.

    Those are "gamma_map", or "all".
    """
    with warnings.catch_warnings(action="ignore"), mne.use_log_level("error"):
        estimates = _estimates(evoked, forward, cov, slow)
        maps = {name: _power(stc, forward) for name, stc in estimates}
        return {**maps, "TRAP-MUSIC": trap_music_map(evoked, forward, cov, n_sources)}
