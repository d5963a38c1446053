"""What the default method costs: beside its matrix products, and with ten times the work.

Each size runs in a process of its own, with one thread and its head in memory.
"""

import contextlib
import importlib
import time
from dataclasses import replace
from functools import partial
from unittest import mock

import mne
import numpy as np
from threadpoolctl import threadpool_limits

from mne_peb import localize
from mne_peb._base.arrays import times
from mne_peb._forward.template import template_cortex
from mne_peb._multidipole.search import Search
from mne_peb.simulation import simulate_trials

from . import accuracy
from ._responses import quietly
from .common import data, in_new_process, show, timed, yardstick

SMALL = 1e-4  # m²
# Each kind of work, and two sizes of it.
SIZES = {
    "conditions": (2, 20),
    "averaged trials": (40, 400),
    "single trials": (4, 40),
    "active sources": (2, 20),
    "sources on the mesh": ("ico3", "ico5"),
}


def conditions(count):
    """Take some subjects' real averages for one person's conditions."""
    paths = [data(f"derived/n170/sub-{n + 1:02d}-ave.fif") for n in range(count)]
    evokeds = [mne.read_evokeds(path, "Faces", baseline=(None, 0)) for path in paths]
    for number, evoked in enumerate(evokeds):
        evoked.comment = str(number)
    return partial(localize, evokeds, tmin=0, tmax=0.3)


def job(kind, size):
    """Give a call of ``localize``. All but the conditions are simulated EEG."""
    if kind == "conditions":
        return conditions(size)
    head, forward, _ = accuracy.model("eeg")
    n_trials = size if kind.endswith("trials") else 320
    areas = [SMALL] * (size if kind == "active sources" else 2)
    epochs = simulate_trials(head, areas, n_trials=max(n_trials, 40), rng=100).data
    if kind == "sources on the mesh":
        head = replace(head, src=template_cortex(size))
        forward = head.make_forward()
    each_trial = kind == "single trials"
    return partial(localize, epochs[:n_trials], forward, tmin=0, each_trial=each_trial)


def cost(kind, size, n_jobs=None):
    call = job(kind, size)
    with threadpool_limits(1):
        quietly(call, prior="iid", each_trial=False)
        seconds, result = timed(lambda: quietly(call, n_jobs=n_jobs))
    return seconds, result.forward["nsource"]


def in_products(sensors):
    """Time a fit, its search, and the large matrix products within that search."""
    head, forward, _ = accuracy.model(sensors)
    epochs = simulate_trials(head, [SMALL] * 3, rng=100).data
    spent = dict(search=0.0, products=0.0)

    def counted(name, function):
        def wrapper(*arguments):
            start = time.perf_counter()
            result = function(*arguments)
            spent[name] += time.perf_counter() - start
            return result

        return wrapper

    with threadpool_limits(1), contextlib.ExitStack() as stack:
        quietly(localize, epochs, forward, tmin=0)
        stack.enter_context(
            mock.patch.object(Search, "run", counted("search", Search.run))
        )
        for name in "scans", "search", "windows":
            module = importlib.import_module(f"mne_peb._multidipole.{name}")
            stack.enter_context(
                mock.patch.object(module, "times", counted("products", times))
            )
        whole = timed(lambda: quietly(localize, epochs, forward, tmin=0))[0]
    return dict(sensors=sensors, whole=whole, **spent)


def main():
    show("Seconds of a fit", [in_products(sensors) for sensors in ("meg", "eeg")])
    rows = []
    for kind, sizes in SIZES.items():
        runs = [in_new_process(cost, kind, size) for size in sizes]
        (small, large), counts = np.transpose([run[0] for run in runs])
        work = counts if kind == "sources on the mesh" else sizes
        rows.append(
            {
                "kind": kind,
                "work": f"{work[0]:.0f} to {work[1]:.0f}",
                "seconds": small,
                "to": large,
                "factor": large / small,
                "GB": runs[1][1],
            }
        )
    show("Growth", rows)
    seconds = cost("single trials", SIZES["single trials"][1], 2)[0]
    with threadpool_limits(1):
        show(
            "Those single trials in two processes",
            [dict(seconds=seconds, yardstick=yardstick())],
        )


if __name__ == "__main__":
    main()
