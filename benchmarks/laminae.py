"""White against pial, from three patches off the mesh."""

import functools
import warnings

import mne
import numpy as np
import pandas as pd

from mne_peb import PEBInverse
from mne_peb.simulation import simulate_patches
from mne_peb.simulation._lifelike import perturbed

from .anatomy import full_resolution, head
from .common import QUICK, data, mapped, show, stored

SURFACES = "white", "pial"
FIRST_SEED = 2000
# The prior, the mesh, and the error of the coregistration in mm.
CASES = [
    ("focal", "ico5", 0),
    ("focal", "ico5", 2),
    ("focal", "oct6", 0),
    ("sbl", "ico5", 0),
]


@functools.cache
def forward(surface, spacing):
    """Give a forward that keeps the sources near the skull, as the pial surface needs."""
    src = mne.setup_source_space(
        "individual", spacing, surface, data("."), add_dist=False
    )
    return mne.make_forward_solution(head().info, head().trans, src, head().bem)


@functools.cache
def true_forward(surface, error, direction):
    if not error:
        return full_resolution(surface)[1]
    moved = perturbed(head(), error / 1e3, np.random.default_rng(direction))
    own = type(moved)(**{**vars(moved), "src": full_resolution(surface)[0]})
    return own.make_forward(own.off_mesh(4000))


@stored
def evidence_for_the_truth(seed, prior, spacing, error):
    true = SURFACES[seed % 2]
    source = true_forward(true, error, seed // 2 % 5 if error else 0)
    evoked = simulate_patches(head().info, source, 3, fwhm=0.005, rng=seed).data
    with warnings.catch_warnings(action="ignore"):
        energies = {
            surface: PEBInverse(forward(surface, spacing), prior=prior, rng=0)
            .fit(evoked)
            .free_energy_
            for surface in SURFACES
        }
    return 2 * energies[true] - sum(energies.values())


def main():
    rows = []
    for case in CASES:
        seeds = range(FIRST_SEED, FIRST_SEED + (2 if QUICK else 50))
        gains = pd.Series(mapped(evidence_for_the_truth, seeds, *case))
        clear = gains[gains.abs() > 3]
        row = dict(zip(["prior", "mesh", "coregistration"], case, strict=True))
        row.update(
            right=(gains > 0).mean(),
            clear=len(clear),
            right_if_clear=(clear > 0).mean(),
        )
        rows.append(row)
        show("White against pial: the share told right", rows)


if __name__ == "__main__":
    main()
