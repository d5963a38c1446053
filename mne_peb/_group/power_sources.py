"""The sources of a group's change of power, or of its steady response.

Subjects differ in phase, so both are found in second moments: those of the virtual sensors.
The subjects take the place of trials.
"""

from functools import partial

import numpy as np
import pandas as pd
from scipy import stats

from .._base.arrays import source_products
from .._base.typing import Array
from .._multidipole import FoundSource, Patterns, Segments
from .._multidipole.found import NEAR
from .._multidipole.power_changes import CROSS_FITTED, with_mirror_images
from .._multidipole.rhythms import contrasted_rhythms
from .._multidipole.segments import FIRST, SECOND, normal_deviates
from .cohort import Cohort
from .sources import (
    FEWEST_SUBJECTS,
    VirtualSensors,
    location_of,
    nearest_vertex,
    probable_sources,
    whitener_of,
)
from .subject import Subject

COLUMNS = """source mni_x mni_y mni_z region change change_low change_high probability
radius t""".split()
# A pattern is fitted if left-out subjects bear it out with this z.
_WORTH_FITTING = 2.5
# The subjects' maps are smooth, so they have few independent places.
_PRIOR_ODDS = 1 / 30
# A pattern is a source's if their whitened fields have this cosine.
_SAME_FIELD = 0.7
# eLORETA cannot tell two changes of one sign apart within this many metres.
_BLUR = 0.04


def _sides(subject: Subject, conditions: list[str], is_difference: bool) -> Array:
    """Give the two moments that are compared in one subject."""
    assert subject.powers is not None
    shares, counts = subject.shares(conditions)
    own = np.tensordot(shares, subject.powers, 1)
    if not is_difference:
        sides = np.average(own, 0, counts)
    elif subject.measure == "steady":  # so that both sides hold the same noise
        sides = own[:, 0] + own[::-1, 1]
    else:
        sides = own[:, 0]
    if np.isnan(sides).any():
        raise ValueError(
            "A change of power needs a baseline that lasts a cycle and ends before the "
            "window. Begin the trials earlier, or ask for a difference."
        )
    return sides


def _changes(cohort: Cohort, is_difference: bool) -> Array:
    """Give each subject's change in dB at each vertex, through its own inverse."""
    changes = []
    for subject, _, _ in cohort.read():
        first, second = (
            source_products(subject.kernel(), side) + 1e-300
            for side in _sides(subject, cohort.conditions, is_difference)
        )
        changes.append(10 * np.log10(first / second))
    return np.array(changes)


def _eloreta_deviates(changes: Array, positions: Array) -> Array:
    own = changes[:, list(map(nearest_vertex, positions))]
    return normal_deviates(stats.ttest_1samp(own, 0).statistic, len(own) - 1)


def _roots(moments: Array) -> Array:
    values, vectors = np.linalg.eigh(moments)
    return vectors * np.sqrt(np.maximum(values, 0))[..., None, :]


def _patterns(moments: Array, changes: Array, only_rises: bool) -> Patterns:
    """Give the patterns in which some moments (n_subjects, 2, n, n) differ."""
    whitener = whitener_of(np.mean(moments[:, int(only_rises) :], axis=(0, 1)))
    white, colouring = whitener @ moments @ whitener.T, np.linalg.inv(whitener)
    count, size = len(white), white.shape[2]
    subjects = np.arange(count).repeat(2)
    roots = _roots(white).reshape(2 * count, size, size)
    segments = Segments(roots, subjects, np.tile([FIRST, SECOND], count))
    rhythms = contrasted_rhythms(roots, segments, subjects)
    first, second = np.einsum(
        "sak,scab,sbk->csk", rhythms.filters, white, rhythms.filters
    )
    t = stats.ttest_1samp(np.log((first + 1e-12) / (second + 1e-12)), 0).statistic
    z = np.nan_to_num(normal_deviates(t, count - 1)) * rhythms.signs
    z[only_rises & (rhythms.signs < 0)] = -np.inf
    kept = np.flatnonzero(z >= min(_WORTH_FITTING, z.max()))
    sizes = np.abs(np.mean(first - second, axis=0))[kept] + 1e-12

    def probabilities(fields: Array, _: Array, positions: Array) -> Array:
        """Judge by eLORETA, or by a pattern's own filters, which let less else through."""
        seen, white = _eloreta_deviates(changes, positions), fields @ whitener.T
        cosines = white @ rhythms.patterns / np.linalg.norm(white, axis=1)[:, None]
        agrees = (np.abs(cosines) > _SAME_FIELD) & (np.outer(seen, rhythms.signs) > 0)
        own = np.where(agrees, z, 0).max(axis=1) / CROSS_FITTED
        best = np.maximum(seen if only_rises else np.abs(seen), own).clip(0)
        return with_mirror_images(best, positions, _PRIOR_ODDS)

    return Patterns(
        colouring @ rhythms.patterns[:, kept] * np.sqrt(sizes),
        (sizes * rhythms.errors[kept])[:, None, None]
        * (colouring @ colouring.T / size),
        np.arange(len(kept)),
        probabilities,
        np.eye(size),
    )


def _apart(found: list[FoundSource], changes: Array) -> list[FoundSource]:
    """Keep the first of those that are one effect, which the subjects' folds turn."""

    def is_same(first: FoundSource, second: FoundSource) -> bool:
        both = first.position, second.position
        signs = np.sign(changes[:, list(map(nearest_vertex, both))].mean(axis=0))
        is_alike = signs[0] == signs[1] and both[0][0] * both[1][0] > 0
        return bool(np.linalg.norm(both[0] - both[1]) <= (_BLUR if is_alike else NEAR))

    kept: list[FoundSource] = []
    for source in found:
        if not any(is_same(source, each) for each in kept):
            kept.append(source)
    return kept


def power_sources(
    cohort: Cohort, is_difference: bool
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Give the sources whose power differs, and each subject's change there in dB.

    That is from the first condition to the second, or else from the reference of all.
    """
    if (count := len(cohort.names)) < FEWEST_SUBJECTS:
        raise ValueError(
            f"A group's sources need {FEWEST_SUBJECTS} subjects, got {count}."
        )
    sensors = VirtualSensors.of(cohort)
    sides = partial(_sides, conditions=cohort.conditions, is_difference=is_difference)
    moments = np.array(
        [
            operator @ sides(subject) @ operator.T
            for operator, (subject, _, _) in zip(
                sensors.operators, cohort.read(), strict=True
            )
        ]
    )
    moments /= np.einsum("scii->s", moments)[
        :, None, None, None
    ]  # so that all count alike
    only_rises = cohort.measure == "steady" and not is_difference
    changes = _changes(cohort, is_difference)
    found = probable_sources(_patterns(moments, changes, only_rises), sensors.gain)
    found = _apart(sorted(found, key=lambda source: -source.strength), changes)

    own = changes[:, [nearest_vertex(source.position) for source in found]]
    means, errors = own.mean(axis=0), own.std(axis=0, ddof=1) / np.sqrt(count)
    half, numbers = stats.t.isf(0.025, count - 1) * errors, range(1, len(found) + 1)
    rows = [location_of(source, sensors.source_error) for source in found]
    table = pd.DataFrame(rows, columns=COLUMNS).assign(
        source=numbers,
        change=means,
        change_low=means - half,
        change_high=means + half,
        t=means / errors,
    )
    index = pd.MultiIndex.from_product(
        [cohort.names, numbers], names=["subject", "source"]
    )
    cohort.name_regions(table)
    return table, pd.DataFrame(dict(change=own.ravel()), index).reset_index()
