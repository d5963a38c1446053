"""Test each term of a design: over the cortex, over regions, and between the sides."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from .._base.checks import name_list
from .._base.logging import warn
from .._base.significance import ALPHA, too_few
from .._base.typing import Array
from .._forward.group_mesh import group_mesh
from ..exceptions import StatisticsWarning
from .clusters import ClusterTest, cluster_table
from .cohort import Cohort
from .effects import Rearrangements
from .extents import THRESHOLD, corrected_clusters
from .formulas import Term
from .permutation import VARIANCE_FLOOR, PermutationTest
from .regions import between_sides, over_regions

# Without a step, a window up to this long is tested as one, and a longer one in such steps.
_LONGEST_WINDOW = 0.1
_STEP = 0.02
# So many clusters get their time courses, from the vertices this near their peak in metres.
_MOST_COURSES = 4
_AROUND_PEAK = 0.015
# Currents of so many times the median subject's are a warning.
_OUTLYING = 8
# So is an effect of this size on the log of the number of channels.
_OTHER_SENSORS = 0.1
# So is one subject who alone raises the largest variance this many times.
_DOMINATING = 4
_FEWEST_TO_TELL = 6


@dataclass(frozen=True, repr=False)
class StudyTest:
    """The result of :meth:`mne_peb.Study.test`.

    Each table's ``term`` names the effect. A p is corrected within its table and its term.
    Clusters and regions are tests: their peaks and edges are no finding. For where an
    effect lies, see :meth:`mne_peb.Study.difference_sources`.

    Attributes
    ----------
    clusters : pandas.DataFrame
        As for :func:`mne_peb.cluster_test`. ``effect`` is the length of the mean vector in
        A m, for a covariate per standard deviation, and ``t`` is the root of its F ratio.
    regions : pandas.DataFrame
        Each ``region``'s ``p``, and the ``time``, ``effect`` and ``t`` of its best window.
    hemispheres : pandas.DataFrame
        The same for the right side's effect minus the left's, for terms of one regressor.
    maps : dict
        Each term's maps, for :func:`mne_peb.viz.plot_clusters`.
    courses : pandas.DataFrame
        For the leading clusters, by their row: each ``subject``'s ``current`` in each
        ``condition`` over ``time``, near the peak and along the effect. The test chose that
        location, so do not test these again.
    subjects, conditions : list of str
        Those that were tested.
    times : array
        The centres of the windows, in seconds.
    span : tuple of float
        The first and the last sample's time.
    tfce : bool
        Whether the correction was by TFCE.
    n_permutations : int
        How many there were, for the term with the most.
    factors : list of str
        How each column of the subjects' table was read.
    """

    clusters: pd.DataFrame
    regions: pd.DataFrame
    hemispheres: pd.DataFrame
    maps: dict[str, ClusterTest]
    courses: pd.DataFrame
    subjects: list[str]
    conditions: list[str]
    times: Array
    span: tuple[float, float]
    tfce: bool
    n_permutations: int
    factors: list[str] = field(default_factory=list)

    def __repr__(self) -> str:
        lines = [f"<StudyTest | {len(self.subjects)} subjects>"]
        return "\n".join([*lines, *self.factors, *self.sentences()])

    def sentences(self) -> list[str]:
        """Say what was found.

        Returns
        -------
        sentences : list of str
            One for each term.
        """
        found = []
        for term, result in self.maps.items():
            if message := too_few(result.least_p):
                found.append(f"{term}: not tested. {message}")
                continue
            if result.clusters.empty:
                found.append(f"{term}: no cluster.")
                continue
            best = result.clusters.iloc[0]
            text = "significant" if best["p"] < ALPHA else "not significant"
            found.append(f"{term}: p = {best['p']:.2g}, corrected; {text}.")
        return found


def _windows(times: Array, step: float | None) -> Array:
    """Give the weights (n_times, n_windows) of the means in windows of about a step."""
    span = times[-1] - times[0]
    count = (
        1 if step is None and span <= _LONGEST_WINDOW else round(span / (step or _STEP))
    )
    count = int(np.clip(count, 1, len(times)))
    # A sample on the edge of two windows is shared, so that all are equally long.
    edges = np.linspace(0, len(times), count + 1)
    shares = np.diff(np.clip(edges - np.arange(len(times))[:, None], 0, 1), axis=1)
    return shares / shares.sum(axis=0)


def _values(cohort: Cohort, weights: Array, windows: Array) -> Array:
    """Give the contrasts' currents: (subjects, 3 × contrasts, windows, vertices)."""
    shape = 3 * len(weights), windows.shape[1], len(group_mesh())
    values = np.empty((len(cohort.names), *shape), np.float32)
    for index, (subject, time_courses, _) in enumerate(cohort.read()):
        contrasts = np.tensordot(weights, time_courses @ windows, 1)
        currents = np.tensordot(contrasts, subject.kernel(), (1, 2))
        values[index] = currents.transpose(0, 3, 1, 2).reshape(shape)
    return values


