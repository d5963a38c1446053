"""Our methods beside MNE's methods, on lifelike responses and on real ones.

The methods were developed on seeds below 20. Times are in yardsticks, with one thread.
"""

import functools
import itertools
import warnings

import mne
import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist
from threadpoolctl import threadpool_limits

from mne_peb import KalmanEM, PEBInverse

from ._cases import (
    KNOWN,
    RIVALS_CACHE,
    case_and_forward,
    lifelike,
    real_response,
    score,
)
from ._rivals import rival_maps
from .common import seeds, show, stored, timed, yardstick

FIRST_SEED = 100
# The seeds of each of the four kinds. The real responses have none.
SETTINGS = {"meg": 20, "eeg": 20, "real noise": 5}
METHODS = ["auto", "ebb"]
MEG_METHODS = [*METHODS, "sbl", "msp", "KalmanEM"]
XYZ = ["x", "y", "z"]


def fit(method, evoked, forward, cov):
    """Give the seconds of a default fit, and the fit."""
    if method == "KalmanEM":
        estimator = KalmanEM(forward, cov)
    else:
        estimator = PEBInverse(forward, cov, prior=method, rng=0)
    with warnings.catch_warnings(action="ignore"):
        return timed(lambda: estimator.fit(evoked))


@functools.lru_cache(1)
def recent_yardstick(*moment):
    """Time the yardstick anew whenever the arguments change."""
    return yardstick(repeats=3)


def report_of(inverse, evoked, centres, forward):
    """Count the reported sources, and match them to the true ones."""
    table = inverse.peaks(evoked)
    found = mne.transforms.apply_trans(
        np.linalg.inv(forward["mri_head_t"]["trans"]), table[XYZ].to_numpy()
    )
    distances = cdist(centres, found)
    rows, columns = linear_sum_assignment(distances)
    radii = table["radius"].to_numpy()[columns]
    return dict(
        right_count=len(table) == len(centres),
        n_true=len(centres),
        covered=int(np.sum(distances[rows, columns] <= radii)),
        radii=radii * 1e3,
    )


