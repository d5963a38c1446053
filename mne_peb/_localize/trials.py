"""Fit every trial alone, cluster those sources, and say which follows which."""

from collections import defaultdict
from dataclasses import dataclass

import mne
import numpy as np
import pandas as pd
from scipy import stats
from scipy.cluster.hierarchy import fclusterdata
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from .._base.checks import name_list
from .._base.logging import caught_warnings, in_one_line, progress, warn
from .._base.mne_private import original_sfreq
from .._base.parallel import parallel_map
from .._base.significance import ALPHA
from .._base.typing import Array, Json
from .._data.trial_noise import TrialNoise, with_own_baseline
from .._forward.atlas import Atlas
from .._inverse.changes.difference import fit_beside
from .._inverse.changes.measures import sources_of
from .._inverse.estimator import PEBInverse
from .._multidipole import FoundSource
from ..exceptions import IgnoredWarning, NoSourceWarning
from .findings import Finding
from .inputs import Inputs
from .table import SAME_SOURCE, joined, located_rows

_XYZ = ["x", "y", "z"]
# Clusters merge while their sources are this near on average, in metres.
_LINKAGE = 0.025
# A cluster has so many trials, and this share of those with a row. Artefacts make pairs.
_FEWEST_TRIALS = 3
_LEAST_SHARE = 0.1
_COLUMNS = (
    "source n_trials mni_x mni_y mni_z region spread time follows lag x y z".split()
)


@dataclass(frozen=True)
class _TrialFit:
    """Fits one trial beside the average's sources, in any process."""

    settings: Json
    known: list[FoundSource]
    atlas: Atlas
    source_error: float
    n_peaks: int | None

    def __call__(
        self, name: str, evoked: mne.Evoked
    ) -> tuple[pd.DataFrame | str, list[Warning]]:
        """Give its rows or why it has no fit, and its warnings."""
        inverse = PEBInverse(**self.settings)
        try:
            with caught_warnings() as caught, mne.use_log_level("warning"):
                if isinstance(inverse.noise_cov, TrialNoise):
                    inverse.noise_cov = with_own_baseline(inverse.noise_cov, evoked)
                finding = Finding(name, fit_beside(inverse, evoked, self.known), evoked)
                rows = located_rows(
                    finding, self.atlas, self.source_error, self.n_peaks
                )
        except ValueError as error:
            return in_one_line(error), []
        return rows, caught


def _fit_each(inputs: Inputs, average: PEBInverse) -> list[pd.DataFrame]:
    """Give each trial's rows. Warnings and failures are given once, with their trials."""
    epochs = inputs.data.inst
    assert isinstance(epochs, mne.BaseEpochs)
    names = {code: name for name, code in epochs.event_id.items()}
    fit = _TrialFit(
        dict(average.get_params(deep=False), predictive=False, n_jobs=None),
        sources_of(average),
        inputs.atlas,
        inputs.source_error,
        inputs.options.n_peaks or (1 if average.count_probabilities_ is None else None),
    )
    tasks = (
        (names[code], epochs[index].average())
        for index, code in enumerate(epochs.events[:, 2])
    )
    running = parallel_map(fit, tasks, inputs.options.n_jobs)
    tables = []
    # By their class: one text, and all their trials.
    texts: dict[type[Warning], str] = {}
    trials: dict[type[Warning], list[str]] = defaultdict(list)
    failed = {}
    for index, (rows, caught) in enumerate(
        progress(running, "Fitting each trial", len(epochs))
    ):
        number, sample = epochs.selection[index], epochs.events[index, 0]
        if isinstance(rows, str):
            failed[str(number)] = rows
            continue
        tables.append(
            rows.assign(trial=number, event_time=sample / original_sfreq(epochs))
        )
        for each in {type(each): each for each in caught}.values():
            texts.setdefault(type(each), str(each))
            trials[type(each)].append(str(number))
    for category, numbers in trials.items():
        if category is not NoSourceWarning:  # which the table shows
            warn(f"Trials {name_list(numbers, 20)}: {texts[category]}", category)
    if failed:
        reason = next(iter(failed.values()))
        warn(f"Trials without a fit: {name_list(failed, 20)}. {reason}", IgnoredWarning)
    return tables


