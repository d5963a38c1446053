"""CoregSearch with default settings: its error, and the honesty of its radius.

Each run takes about a minute and is stored, so the benchmark resumes. Errors are the
mean displacement of the sources, in mm.
"""

import itertools
import warnings

import mne
import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from mne_peb import CoregSearch
from mne_peb.coreg.pose import move, pose_matrix
from mne_peb.simulation import simulate_patches, simulate_rest

from .common import (
    QUICK,
    data,
    sample_evokeds,
    sample_forward,
    sample_model,
    seeds,
    show,
    stored,
)

TYPICAL, FAR = (0.010, 7), (0.020, 15)


def sensors():
    evoked = sample_evokeds()["Left visual"].copy().resample(200)
    return evoked.info


def wrong_trans(seed, reach=TYPICAL):
    pose = np.random.default_rng([1, seed]).uniform(-1, 1, 6) * np.repeat(reach, 3)
    return mne.Transform("head", "mri", sample_model()[0]["trans"] @ pose_matrix(pose))


def apart(first, second):
    """Give the mean distance in mm between where two head-to-MRI matrices put sources."""
    points = np.concatenate(
        [space["rr"][space["vertno"]] for space in sample_model()[1]]
    )
    difference = np.linalg.inv(first) - np.linalg.inv(second)
    return np.linalg.norm(move(difference, points), axis=1).mean() * 1e3


def search(inst, cov, seed, reach=TYPICAL, info=None):
    truth, src, bem = sample_model()
    start = wrong_trans(seed, reach)
    with warnings.catch_warnings(action="ignore"):
        found = CoregSearch(start, src, bem, cov, rng=seed).fit(inst, info=info)
    return {
        "start": apart(start["trans"], truth["trans"]),
        "error": apart(found.trans_["trans"], truth["trans"]),
        "radius": found.credible_radius() * 1e3,
        "reliable": found.reliable_,
        "problems": found.problems_,
        "trans": found.trans_["trans"],
    }


@stored
def on_mesh(n_sources, snr_db, far, seed):
    truth = simulate_patches(
        sensors(), sample_forward(), n_sources, fwhm=0, snr_db=snr_db, rng=seed
    )
    return search(truth.data, truth.noise_cov, seed, FAR if far else TYPICAL)


@stored
def off_mesh(n_sources, seed):
    truth = simulate_rest(sensors(), sample_forward("offmesh"), n_sources, rng=seed)
    return search(truth.data, truth.noise_cov, seed)


@stored
def real(case, seed):
    baseline = mne.read_cov(data("sample/baseline-cov.fif"))
    empty_room = mne.read_cov(data("sample/empty_room-cov.fif"))
    evokeds = sample_evokeds()
    if case == "baseline":
        return search(baseline, empty_room, seed, info=evokeds["Left visual"].info)
    if case in evokeds or case == "four responses":
        return search(evokeds.get(case, list(evokeds.values())), baseline, seed)
    truth = simulate_rest(
        sensors(), sample_forward("offmesh"), snr_db=-200 * (case == "noise"), rng=seed
    )
    if case == "shuffled":
        for kind in "mag", "grad":
            picks = mne.pick_types(truth.data.info, meg=kind)
            truth.data[picks] = truth.data.get_data(
                np.random.default_rng(seed).permutation(picks)
            )
    return search(truth.data, truth.noise_cov, seed)


def plan():
    """Give the runs behind each row."""
    rows = {
        f"rest, {n} sources": [(off_mesh, n, s) for s in seeds(count)]
        for n, count in ((2000, 10), (200, 7), (20, 7), (5, 7))
    }
    rows["López"] = [(on_mesh, 5, 0, False, s) for s in seeds(10)]
    rows["baseline"] = [(real, "baseline", s) for s in seeds(3)]
    if QUICK:
        return {name: rows[name] for name in ("rest, 2000 sources", "López")}
    for case in ["four responses", "noise", "shuffled", *sample_evokeds()]:
        rows[case] = [(real, case, 0)]
    variants = {
        "20 mm, 15°": (5, 0, True),
        "-20 dB": (5, -20, False),
        "20 dB": (5, 20, False),
    }
    variants.update({f"{n} sources": (n, 0, False) for n in (1, 3, 20)})
    for name, variant in variants.items():
        rows[f"López, {name}"] = [(on_mesh, *variant, s) for s in seeds(3)]
    return rows


def main(n_jobs=2):
    rows = plan()
    (
        sample_forward(),
        sample_forward("offmesh"),
    )  # written once, before the workers start
    jobs = [
        delayed(run)(*arguments) for runs in rows.values() for run, *arguments in runs
    ]
    names = [name for name, runs in rows.items() for _ in runs]
    runs = pd.DataFrame(Parallel(n_jobs)(jobs)).assign(row=names)
    runs["covered"] = runs["reliable"] & (runs["error"] <= runs["radius"])
    summary = runs.groupby("row", sort=False).agg(
        runs=("error", "size"),
        start=("start", "median"),
        error=("error", "median"),
        worst=("error", "max"),
        radius=("radius", "median"),
        reliable=("reliable", "sum"),
        covered=("covered", "sum"),
    )
    show("Medians in mm, and counts", summary.reset_index())
    rest = runs[runs["row"].str.startswith("rest")]
    show("Off the mesh", [{"runs": len(rest), **rest[["reliable", "covered"]].sum()}])
    answers = runs[runs["row"] == "baseline"]["trans"]
    pairs = itertools.combinations(answers, 2)
    show(
        "Real baseline: mm between answers", [{"apart": apart(*pair)} for pair in pairs]
    )


if __name__ == "__main__":
    main()
