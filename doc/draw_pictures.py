"""Draw the pictures in ``_static`` that no tutorial or benchmark makes."""

from pathlib import Path

import matplotlib.pyplot as plt
import mne

import mne_peb
from mne_peb.datasets import fetch_file
from mne_peb.simulation import simulate_lifelike

STATIC = Path(__file__).parent / "_static"


def draw_auditory() -> None:
    """Show the sources of a real response to a tone."""
    evoked = mne.read_evokeds(fetch_file("sample/auditory-ave.fif"), 0)
    evoked.nave = 55  # its header says 1
    result = mne_peb.localize(
        evoked,
        noise_cov=fetch_file("sample/baseline-cov.fif"),
        ch_types="meg",
        bads=["MEG 2443"],
        tmin=0,
        tmax=0.3,
    )
    result.plot_sources().savefig(STATIC / "auditory.png", dpi=80)


def draw_comparison() -> None:
    """Show the first seed of three lifelike sources, beside dSPM."""
    sample = mne_peb.datasets.load_sample()
    forward = sample.head.make_forward()
    truth = simulate_lifelike(
        sample.head, "three", noise_cov=sample.baseline_cov, rng=0
    )
    evoked, noise_cov = truth.data, truth.noise_cov

    inverse = mne_peb.PEBInverse(forward, noise_cov, prior="auto").fit(evoked)
    operator = mne.minimum_norm.make_inverse_operator(evoked.info, forward, noise_cov)
    estimates = {
        "mne-peb": (inverse.estimate(evoked), None),
        "dSPM": (mne.minimum_norm.apply_inverse(evoked, operator), "dSPM"),
    }
    figure = plt.figure(figsize=(9, 5), layout="constrained")
    for row, (name, (stc, unit)) in zip(
        figure.subfigures(2), estimates.items(), strict=True
    ):
        axes = row.subplots(1, 3)
        mne_peb.viz.plot_glass_brain(
            stc, forward, truth=truth.positions, unit=unit, axes=axes
        )
        row.suptitle(f"{name}, on simulated MEG")
    figure.savefig(STATIC / "comparison.png", dpi=90, bbox_inches="tight")


if __name__ == "__main__":
    mne.set_log_level("warning")
    draw_auditory()
    draw_comparison()
