"""The whole experiments of the ``trials.py`` beside the data folder, and their scores."""

import importlib.util
import sys
import warnings

import mne
import numpy as np
from scipy.spatial.distance import cdist

from mne_peb import localize

from ._cases import lifelike
from .common import data, timed

_spec = importlib.util.spec_from_file_location("trials", data("../trials.py"))
trials = sys.modules["trials"] = importlib.util.module_from_spec(_spec)
_spec.loader.exec_module(trials)

# A source of more than this area, in m², is wide.
WIDE = 5e-4


def quietly(function, *arguments, **options):
    with warnings.catch_warnings(action="ignore"):
        return function(*arguments, **options)


def distance(power, forward, case):
    return trials.distance(power, lifelike.positions(forward), case.sources)


def judged(table, forward, case):
    """Give a list for each row: its probability, and what the truth says of it."""
    to_mri = np.linalg.inv(forward["mri_head_t"]["trans"])
    places = mne.transforms.apply_trans(to_mri, table[["x", "y", "z"]].to_numpy())
    # The likely rows have the first claim on a source.
    is_likely = (table["probability"] > 0.5).to_numpy()
    matched = np.full(len(table), -1)
    matched[is_likely] = trials.judge(places[is_likely], case.sources)
    left = [index for index in range(len(case.sources)) if index not in matched]
    later = trials.judge(places[~is_likely], [case.sources[index] for index in left])
    matched[~is_likely] = [left[index] if index >= 0 else -1 for index in later]
    rows = []
    for place, row, index in zip(places, table.itertuples(), matched, strict=True):
        sources = case.sources if index < 0 else [case.sources[index]]
        rows.append(
            dict(
                probability=row.probability,
                radius=row.radius,
                area=row.area,
                true=bool(index >= 0),
                true_area=case.sources[index].area if index >= 0 else np.nan,
                to_cortex=min(
                    (cdist([place], s.points).min() for s in sources), default=1
                ),
                to_centre=min(
                    (cdist([place], [s.points.mean(0)]).min() for s in sources),
                    default=1,
                ),
            )
        )
    return rows


def run(case, forward, given):
    """Localize a case from its "trials" or its "average", and score the result."""
    inputs = (
        (case.epochs, forward)
        if given == "trials"
        else (case.evoked, forward, case.noise_cov)
    )
    seconds, result = timed(lambda: quietly(localize, *inputs, tmin=0))
    ((name, stc),) = result.estimates.items()
    inverse = result.estimators[name]
    every = inverse.peaks(case.evoked, n_peaks=100, min_probability=0.05)
    power = lifelike.power_map(stc.copy().crop(0), forward)
    return dict(
        distance=distance(power, forward, case) if case.sources else np.nan,
        sources=len(case.sources),
        rows=judged(every, forward, case),
        seconds=seconds,
        widespread=inverse.widespread_share_,
    )