def _warn_of_outliers(term: str, names: list[str], values: Array, times: Array) -> None:
    """Name the subjects whose size, in all or at one time, would make the test blind."""
    sizes = np.array([np.linalg.norm(each.astype(float)) for each in values])
    if large := list(np.array(names)[sizes > _OUTLYING * np.median(sizes)]):
        warn(
            f"In {term}, the currents of {name_list(large)} are over {_OUTLYING} times the "
            "median subject's, which can hide an effect. Check their unit and artefacts.",
            StatisticsWarning,
        )
    if large or len(names) < _FEWEST_TO_TELL:
        return
    # The largest variance in space and time sets the floor of all the others.
    squares = np.array([np.sum(each.astype(float) ** 2, axis=0) for each in values])
    total = squares.sum(axis=0)
    window, vertex = np.unravel_index(total.argmax(), total.shape)
    worst = squares[:, window, vertex].argmax()
    if total.max() > _DOMINATING * (total - squares[worst]).max():
        warn(
            f"In {term}, {names[worst]} alone makes most of the largest variance, at "
            f"{times[window] * 1e3:z.0f} ms, which can hide an effect at any time. Check "
            "that subject for an artefact, and test the window that you planned.",
            StatisticsWarning,
        )


def _warn_of_other_sensors(term: Term, n_modes: Array) -> None:
    """Warn if an effect between subjects is also one of their numbers of channels."""
    if not np.ptp(n_modes) or term.effect.is_mean:
        return
    test = PermutationTest(np.log(n_modes)[:, None, None], term.effect)
    if test.size[0] > _OTHER_SENSORS and test.t[0] >= 2:
        warn(
            f"{term.name} goes with the subjects' numbers of independent channels, "
            f"{n_modes.min()} to {n_modes.max()}. Other sensors give other maps, which may "
            "pass for an effect. Keep the channels that all have.",
            StatisticsWarning,
        )


def _on_cortex(
    test: PermutationTest, ways: Rearrangements, times: Array, tfce: bool
) -> ClusterTest:
    clusters, p, p_map = corrected_clusters(test, ways, None if tfce else THRESHOLD)
    step = times[1] - times[0] if len(times) > 1 else 1.0
    size, t, p_map = [
        group_mesh().estimate(m.T, times[0], step) for m in (test.size, test.t, p_map)
    ]
    table = cluster_table(clusters, p, test.size, test.t, times)
    return ClusterTest(table, size, t, p_map, ways.least_p)


def _probe(row: pd.Series, coefficients: Array, times: Array) -> Array:
    """Give the weights (n_vertices, 3) that read a cluster's current along its effect."""
    peak = row[["mni_x", "mni_y", "mni_z"]].to_numpy(float) / 1e3
    distances = np.linalg.norm(group_mesh().positions - peak, axis=1)
    window = np.abs(times - row["time"]).argmin()
    vectors = coefficients[:, :, window, distances.argmin()].reshape(-1, 3)
    direction = np.linalg.svd(vectors)[2][0]
    return np.outer(
        distances <= _AROUND_PEAK, direction * np.sign(direction @ vectors[0])
    )


def _courses(cohort: Cohort, probes: dict[int, Array]) -> pd.DataFrame:
    index = pd.MultiIndex.from_product(
        [cohort.names, cohort.conditions, list(probes), cohort.epoch],
        names=["subject", "condition", "cluster", "time"],
    )
    weights = np.reshape(list(probes.values()), (len(probes), len(group_mesh()), 3))
    currents = [
        np.tensordot(weights, subject.kernel(), 2) @ time_courses
        for subject, time_courses, _ in cohort.read(whole_epoch=True)
    ]
    return pd.DataFrame(dict(current=np.ravel(currents)), index).reset_index()


def _joined(tables: dict[str, pd.DataFrame], columns: list[str]) -> pd.DataFrame:
    """Put the terms' tables together, the most significant row first."""
    parts = [table.assign(term=term) for term, table in tables.items() if len(table)]
    if not parts:
        return pd.DataFrame(columns=[*columns, "term"])
    return pd.concat(parts).sort_values("p", kind="stable", ignore_index=True)


def run_tests(
    cohort: Cohort,
    terms: list[Term],
    step: float | None,
    tfce: bool,
    n_permutations: int,
    rng: np.random.Generator,
) -> StudyTest:
    """Test every term. Each starts from the same seed, so their order changes nothing."""
    windows = _windows(cohort.times, step)
    times = cohort.times @ windows
    times = np.linspace(times[0], times[-1], len(times))
    n_ways, seed = 0, rng.integers(2**63)
    maps, regions, sides, coefficients = {}, {}, {}, {}
    n_modes = np.array([len(cohort.subjects[name].inverse) for name in cohort.names])
    for term in terms:
        _warn_of_other_sensors(term, n_modes)
        values = _values(cohort, term.weights, windows)
        _warn_of_outliers(term.name, cohort.names, values, times)
        test = PermutationTest(values, term.effect, VARIANCE_FLOOR)
        ways = Rearrangements.of(
            term.effect, n_permutations, np.random.default_rng(seed)
        )
        n_ways = max(n_ways, len(ways))
        maps[term.name] = _on_cortex(test, ways, times, tfce)
        cohort.name_regions(maps[term.name].clusters)
        coefficients[term.name] = test.coefficients
        regions[term.name] = over_regions(
            values, term.effect, ways, times, cohort.regions
        )
        if term.effect.tested.shape[1] == 1:
            sides[term.name] = between_sides(values, term.effect, ways, times)
    tables = {name: result.clusters for name, result in maps.items()}
    clusters = _joined(tables, list(tables[terms[0].name]))
    leading = clusters[clusters["p"] < ALPHA].head(_MOST_COURSES)
    probes = {
        index: _probe(row, coefficients[row["term"]], times)
        for index, row in leading.iterrows()
    }
    columns = list(regions[terms[0].name])
    return StudyTest(
        clusters,
        _joined(regions, columns),
        _joined(sides, columns),
        maps,
        _courses(cohort, probes),
        cohort.names,
        cohort.conditions,
        times,
        (float(cohort.times[0]), float(cohort.times[-1])),
        tfce,
        n_ways,
    )
