"""How much halving or doubling each constant of the "auto" prior changes its results.

Every setting meets the same four experiments of ``trials.py``, one as an average. The
first rows have the defaults and other seeds, and so show what chance alone changes.
"""

import functools
import importlib
from contextlib import nullcontext
from unittest import mock

import numpy as np
import pandas as pd

from ._responses import run, trials
from .common import QUICK, mapped, show, stored

CASES = [
    ("close", 100, "meg", "trials"),
    ("wide", 100, "eeg", "trials"),
    ("mixed", 101, "eeg", "trials"),
    ("mixed", 102, "eeg", "average"),
]
# The constants of the model. The others limit its cost, or say how a result is shown.
CONSTANTS = {
    "noise_axes": "N_BANDS COSINES_PER_BAND _SQUARES_PER_VARIANCE",
    "background": "FLOOR PSEUDO_SAMPLES",
    "chain": "EXPECTED_SOURCES MOST_COST",
    "patches": "EDGE",
    "places": "POINT_SHARE AREA_DECAY MOMENT_AREA OFF_MESH",
    "posterior": "_SAME_IN_CHAINS _SAME_PLACE",
    "rows": "_NEAR",
    "update": "ERRORS LOOSE MOMENT_SPREAD",
    "windows": "WIDTHS SMOOTHNESS LASTING_SHARE",
}
# Of these ratios, the part above one is halved or doubled.
RATIOS = {"noise_axes": "GROUP_RATIO", "background": "LEARNED_EXCESS"}
FACTORS = 0.5, 2.0
make_case = functools.cache(trials.make_case)


def changed(constant, factor):
    """Give a context in which one constant is scaled."""
    module, name = constant.split(".")
    target = importlib.import_module(f"mne_peb._evidence.responses.{module}")
    value = getattr(target, name)
    if name in RATIOS.get(module, "").split():
        return mock.patch.object(target, name, 1 + (value - 1) * factor)
    scaled = value * factor
    return mock.patch.object(
        target, name, int(scaled) if type(value) is int else scaled
    )


@stored
def one_setting(setting):
    name, number = setting.split("=")
    is_default = name == "seed"
    with nullcontext() if is_default else changed(name, float(number)):
        runs = [
            run(
                make_case(kind, seed, sensors),
                trials.forward(sensors),
                given,
                rng=int(number) if is_default else 0,
            )
            for kind, seed, sensors, given in CASES
        ]
    rows = pd.DataFrame(sum((each["rows"] for each in runs), []))
    rows = rows[rows["probability"] > 0.5]
    return {
        "setting": setting,
        "distance": np.mean([each["distance"] for each in runs]),
        "lost": sum(each["sources"] for each in runs) - rows["true"].sum(),
        "false": np.sum(~rows["true"]),
        "radius": rows["radius"].median() * 1e3,
    }


def main():
    settings = [f"seed={seed}" for seed in range(3)] + [
        f"{module}.{name}={factor}"
        for table in (CONSTANTS, RATIOS)
        for module, names in table.items()
        for name in names.split()
        for factor in FACTORS
    ]
    for _, seed, sensors, _ in CASES:
        make_case("none", seed, sensors)  # writes the forwards
    show("Four experiments", mapped(one_setting, settings[2:4] if QUICK else settings))


if __name__ == "__main__":
    main()