@stored
def one_run(method, setting, seed, kind):
    case, forward = case_and_forward(setting, kind, seed)
    seconds, fitted = fit(method, case.evoked, forward, case.noise_cov)
    estimate = fitted.estimate if method == "auto" else fitted.apply
    error, spread = score(estimate(case.evoked), forward, case)
    cost = seconds / recent_yardstick(setting, seed // 2)
    row = dict(error=error, spread=spread, yardsticks=cost)
    if method == "auto":
        row.update(report_of(fitted, case.evoked, case.centres, forward))
    return row


def _rival_scores(setting, kind, seed):
    case, forward = case_and_forward(setting, kind, seed)
    maps = rival_maps(case.evoked, forward, case.noise_cov, len(case.centres), "all")
    points = lifelike.positions(forward)
    return {
        name: lifelike.score(each, points, case.centres) for name, each in maps.items()
    }


rival_scores = stored(_rival_scores, RIVALS_CACHE)


def cases(setting):
    if setting == "real":
        yield from ((0, name) for name in KNOWN)
        return
    for seed in seeds(SETTINGS[setting]):
        for kind in lifelike.KINDS:
            yield FIRST_SEED + seed, kind


def runs(method, setting):
    return pd.DataFrame([one_run(method, setting, *each) for each in cases(setting)])


def scores():
    """Give every method's error and spread in every case."""
    rows = []
    for setting in *SETTINGS, "real":
        for seed, kind in cases(setting):
            found = dict(rival_scores(setting, kind, seed))
            for method in METHODS if setting == "eeg" else MEG_METHODS:
                run = one_run(method, setting, seed, kind)
                found[method] = run["error"], run["spread"]
            rows += [(setting, name, *values) for name, values in found.items()]
    return pd.DataFrame(rows, columns=["setting", "method", "error", "spread"])


def accuracy():
    table = scores()
    for statistic in "mean", "median":
        summary = table.pivot_table(["error", "spread"], "method", "setting", statistic)
        summary.columns = [f"{setting} {name}" for name, setting in summary]
        show(f"The {statistic} in mm", summary.reset_index())
    costs = {m: runs(m, "meg")["yardsticks"].median() for m in MEG_METHODS}
    show("Yardsticks in MEG", [costs])


def calibration():
    rows = []
    for setting in SETTINGS:
        table = runs("auto", setting)
        radii = np.concatenate(table["radii"])
        rows.append(
            {
                "setting": setting,
                "right count": table["right_count"].mean(),
                "covered, of all": table["covered"].sum() / table["n_true"].sum(),
                "covered, of those found": table["covered"].sum() / len(radii),
                "median radius": np.median(radii),
            }
        )
    show("The table of peaks", rows)


@stored
def rows_reported(setting, seed, strength):
    """Count the rows for one dipole at some times its usual strength."""
    case, forward = case_and_forward(setting, "one", seed)
    rng = np.random.default_rng([seed, lifelike.KINDS.index("one")])
    field = lifelike.make_signal("one", rng, setting, seed % 2, case.evoked.times)[0]
    evoked = case.evoked.copy()
    evoked.data += (strength - 1) * field
    return len(fit("auto", evoked, forward, case.noise_cov)[1].peaks(evoked))


def extremes():
    rows = []
    for setting in "meg", "eeg":
        row = dict(setting=setting)
        for name, strength in ("none in noise", 0), ("one at ten times", 10):
            counts = [
                rows_reported(setting, FIRST_SEED + s, strength) for s in seeds(20)
            ]
            row[name] = np.mean(np.array(counts) == bool(strength))
        rows.append(row)
    show("Shares of runs", rows)


@stored
def widespread_run(setting, seed):
    """Spread 1 to 16 times the power of three sources over 200, each with its own burst."""
    case, forward = case_and_forward(setting, "none", seed)
    gain, points, _ = lifelike._true_forward(setting, seed % 2)
    rng = np.random.default_rng([seed, 200])
    active = rng.choice(len(points), 200, replace=False)
    lags = case.evoked.times - rng.uniform(0.05, 0.25, (200, 1))
    waves = np.exp(-0.5 * (lags / 0.03) ** 2) * np.cos(2 * np.pi * 8 * lags)
    waves *= rng.normal(0, 20e-9 * np.sqrt(3 / 200) * 2 ** (seed % 3), (200, 1))
    evoked = case.evoked.copy()
    evoked.data += gain[:, active] @ waves
    # Both maps are blurred by 12 mm, and compared at a quarter of the sources.
    places = lifelike.positions(forward)
    truth, blur = (
        np.exp(-0.5 * (cdist(places[::4], each) / 0.012) ** 2)
        for each in (points[active], places)
    )
    truth = truth @ np.sum(waves**2, axis=1)
    row = {}
    for prior in "auto", "iid", "ebb":
        fitted = fit(prior, evoked, forward, case.noise_cov)[1]
        power = lifelike.power_map(fitted.estimate(evoked), forward)
        row[f"{prior} r"] = np.corrcoef(blur @ power, truth)[0, 1]
        row[f"{prior} spread"] = lifelike.score(power, places, points[active])[1]
        if prior == "auto":
            row["widespread share"] = fitted.widespread_share_
    return row


@stored
def preference_for_iid(n_modes, seed):
    """Draw sources from iid on the mesh, as strong as lifelike noise, and score both."""
    case, forward = case_and_forward("meg", "none", seed)
    gain = mne.convert_forward_solution(forward, force_fixed=True)["sol"]["data"]
    rng = np.random.default_rng([seed, 1])
    field = gain @ rng.standard_normal((gain.shape[1], len(case.evoked.times)))
    evoked = case.evoked.copy()
    evoked.data += field / np.sqrt(np.mean(field.var(axis=1) / evoked.data.var(axis=1)))
    settings = dict(n_temporal_modes=n_modes, predictive=True)
    iid, ebb = (
        PEBInverse(forward, case.noise_cov, prior=prior, **settings).fit(evoked)
        for prior in ("iid", "ebb")
    )
    lead = iid.predictive_evidence_ - ebb.predictive_evidence_
    estimates = [fitted.apply(evoked).data.ravel() for fitted in (iid, ebb)]
    return {
        "wins by free energy": iid.free_energy_ > ebb.free_energy_,
        "wins by predictive evidence": lead > 0,
        "lead in nats": lead,
        "r of the estimates": np.corrcoef(estimates)[0, 1],
    }


def fairness():
    rows = []
    for setting in "meg", "eeg":
        table = pd.DataFrame(
            [widespread_run(setting, FIRST_SEED + s) for s in seeds(20)]
        )
        rows.append(dict(setting=setting, **table.mean()))
    show("200 active sources", rows)
    rows = []
    for n_modes in 16, None:
        table = pd.DataFrame(
            [preference_for_iid(n_modes, FIRST_SEED + s) for s in seeds(20)]
        )
        rows.append(dict(temporal_modes=n_modes or "all", **table.mean()))
    show("iid against ebb, on data drawn from iid", rows)


def real_responses():
    forward = lifelike.forward("meg")
    windows = {"0 to 250 ms": (0, 0.25), "the whole epoch": (None, None)}
    for name, span in itertools.product(KNOWN, windows):
        case = real_response(name, windows[span])
        inverse = fit("auto", case.evoked, forward, case.noise_cov)[1]
        table = inverse.peaks(case.evoked)
        known = mne.transforms.apply_trans(forward["mri_head_t"], case.centres)
        table["mm from known"] = cdist(table[XYZ], known).min(axis=1) * 1e3
        show(f"{name}, {span}", table)


def main():
    with threadpool_limits(1):
        accuracy()
        calibration()
        extremes()
        fairness()
        real_responses()


if __name__ == "__main__":
    main()
