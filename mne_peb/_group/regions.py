"""Each region's current: its amplitude and latency, and tests over regions and sides."""

import functools
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from .._base.typing import Array
from .._forward.group_mesh import group_mesh
from .cohort import Cohort
from .effects import Effect, Rearrangements
from .permutation import VARIANCE_FLOOR, PermutationTest, by_the_largest

_MIRROR = np.array([-1.0, 1.0, 1.0])


def region_members(regions: Array) -> tuple[list[str], Array]:
    """Give the regions, and which vertices each has: (n_regions, n_vertices)."""
    names = np.setdiff1d(regions, [""])
    return names.tolist(), (names[:, None] == regions).astype("f4")


@functools.cache
def _sides() -> tuple[list[str], Array]:
    """Give the pairs of regions, and the weights (2, n_pairs, n_vertices) of their sides.

    A region and its partner differ in shape, which would pass for an asymmetry. So each
    side is the mean of its own region and of the other's mirror image.
    """
    positions, (names, members) = (
        group_mesh().positions,
        region_members(group_mesh().regions),
    )
    images = KDTree(positions).query(positions * _MIRROR)[1]
    means = members / members.sum(axis=1, keepdims=True)
    mirrored = np.array([np.bincount(images, each, len(images)) for each in means])
    pairs = [name[:-3] for name in names if name.endswith("-lh")]
    left, right = ([names.index(f"{p}-{hemi}") for p in pairs] for hemi in ("lh", "rh"))
    both = [means[left] + mirrored[right], means[right] + mirrored[left]]
    return pairs, (np.array(both) / 2).astype("f4")


def region_currents(cohort: Cohort) -> tuple[Array, Array]:
    """Give the regions' summed currents (subjects, conditions, regions, 3, times).

    Also give each subject's shares of trials, shape (n_subjects, n_conditions).
    """
    currents, shares, members = [], [], region_members(cohort.regions)[1]
    for subject, time_courses, own in cohort.read():
        operator = np.tensordot(members, subject.kernel(), 1)
        currents.append((operator @ time_courses[:, None]).astype("f4"))
        shares.append(own)
    return np.array(currents), np.array(shares)


def _directions(pooled: Array) -> Array:
    """Give each subject the direction of the others' currents at the group's peak.

    ``pooled`` is (subjects, locations, 3, times). An own direction would follow its own
    noise.
    """
    total = pooled.sum(axis=0, dtype=float)
    largest = np.linalg.norm(total, axis=1).argmax(axis=1)
    own = np.take_along_axis(pooled, largest[None, :, None, None], 3)[..., 0].astype(
        float
    )
    others = own.sum(axis=0) - own if len(own) > 1 else own
    return others / np.maximum(np.linalg.norm(others, axis=2, keepdims=True), 1e-300)


def _latencies(time_courses: Array, times: Array) -> Array:
    """Give the time of each time course's highest local maximum, or NaN if it has none."""
    padded = np.pad(
        time_courses,
        [(0, 0)] * (time_courses.ndim - 1) + [(1, 1)],
        constant_values=np.inf,
    )
    is_peak = (time_courses > padded[..., :-2]) & (time_courses >= padded[..., 2:])
    highest = np.where(is_peak, time_courses, -np.inf).argmax(axis=-1)
    return np.where(is_peak.any(axis=-1), times[highest], np.nan)


def measures(
    cohort: Cohort,
    column: str,
    labels: Sequence[object],
    currents: Array,
    shares: Array,
) -> pd.DataFrame:
    """Tabulate currents (subjects, conditions, locations, 3, times) along their directions.

    The directions are those of all trials together, so they favour no condition.
    """
    pooled = np.einsum("sc,scpkt->spkt", shares, currents)
    time_courses = np.einsum("spk,scpkt->scpt", _directions(pooled), currents)
    index = pd.MultiIndex.from_product(
        [cohort.names, cohort.conditions, labels],
        names=["subject", "condition", column],
    )
    columns = dict(
        amplitude=time_courses.mean(axis=3),
        peak=time_courses.max(axis=3),
        latency=_latencies(time_courses, cohort.times),
    )
    flat = {name: values.ravel() for name, values in columns.items()}
    return pd.DataFrame(flat, index).reset_index()


def _best_windows(
    test: PermutationTest,
    ways: Rearrangements,
    names: list[str],
    times: Array,
    effect: Array,
    maps: Iterator[Array] | None = None,
) -> pd.DataFrame:
    """Give each region's most significant window, corrected over regions and windows.

    ``maps`` take the place of the test's own statistics.
    """
    statistic, p = by_the_largest(maps or test.statistics(ways), ways)
    best = np.lexsort([-statistic, p], axis=0)[0], np.arange(len(names))
    t = test.t[best] * np.sign(effect[best])
    table = pd.DataFrame(
        dict(region=names, p=p[best], time=times[best[0]], effect=effect[best], t=t)
    )
    return table.iloc[np.lexsort([-np.abs(t), p[best]])]


def over_regions(
    values: Array, effect: Effect, ways: Rearrangements, times: Array, regions: Array
) -> pd.DataFrame:
    """Test the regions of values (subjects, components, windows, vertices)."""
    names, members = region_members(regions)
    sizes = members.sum(axis=1)
    test = PermutationTest(values @ (members.T / sizes), effect, VARIANCE_FLOOR)
    return _best_windows(test, ways, names, times, test.size * sizes)


def _precision_share(left: Array, right: Array, effect: Effect) -> Array:
    """Give the right's share in the mix of both sides that varies least."""
    base, step = (np.tensordot(effect.to_errors, e, 1) for e in (left, right - left))
    powers = np.maximum(np.sum(step**2, axis=(0, 1)), 1e-300)
    return np.clip(-np.sum(base * step, axis=(0, 1)) / powers, 0, 1)


def _along(
    left: Array, right: Array, share: Array | float, effect: Effect
) -> PermutationTest:
    """Test right minus left, along the other subjects' effect in a mix of both sides."""
    # What the nuisance explains must not come back through the subjects' own directions.
    left, right = (np.tensordot(effect.to_residuals, each, 1) for each in (left, right))
    parts = effect.to_coefficients[0][:, None, None, None] * (
        left + share * (right - left)
    )
    others = parts.sum(axis=0) - parts
    others /= np.maximum(np.linalg.norm(others, axis=1, keepdims=True), 1e-300)
    gains = np.sum((right - left) * others, axis=1, keepdims=True)
    return PermutationTest(gains, effect, VARIANCE_FLOOR)


def between_sides(
    values: Array, effect: Effect, ways: Rearrangements, times: Array
) -> pd.DataFrame:
    """Test whether an effect of one regressor is larger on the right than on the left.

    The left is mirrored, and both are taken along the effect that they have together. That
    direction leans to the side that varies more, so one that does not is tried too, and
    the smaller statistic counts.
    """
    names, weights = _sides()
    mirror = np.tile(_MIRROR, values.shape[1] // 3)[:, None, None]
    left, right = values @ weights[0].T * mirror, values @ weights[1].T
    test = _along(left, right, 0.5, effect)
    fair = _along(left, right, _precision_share(left, right, effect), effect)
    sizes = np.array([np.sum(group_mesh().regions == f"{name}-rh") for name in names])
    gained = test.coefficients[0, 0] * sizes
    both = zip(test.statistics(ways), fair.statistics(ways), strict=True)
    smaller = (np.abs(pair).min(axis=0) for pair in both)
    return _best_windows(test, ways, names, times, gained, smaller)
