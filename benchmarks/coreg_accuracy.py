"""CoregSearch with default settings: its error, and the honesty of its radius.

Each run is stored, so the benchmark resumes. Errors are the mean displacement of the
sources, in mm. The method was developed on seeds below 200.
"""

import itertools
import warnings
from dataclasses import replace

import mne
import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from mne_peb import CoregSearch
from mne_peb._coreg.pose import move, pose_matrix

from . import _coreg_cases as cases
from .common import QUICK, sample_evokeds, sample_forward, seeds, show, stored, timed

FIRST_SEED = 200
TYPICAL, FAR = (0.010, 7), (0.020, 15)
PRIOR_STD = np.repeat([0.010, 7], 3)

# Each row's number of seeds, and its case for a seed.
ROWS = {
    "rest, individual oct6": (10, lambda s: cases.rest("oct6", 2000, s)),
    "rest, sample": (10, lambda s: cases.rest("sample", 2000, s)),
    "phantom": (10, cases.phantom),
    "real baseline": (3, lambda s: cases.real("baseline")),
    "real baseline, no empty room": (
        1,
        lambda s: replace(cases.real("baseline"), noise_cov=None),
    ),
    "rest, individual ico4": (5, lambda s: cases.rest("ico4", 2000, s)),
    "rest, uneven": (5, lambda s: cases.rest("oct6", 2000, s, uneven=True)),
    "rest, no empty room": (
        5,
        lambda s: replace(cases.rest("oct6", 2000, s), noise_cov=None),
    ),
    "task, epochs": (5, lambda s: cases.task(s, False)),
    "task, average": (5, lambda s: cases.task(s, True)),
    "rest, OPMs": (5, lambda s: cases.rest("opm", 2000, s)),
    **{
        f"rest, {n} sources": (5, lambda s, n=n: cases.rest("sample", n, s))
        for n in (200, 20, 5, 3)
    },
    "López": (10, lambda s: cases.lopez(5, 0, s)),
    "López, wide starts": (3, lambda s: cases.lopez(5, 0, s)),
    **{
        f"López, {n} sources": (3, lambda s, n=n: cases.lopez(n, 0, s))
        for n in (1, 3, 20)
    },
    **{
        f"López, {db} dB": (3, lambda s, db=db: cases.lopez(5, db, s))
        for db in (-20, 20)
    },
    **{
        f"real, {name}": (1, lambda s, name=name: cases.real(name))
        for name in ("four responses", "auditory", *sample_evokeds())
    },
    **{n: (1, lambda s, n=n: cases.senseless(n, s)) for n in ("noise", "shuffled")},
}


def wrong_trans(trans, seed, reach=TYPICAL):
    pose = np.random.default_rng([1, seed]).uniform(-1, 1, 6) * np.repeat(reach, 3)
    return mne.Transform("head", "mri", trans["trans"] @ pose_matrix(pose))


def apart(first, second, src):
    """Give the mean distance in mm between where two head-to-MRI matrices put sources."""
    points = np.concatenate([space["rr"][space["vertno"]] for space in src])
    difference = np.linalg.inv(first) - np.linalg.inv(second)
    return np.linalg.norm(move(difference, points), axis=1).mean() * 1e3


def search(row, seed):
    with warnings.catch_warnings(action="ignore"):
        case = ROWS[row][1](seed)
        start = wrong_trans(case.trans, seed, FAR if "wide" in row else TYPICAL)
        bem = case.bem
        if bem["is_sphere"]:  # which is in head coordinates, and so is misplaced too
            centre = move(np.linalg.inv(start["trans"]), bem["r0"])
            bem = mne.make_sphere_model(centre, None)
        found = CoregSearch(
            start, case.src, bem, case.noise_cov, orientation=case.orientation, rng=seed
        )
        seconds, _ = timed(lambda: found.fit(case.inst, info=case.info))
    return {
        "start": apart(start["trans"], case.trans["trans"], case.src),
        "error": apart(found.trans_["trans"], case.trans["trans"], case.src),
        "moved": found.displacement_ * 1e3,
        "radius": found.credible_radius() * 1e3,
        "gain": found.free_energy_gain_ - np.sum((found.pose_ / PRIOR_STD) ** 2) / 2,
        "reliable": found.reliable_,
        "problems": found.problems_,
        "seconds": seconds,
        "trans": found.trans_["trans"],
    }


def main(n_jobs=2):
    rows = list(ROWS)[:3] if QUICK else list(ROWS)
    # These are written once, before the workers start.
    sample_forward(), sample_forward("offmesh", 5120)
    plan = [(row, FIRST_SEED + seed) for row in rows for seed in seeds(ROWS[row][0])]
    runs = pd.DataFrame(
        Parallel(n_jobs)(delayed(stored_search)(*each) for each in plan)
    )
    runs["row"] = [row for row, _ in plan]
    runs["covered"] = runs["error"] <= runs["radius"]
    runs["cost"] = runs["seconds"] / runs["seconds"].median()
    summary = runs.groupby("row", sort=False).agg(
        runs=("error", "size"),
        start=("start", "median"),
        error=("error", "median"),
        worst=("error", "max"),
        moved=("moved", "median"),
        radius=("radius", "median"),
        reliable=("reliable", "sum"),
        covered=("covered", "sum"),
        least_gain=("gain", "min"),
        most_cost=("cost", "max"),
    )
    show("Medians in mm, counts, and times the median cost", summary.reset_index())
    shares = {
        "runs": len(runs),
        "covered": runs["covered"].mean(),
        "reliable": runs["reliable"].sum(),
        "covered, of those": runs[runs["reliable"]]["covered"].mean(),
    }
    show("All runs", [shares])
    src = cases.sample_model()[1]
    pairs = itertools.combinations(runs[runs["row"] == "real baseline"]["trans"], 2)
    show(
        "Real baseline: mm between answers", [{"apart": apart(*p, src)} for p in pairs]
    )


def stored_search(row, seed):
    return stored(search)(row, seed)


if __name__ == "__main__":
    main()
