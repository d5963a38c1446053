"""``localize`` on the whole experiments of ``trials.py``, beside MNE's methods.

The model was developed on seeds 0 to 7. Times are in yardsticks, with one thread.
"""

import numpy as np
import pandas as pd

from ._cases import RIVALS_CACHE
from ._plot import draw_calibration
from ._responses import WIDE, distance, run, trials
from ._rivals import rival_maps
from .common import QUICK, ROOT, mapped, seeds, show, stored, yardstick

FIRST_SEED = 100
N_SEEDS = 20
# gamma_map takes four times as long as our fits, so MNE's methods get only this many.
N_RIVAL_SEEDS = 3
GIVEN = "trials", "average"
BINS = 0.05, 0.25, 0.5, 0.75, 0.9, 1.0


def _case(name, sensors):
    kind, seed = name.split("-")
    return trials.make_case(kind, int(seed), sensors), trials.forward(sensors)


@stored
def ours(name, sensors):
    case, forward = _case(name, sensors)
    runs = [dict(run(case, forward, given), given=given) for given in GIVEN]
    unit = yardstick(1)
    return [
        dict(each, kind=name.split("-")[0], cost=each["seconds"] / unit)
        for each in runs
    ]


def _rival_distances(name, sensors):
    case, forward = _case(name, sensors)
    evoked, count = case.evoked.copy().crop(0), len(case.sources)
    maps = rival_maps(evoked, forward, case.noise_cov, count, "gamma_map")
    return {method: distance(power, forward, case) for method, power in maps.items()}


rivals = stored(_rival_distances, RIVALS_CACHE)


def names(kinds, count=N_SEEDS):
    return [f"{kind}-{FIRST_SEED + seed}" for seed in seeds(count) for kind in kinds]


def rows_of(runs):
    return pd.DataFrame([row for rows in runs["rows"] for row in rows])


def summary(runs):
    """Give the figures of one kind of sensor and of input."""
    noise, runs = runs[runs["kind"] == "none"], runs[runs["kind"] != "none"]
    rows = rows_of(runs).query("probability > 0.5")
    wide, small = rows[rows["true_area"] > WIDE], rows[rows["true_area"] <= WIDE]
    return {
        "found": rows["true"].sum() / runs["sources"].sum(),
        "false rows": 1 - rows["true"].mean(),
        "true, above 0.9": rows.query("probability > 0.9")["true"].mean(),
        "radius reaches its cortex": (rows["to_cortex"] <= rows["radius"]).mean(),
        "and its centre": (rows["to_centre"] <= rows["radius"]).mean(),
        "median radius": rows["radius"].median() * 1e3,
        "noise without a row": np.mean(
            [all(row["probability"] <= 0.5 for row in own) for own in noise["rows"]]
        ),
        "wide within a factor of 2": (
            abs(np.log2(wide["area"] / wide["true_area"])) <= 1
        ).mean(),
        "small not called wide": (small["area"] <= WIDE).mean(),
        "yardsticks": runs["cost"].median(),
        "for a cascade": runs.query("kind == 'cascade'")["cost"].median(),
    }


def calibration(runs):
    """Give the share of true rows in each bin of their probability."""
    rows = rows_of(runs)
    bins = rows.groupby(pd.cut(rows["probability"], BINS), observed=True)
    return bins.agg(
        stated=("probability", "mean"), true=("true", "mean"), rows=("true", "size")
    )


def main():
    distances, summaries, everything = {}, {}, []
    for sensors in "meg", "eeg":
        _case("none-0", sensors)  # writes the forwards, before the workers need them
        found = mapped(ours, names([*trials.KINDS, "none"]), sensors)
        runs = pd.DataFrame([each for pair in found for each in pair])
        everything.append(runs)
        for given, own in runs.groupby("given", sort=False):
            distances[sensors, given] = own.groupby("kind")["distance"].mean().dropna()
            summaries[f"{sensors}, {given}"] = summary(own)
        cases = names(trials.KINDS, N_RIVAL_SEEDS)
        theirs = pd.DataFrame(mapped(rival_distances, cases, sensors))
        kinds = [name.split("-")[0] for name in cases]
        for method, values in theirs.groupby(kinds).mean().items():
            distances[sensors, method] = values
        alike = pd.Series([ours(name, sensors)[0]["distance"] for name in cases])
        distances[sensors, "trials, their seeds"] = alike.groupby(kinds).mean()
    table = pd.DataFrame(distances).T[list(trials.KINDS)]
    show("Distance in mm", table.assign(mean=table.mean(axis=1)).reset_index())
    show("The table of peaks", pd.DataFrame(summaries).reset_index())
    curves = {
        given: calibration(own) for given, own in pd.concat(everything).groupby("given")
    }
    show("Calibration", pd.concat(curves).reset_index())
    if not QUICK:
        draw_calibration(curves, ROOT / "doc" / "_static" / "calibration.png")


def rival_distances(name, sensors):
    """Give them under a name that the workers can import."""
    return rivals(name, sensors)


if __name__ == "__main__":
    main()
