"""Localisation of patches off the mesh: our priors beside MNE's solvers."""

import warnings

import mne
import numpy as np
import pandas as pd
from mne.beamformer import apply_lcmv, make_lcmv
from mne.inverse_sparse import gamma_map
from mne.minimum_norm import apply_inverse, make_inverse_operator

from mne_peb import PEBInverse
from mne_peb.inverse.priors import PRIORS
from mne_peb.simulation import simulate_patches

from .common import sample_evokeds, sample_forward, seeds, show, stored


def mne_estimates(evoked, forward, cov, snr_db):
    operator = make_inverse_operator(evoked.info, forward, cov, fixed=True, depth=None)
    regularisation = 10 ** (-snr_db / 10)  # MNE's solvers are told the true SNR
    for method in "dSPM", "eLORETA":
        yield method, apply_inverse(evoked, operator, regularisation, method)


def errors(stc, forward, truth):
    """Give the peak's distance from the truth, and the power's RMS distance, in mm."""
    pairs = zip(forward["src"], stc.vertices, strict=True)
    points = np.concatenate([space["rr"][vertices] for space, vertices in pairs])
    power, distance = (
        np.sum(stc.data**2, 1),
        np.linalg.norm(points - truth, axis=1) * 1e3,
    )
    return distance[power.argmax()], np.sqrt(np.average(distance**2, weights=power))


def simulate(snr_db, seed):
    info = sample_evokeds()["Left visual"].info
    return simulate_patches(info, sample_forward("offmesh"), 1, snr_db=snr_db, rng=seed)


@stored
def gamma_map_errors(snr_db, seed):
    """Run the slowest solver; it is stored apart from the others."""
    forward, truth = sample_forward(), simulate(snr_db, seed)
    with warnings.catch_warnings(action="ignore"):
        stc = gamma_map(
            truth.data, forward, truth.noise_cov, 1.0, loose=0, depth=None, tol=1e-3
        )
    return errors(stc, forward, truth.positions)


@stored
def lcmv_errors(snr_db, seed):
    """Run LCMV with a loading of the noise's size: 161 samples cannot fill 306 channels."""
    forward, truth = sample_forward(), simulate(snr_db, seed)
    evoked, reg = truth.data, 1 / (1 + 10 ** (snr_db / 10))
    data_cov = mne.Covariance(
        np.cov(evoked.data), evoked.ch_names, [], [], len(evoked.times)
    )
    with warnings.catch_warnings(action="ignore"):
        filters = make_lcmv(
            evoked.info, forward, data_cov, reg, truth.noise_cov, rank="full"
        )
    return errors(apply_lcmv(evoked, filters), forward, truth.positions)


@stored
def localisation(snr_db, seed):
    forward, truth = sample_forward(), simulate(snr_db, seed)
    evoked, cov = truth.data, truth.noise_cov
    with warnings.catch_warnings(action="ignore"):
        estimates = dict(mne_estimates(evoked, forward, cov, snr_db))
    for prior in PRIORS:
        estimates[prior] = (
            PEBInverse(forward, cov, prior=prior).fit(evoked).apply(evoked)
        )
    return {
        name: errors(stc, forward, truth.positions) for name, stc in estimates.items()
    }


def main():
    for snr_db in 0, 10:
        runs = pd.DataFrame([localisation(snr_db, seed) for seed in seeds(20)])
        runs["LCMV"] = [lcmv_errors(snr_db, seed) for seed in seeds(20)]
        runs["gamma_map"] = [gamma_map_errors(snr_db, seed) for seed in seeds(20)]
        rows = []
        for name in runs:
            error, spread = np.array(runs[name].tolist()).T
            rows.append(
                {
                    "method": name,
                    "median error": np.median(error),
                    "mean error": np.mean(error),
                    "median spread": np.median(spread),
                }
            )
        show(f"One patch off the mesh at {snr_db} dB, in mm", rows)


if __name__ == "__main__":
    main()