def _cluster_numbers(points: Array, known: pd.DataFrame) -> Array:
    """Cluster some points. One near a source of the average takes that source's number."""
    labels = np.zeros(len(points), int)
    if len(points) > 1:
        labels = fclusterdata(points, _LINKAGE, "distance", method="average") - 1
    centres = np.array(
        [np.median(points[labels == k], axis=0) for k in range(labels.max() + 1)]
    )
    counts, numbers = np.bincount(labels), np.zeros(len(centres), int)
    is_near = cdist(centres, known[_XYZ].to_numpy(float)) < SAME_SOURCE
    for cluster, row in zip(
        *linear_sum_assignment(-counts[:, None] * is_near), strict=True
    ):
        numbers[cluster] = known["source"].iloc[row] * is_near[cluster, row]
    others = [k for k in np.argsort(-counts, kind="stable") if not numbers[k]]
    numbers[others] = len(known) + 1 + np.arange(len(others))
    return numbers[labels]


def with_trials(
    peaks: pd.DataFrame, inputs: Inputs, prior: str, average: PEBInverse
) -> pd.DataFrame:
    """Add the rows of every trial to those of the averages."""
    tables = [each for each in _fit_each(inputs, average) if len(each)]
    peaks = peaks.assign(trial=np.nan, event_time=np.nan)
    if tables:
        rows = joined(tables).assign(prior=prior)
        known = peaks[peaks["prior"] == prior].drop_duplicates("source")
        rows["source"] = _cluster_numbers(rows[_XYZ].to_numpy(float), known)
        peaks = joined([peaks, rows])
    return peaks.astype(dict(trial="Int64"))


def _leader(latencies: pd.DataFrame, source: int) -> tuple[float, float]:
    """Give the source that most surely peaks before one, by a sign test, and the lag."""
    best, found = ALPHA / max(len(latencies.columns) - 1, 1), (np.nan, np.nan)
    for other in latencies.columns.drop(source):
        lags = (latencies[source] - latencies[other]).dropna()
        if count := np.count_nonzero(lags):
            p = stats.binomtest(int(np.sum(lags > 0)), count).pvalue
            if p <= best and lags.median() > 0:
                best, found = p, (other, lags.median())
    return found


def cluster_table(rows: pd.DataFrame, atlas: Atlas) -> pd.DataFrame:
    """Describe the sources that several trials have, the commonest first."""
    rows = rows.drop_duplicates(["trial", "source"])
    fewest = max(_FEWEST_TRIALS, _LEAST_SHARE * rows["trial"].nunique())
    rows = rows[rows.groupby("source")["source"].transform("size") >= fewest]
    if rows.empty:
        return pd.DataFrame(columns=_COLUMNS)
    latencies = rows.pivot(index="trial", columns="source", values="time")
    records = []
    for source, own in rows.groupby("source"):
        centre = own[_XYZ].median()
        follows, lag = _leader(latencies, source)
        records.append(
            dict(
                centre,
                source=source,
                n_trials=len(own),
                spread=np.median(np.linalg.norm(own[_XYZ] - centre, axis=1)),
                time=own["time"].median(),
                follows=follows,
                lag=lag,
                named=own["region"].mode().get(0),
            )
        )
    table = atlas.locate(pd.DataFrame(records)).astype(dict(follows="Int64"))
    table = table.assign(region=table["named"])[_COLUMNS]
    return table.sort_values(
        "n_trials", ascending=False, kind="stable", ignore_index=True
    )


def describe_clusters(
    clusters: pd.DataFrame, rows: pd.DataFrame, of_average: pd.DataFrame, n_trials: int
) -> str:
    """Say how the trials' sources cluster, and which of the average's they lack."""
    sentences = [
        f"{rows['trial'].nunique()} of {n_trials} trials have a source when fitted alone."
    ]
    for row in clusters[:4].itertuples():
        where = f" near {row.region}" if isinstance(row.region, str) else ""
        text = f"Source {row.source}{where} is in {row.n_trials} of them"
        if not pd.isna(row.follows):
            text += f", and follows source {row.follows} by {row.lag * 1e3:.0f} ms"
        sentences.append(f"{text}.")
    if lost := sorted(set(of_average["source"]) - set(clusters["source"])):
        sentences.append(
            f"The average also has source {name_list(map(str, lost))}, which too few "
            "single trials show for a cluster."
        )
    return " ".join(sentences)
