"""The keyword arguments of :func:`mne_peb.localize`, checked."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TypeAlias

import numpy as np
from mne.channels import DigMontage

from .._base.checks import (
    as_list,
    check_int,
    check_n_jobs,
    check_number,
    check_option,
    check_type,
)
from .._base.mne_types import Estimate
from .._base.typing import Array, PathLike, Rank
from .._data.conditions import condition_pair
from .._data.triggers import TriggerOptions
from .._data.window import Selection
from .._forward.sources import Orientation
from .._inverse.priors import (
    Prior,
    PriorSetting,
    as_prior,
    in_preferred_order,
    labelled,
)
from .flags import Names, SharedOptions

Span: TypeAlias = tuple[float | None, float | None]

# The options that are True, False, or None for a decision.
_DECIDED = "average_reference ongoing fit_alone diagonal_noise trial_noise deep".split()
# Those that say how an average is fitted.
_OF_RESPONSES = "ongoing fit_to fit_alone diagonal_noise trial_noise".split()
_NOT_OF_TRIALS = "difference measure frequencies ongoing fit_to trial_noise".split()
_MOST_FREQUENCIES = 24


def _checked_frequencies(given: object) -> tuple[float, ...]:
    values = list(np.ravel(np.array(given, object)))
    for value in values:
        check_number("Each of frequencies, in Hz,", value, 0, strict=True)
    if not 0 < len(set(values)) <= _MOST_FREQUENCIES:
        raise ValueError(
            f"frequencies must have 1 to {_MOST_FREQUENCIES} values, got {len(values)}."
        )
    return tuple(dict.fromkeys(map(float, values)))


def _check_span(name: str, span: object, is_open: bool = False) -> None:
    """Require a start and an end in seconds, which may be None if the span ``is_open``."""
    if not isinstance(span, list | tuple) or len(span) != 2:
        raise ValueError(f"{name} must be a start and an end, got {span!r}.")
    start, end = span
    check_number(f"The start of {name}, in seconds,", start, -60, 60, optional=is_open)
    earliest = -60 if start is None else start
    check_number(f"The end of {name}, in seconds,", end, earliest, 60, optional=is_open)


@dataclass(frozen=True, kw_only=True, eq=False)
class Options(SharedOptions):
    """What the user has said. :func:`mne_peb.localize` describes each field.

    These are Python's alone, or have another default or form than the command's.
    """

    conditions: Names = None
    difference: Sequence[str] | None = None
    prior: PriorSetting = "auto"
    baseline: Span | str | None = "auto"
    average_reference: bool | None = None
    rank: Rank = None
    max_rank: Mapping[str, int] | None = None
    source_weights: Estimate | Array | None = None
    subject_folder: PathLike | None = None
    talairach: PathLike | None = None
    n_peaks: int | None = None

    def __post_init__(self) -> None:
        kinds = str | Path | DigMontage | None
        check_type("montage", self.montage, kinds, "a name, a path or a DigMontage")
        for name in "conditions", "ch_types", "bads":
            for each in self.names(name):
                check_type(f"Each of {name}", each, str, "a name in quotes")
        if self.ch_types is not None:
            for kind in self.names("ch_types") or [""]:
                check_option("ch_types", kind, ["meg", "mag", "grad", "eeg"])
        for name in _DECIDED:
            check_type(
                name, getattr(self, name), bool | np.bool_ | None, "a bool or None"
            )
        if self.window is not None:
            _check_span("window", self.window)
        if not (self.baseline is None or str(self.baseline) == "auto"):
            _check_span("baseline", self.baseline, is_open=True)
        for name in "trust_types", "spectra", "connectivity", "each_trial":
            check_type(name, getattr(self, name), bool | np.bool_, "True or False")
        check_type("max_rank", self.max_rank, Mapping | None, "a dict by sensor type")
        for kind, most in (self.max_rank or {}).items():
            check_option("A key of max_rank", kind, ["meg", "mag", "grad", "eeg"])
            check_int("Each of max_rank", most)
        check_option("fit_to", self.fit_to, ["auto", "averages", "trials"])
        check_number("depth", self.depth, 0, 1, optional=True)
        check_number(
            "source_error, in metres,", self.source_error, 0, 0.1, optional=True
        )
        check_number("mindist", self.mindist, 0)
        check_int("seed", self.seed, 0)
        if self.n_jobs is not None:
            check_n_jobs(self.n_jobs)
        check_int("n_peaks", self.n_peaks, optional=True)
        for name in "subject_folder", "talairach":
            if (path := getattr(self, name)) and not Path(path).expanduser().exists():
                raise FileNotFoundError(f"The {name} {path} does not exist.")
        if self.rank is not None and self.max_rank is not None:
            raise ValueError("Give rank or max_rank, and not both.")
        Selection(self.tmin, self.tmax, self.band)
        Orientation(self.orientation, self.loose)
        TriggerOptions(self.stim_channel, self.trigger_mask, self.trigger_edges)
        self.priors()
        self._check_changes()

    def _check_changes(self) -> None:
        if self.difference is not None:
            condition_pair(self.difference)
        check_option("measure", self.measure, ["evoked", "induced"])
        if self.frequencies is not None:
            object.__setattr__(
                self, "frequencies", _checked_frequencies(self.frequencies)
            )
            for name in filter(self.is_given, ("measure", "band")):
                raise ValueError(f"{name} cannot apply with frequencies. Leave it out.")
        elif self.measure == "induced" and self.band is None:
            raise ValueError('measure="induced" needs a band, such as band=(8, 13).')
        if self.each_trial:
            for name in filter(self.is_given, _NOT_OF_TRIALS):
                raise ValueError(f"{name} cannot apply with each_trial. Leave it out.")
        if not self.fits_patterns:
            return
        what = "frequencies" if self.frequencies else 'measure="induced"'
        for name in filter(self.is_given, _OF_RESPONSES):
            raise ValueError(f"{name} cannot apply with {what}. Leave it out.")
        (prior, *others) = self.priors().values()
        if others or as_prior(prior).linear:
            raise ValueError(f'{what} needs one prior, which is "auto" or "focal".')

    @property
    def wanted(self) -> list[str]:
        """The conditions that are named, those of the difference among them."""
        return list(
            dict.fromkeys([*self.names("conditions"), *self.names("difference")])
        )

    def names(self, option: str) -> list[str]:
        """Give an option that takes one name or several as a list."""
        value = getattr(self, option)
        return [] if value is None else list(dict.fromkeys(as_list(value)))

    def priors(self) -> dict[str, str | Prior]:
        """Give the priors by name, in an order that the user's does not change."""
        given = as_list(self.prior)
        several = [each for each in given if isinstance(each, str | Prior)]
        if not several or len(several) < len(given):
            return labelled([as_prior(self.prior)])  # a user's components
        return labelled(in_preferred_order(several))
