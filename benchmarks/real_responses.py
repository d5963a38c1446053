"""``localize`` on the real responses of ``real.py``: accuracy, stability and cost.

All of these cases were seen in development. Times are in yardsticks, with one thread.
"""

import importlib
import json
import os
import subprocess
import sys
from dataclasses import replace

import mne
import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from mne_peb import apply_montage, datasets, localize, make_epochs

from ._responses import quietly
from .common import QUICK, data, mapped, show, stored, timed, yardstick
from .public_responses import power_maps

sys.path.append(str(data("../real.py").parent))
real = importlib.import_module("real")

MNI = ["mni_x", "mni_y", "mni_z"]
NAMES = list(real.cases())
INDICES = [0, len(NAMES) - 1] if QUICK else range(len(NAMES))
# A kernel of OpenBLAS that any x86-64 processor of the last ten years has.
OTHER_KERNEL = "Sandybridge"


def fit(case, **options):
    tmin, tmax = case.window
    return quietly(
        localize, case.inst, None, case.noise_cov, tmin=tmin, tmax=tmax, **options
    )


def rows_of(result):
    return result.peaks[[*MNI, "probability"]].to_numpy(float)


@stored
def one_case(index):
    case = real.cases()[NAMES[index]]()
    result, powers = quietly(
        power_maps,
        lambda prior: fit(case, prior=prior),
        case.span,
        len(case.generators),
    )
    mni = result.atlas.to_mni(result.forward["source_rr"])
    again = fit(disturbed(case), rng=1)
    return dict(
        kind=NAMES[index].split(":")[0],
        miss={
            k: real.miss(np.sqrt(p), mni, case.generators) for k, p in powers.items()
        },
        listed=real.listed(rows_of(result)[:, :3], case.generators),
        rows=rows_of(result),
        again=rows_of(again),
    )


@stored
def cost(index):
    """Give the yardsticks of a fit whose head and lead field are in memory."""
    case = real.cases()[NAMES[index]]()
    fit(case, prior="iid")
    return timed(lambda: fit(case))[0] / yardstick(3)


def disturbed(case):
    """Shuffle a case's channels, and change its data by 1e-7."""
    rng = np.random.default_rng(1)
    inst = case.inst.copy().reorder_channels(list(rng.permutation(case.inst.ch_names)))
    inst.data *= rng.normal(1, 1e-7, inst.data.shape)
    return replace(case, inst=inst)


@stored
def with_another_kernel(indices):
    code = (
        "import json; from benchmarks.real_responses import *; print(json.dumps("
        f"[rows_of(fit(real.cases()[NAMES[i]]())).tolist() for i in {indices}]))"
    )
    environment = dict(os.environ, OPENBLAS_CORETYPE=OTHER_KERNEL)
    return json.loads(
        subprocess.check_output([sys.executable, "-c", code], env=environment)
    )


def stability(tables, others):
    """Count the rows above 0.6, and those that stay within 5 mm and 0.1."""
    stays = []
    for rows, other in zip(tables, others, strict=True):
        rows, other = np.reshape(rows, (-1, 4)), np.reshape(other, (-1, 4))
        rows = rows[rows[:, 3] > 0.6]
        is_near = cdist(rows[:, :3], other[:, :3]) <= 5
        stays += list(
            np.any(is_near & (cdist(rows[:, 3:], other[:, 3:]) <= 0.1), axis=1)
        )
    return dict(rows=len(stays), stay=sum(stays))


@stored
def halves(name):
    """Fit the trials of a cue: all, the odd and even ones, and the earlier and later."""
    if name == "square":
        epochs = make_epochs(datasets.load_eeg().filter(1, 30), name)
    else:
        raw = real.fists(name).filter(1, 30)
        raw.annotations.rename(dict(left="cue", right="cue"))
        epochs = quietly(make_epochs, raw, "cue")
    whole, middle = quietly(localize, epochs, tmin=0), len(epochs) // 2
    parts = epochs[::2], epochs[1::2], epochs[:middle], epochs[middle:]
    tables = [quietly(localize, part, tmin=0).peaks for part in parts]
    sure, dropped = np.transpose(
        [real.unconfirmed(each, whole.peaks) for each in tables]
    )
    is_noise = any("Noise alone" in text for text in whole.warnings)
    return dict(
        recording=name,
        rows=len(whole.peaks),
        noise=is_noise,
        sure=sure,
        dropped=dropped,
    )


@stored
def alpha(subject):
    raw = mne.io.read_raw(data(f"eegbci/S00{subject}R02.edf"), preload=True)
    peaks = quietly(localize, apply_montage(raw, "standard_1005"), band=(8, 13)).peaks
    return dict(subject=subject, rows=len(peaks), **peaks.iloc[0][["region", *MNI]])


def main():
    runs = pd.DataFrame(mapped(one_case, INDICES))
    misses = pd.DataFrame(list(runs["miss"]))
    table = misses.groupby(runs["kind"], sort=False).mean().T
    gross = (misses > real.GROSS).groupby(runs["kind"]).mean().mean()
    show("Miss in mm", table.assign(mean=table.mean(axis=1), gross=gross).reset_index())
    listed = runs.groupby("kind", sort=False)["listed"].mean()
    show("Generators listed", [dict(listed, mean=listed.mean())])
    show("Those cases that lack any", runs[runs["listed"] < 1]["listed"].reset_index())
    show("Yardsticks", [pd.Series(mapped(cost, INDICES)).agg(["median", "max"])])
    some = list(INDICES)[::3]
    changes = {
        "seed, order and rounding": stability(runs["rows"], runs["again"]),
        "BLAS kernel": stability(runs["rows"][::3], with_another_kernel(some)),
    }
    show("Rows that stay", pd.DataFrame(changes).T.reset_index())
    show(
        "Halves of the trials",
        mapped(halves, ["square"] if QUICK else [1, 2, 79, "square"]),
    )
    show("The first row of alpha", mapped(alpha, [1] if QUICK else [1, 2, 3]))


if __name__ == "__main__":
    main()
