"""The subjects who have some conditions and times, with their averages on one time axis."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np
import pandas as pd
from scipy import stats
from scipy.spatial.distance import cdist

from .._base.checks import check_number, name_list, suggest
from .._base.logging import logger, warn
from .._base.typing import Array
from .._data.conditions import check_prepared_alike, matching
from .._forward.group_mesh import group_mesh
from ..exceptions import IgnoredWarning
from .derived import derived_conditions, grand_averages
from .subject import Fetched, Subject


@dataclass(frozen=True)
class Cohort:
    """Some of a study's subjects. Each is fetched anew, so only one need be in memory.

    Attributes
    ----------
    subjects : mapping
        All of the study's.
    names : list of str
        Those that count here.
    conditions : list of str
        What they all have.
    times : array
        The samples within the window, at the median subject's rate.
    epoch : array
        The same for all the time that they share.
    own_regions : array of str | None
        Each vertex's region in most subjects, if they have an atlas of the user's.
    """

    subjects: Mapping[str, Subject]
    names: list[str]
    conditions: list[str]
    times: Array
    epoch: Array
    own_regions: Array | None = None

    @classmethod
    def of(
        cls,
        subjects: Mapping[str, Subject],
        conditions: Sequence[str] | None,
        tmin: float | None,
        tmax: float | None,
    ) -> "Cohort":
        """Choose them, and name those who are left out."""
        check_number("tmin, in seconds,", tmin, -60, 60, optional=True)
        check_number("tmax, in seconds,", tmax, -60, 60, optional=True)
        nothing = np.zeros(0)
        light = {
            name: replace(
                each, gain=nothing, variances=nothing, waves=nothing, powers=None
            )
            for name, each in subjects.items()
        }
        conditions = _conditions(light, conditions)
        for condition in conditions:
            lacking = [name for name, each in light.items() if not each.has(condition)]
            leave_out(lacking, f"they lack {condition!r}")
            light = {name: light[name] for name in light if name not in lacking}
        first = next(iter(light.values()))
        means = grand_averages(light, matching(conditions[0], first.conditions)[0])
        leave_out(means, "they are averages or copies of other subjects")
        light = {name: light[name] for name in light if name not in means}
        window = _window(light, tmin, tmax)
        short = [name for name, each in light.items() if not each.covers(window)]
        leave_out(short, f"their averages do not span {window[0]:g} to {window[1]:g} s")
        kept = {name: each.times for name, each in light.items() if name not in short}
        by_step = sorted(kept.values(), key=lambda times: times[1] - times[0])
        epoch = by_step[len(by_step) // 2]
        epoch = epoch[
            [all(light[name].covers(t[None]) for name in kept) for t in epoch]
        ]
        slack = (epoch[1] - epoch[0]) / 100
        times = epoch[(epoch >= window[0] - slack) & (epoch <= window[1] + slack)]
        if not len(times):
            raise ValueError(f"No sample lies from {window[0]:g} to {window[1]:g} s.")
        named = [r for name in kept if (r := light[name].regions) is not None]
        regions = None
        if named:
            names, codes = np.unique(named, return_inverse=True)
            regions = names[stats.mode(codes.reshape(len(named), -1)).mode]
        return cls(subjects, list(kept), conditions, times, epoch, regions)

    @property
    def regions(self) -> Array:
        """Each vertex's region, or the empty text."""
        return group_mesh().regions if self.own_regions is None else self.own_regions

    def name_regions(self, table: pd.DataFrame) -> pd.DataFrame:
        """Set the ``region`` of a table's MNI coordinates in the user's atlas, in place."""
        if self.own_regions is not None and len(table):
            points = table[["mni_x", "mni_y", "mni_z"]].to_numpy(float) / 1e3
            nearest = cdist(points, group_mesh().positions).argmin(axis=1)
            table["region"] = [
                str(name) or "no region" for name in self.regions[nearest]
            ]
        return table

    @property
    def measure(self) -> str:
        """What the subjects hold: "evoked", "induced" or "steady"."""
        return self.subjects[self.names[0]].measure

    def check_comparable(self) -> None:
        """Refuse conditions that share trials, or that were not prepared alike."""
        for name in self.names:
            subject = self.subjects[name]
            found = [
                n
                for each in self.conditions
                for n in matching(each, subject.conditions)
            ]
            if len(set(found)) < len(found):
                raise ValueError(
                    f"The conditions {self.conditions} share some averages."
                )
            preparations = {each: subject.preparation(each) for each in self.conditions}
            check_prepared_alike(preparations, f" of {name}")
        kept = Fetched(self.names, self.subjects.__getitem__)
        if mixes := _mixes(kept, found):
            raise ValueError(
                f"{name_list(map(repr, mixes))} is made of the other conditions, so it is "
                "no level beside them, and no part of a tag. Leave it out."
            )

    def read(self, whole_epoch: bool = False) -> Iterator[tuple[Subject, Array, Array]]:
        """Yield each subject, its conditions' averages, and their shares of its trials."""
        for name in self.names:
            subject = self.subjects[name]
            times = self.epoch if whole_epoch else self.times
            time_courses, counts = subject.select(self.conditions, times)
            yield subject, time_courses, counts / counts.sum()


def leave_out(names: Sequence[str], reason: str) -> None:
    """Warn of subjects who do not count."""
    if len(names):
        warn(f"Left out, since {reason}: {name_list(names, 50)}.", IgnoredWarning)


def _mixes(subjects: Mapping[str, Subject], names: Sequence[str]) -> list[str]:
    """Give the conditions that are made of others, in most of the first few subjects."""
    some = list(islice(subjects.values(), 5))
    counts = Counter(name for each in some for name in derived_conditions(each, names))
    return [name for name, count in counts.items() if count > len(some) / 2]


def _conditions(
    subjects: dict[str, Subject], wanted: Sequence[str] | None
) -> list[str]:
    """Check the wanted conditions. Without any, give those that most subjects have."""
    counts = Counter(name for each in subjects.values() for name in each.conditions)
    if wanted is None:
        wanted = [name for name, count in counts.items() if count > len(subjects) / 2]
        mixes = _mixes(subjects, wanted)
        wanted = [name for name in wanted if name not in mixes]
        if mixes:
            logger.info(f"Made of other averages, so no condition: {name_list(mixes)}.")
    for name in wanted:
        if not any(each.has(name) for each in subjects.values()):
            raise ValueError(
                f"No subject has the condition {name!r}. They have "
                f"{name_list(map(repr, counts))}.{suggest(name, counts)}"
            )
    if not wanted or not any(all(map(each.has, wanted)) for each in subjects.values()):
        names = name_list(map(repr, wanted or counts))
        raise ValueError(
            f"No subject has all the conditions, of {names}. Name them alike, and "
            "check which files belong to one subject."
        )
    return list(wanted)


def _window(
    subjects: dict[str, Subject], tmin: float | None, tmax: float | None
) -> Array:
    """Fill in a window from zero to the typical end, and require that it is in the data."""
    ends = np.array([each.times[[0, -1]] for each in subjects.values()])
    first, last = np.quantile(ends[:, 0], 0.75), np.quantile(ends[:, 1], 0.25)
    end = last if tmax is None else tmax
    start = (max(first, 0) if end > 0 else first) if tmin is None else tmin
    window = np.array([start, end])
    if start > end or not any(each.covers(window) for each in subjects.values()):
        raise ValueError(
            f"The window from {start:g} to {end:g} s is not within the averages, which "
            f"span {first:.3f} to {last:.3f} s."
        )
    return window
