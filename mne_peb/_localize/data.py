"""A recording's data and conditions, prepared as the options say."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import TypeAlias

import mne
import numpy as np

from .._base.checks import as_list, check_type, name_list
from .._base.limits import check_limit
from .._base.logging import logger, warn
from .._base.mne_types import Timed
from .._base.typing import Json, PathLike
from .._data import conditions
from .._data.conditions import Condition, independent
from .._data.epochs import (
    are_fixed_length,
    between_events,
    make_epochs,
    unusable_trials,
    warn_of_a_response_in_the_baseline,
)
from .._data.files.ctf import CtfHeader
from .._data.files.recordings import Loaded, read_recording
from .._data.recording import Recording
from .._data.screening import warn_of_a_single_trial
from .._data.window import filter_ends
from ..exceptions import IgnoredWarning
from .baseline import (
    before_the_event,
    subtract_baseline,
    subtract_baselines,
    usual_baseline,
)
from .channels import prepare_channels
from .decisions import Decisions
from .flags import CUTTING, WINDOW
from .options import Options

Source: TypeAlias = PathLike | Timed | Sequence[mne.Evoked]

_INDUCED_WINDOW = -1.0, 1.0
_LONGEST_TRIAL = 60.0
_EVENT_WINDOW = -0.5, 0.5
_EVENT_ONSET = -0.1
_MOST_EVENTS = 2000


@dataclass(frozen=True, eq=False)
class PreparedData:
    """One recording, ready for any analysis.

    Attributes
    ----------
    inst : Raw | Epochs | list of Evoked
        The chosen conditions' data.
    info : mne.Info
        The recording's header.
    conditions : list of Condition
        One for each response; none for a Raw.
    is_cut : bool
        Whether the trials were cut from continuous data here.
    is_ongoing : bool
        Whether the answer is about power, and not about responses to events.
    path : Path | None
        The recording's file, if it was read here.
    ctf_header : CtfHeader | None
        The header of a CTF dataset, if the recording is one.
    options, decisions
        What the user has said, and what has been decided.
    cutting : dict | None
        The arguments by which the trials were cut.
    between : Epochs | None
        For ``each_trial``: trials cut where no event is.
    """

    inst: Loaded
    info: mne.Info
    conditions: list[Condition]
    is_cut: bool
    is_ongoing: bool
    path: Path | None
    ctf_header: CtfHeader | None
    options: Options
    decisions: Decisions
    cutting: Json | None = None
    between: mne.BaseEpochs | None = None

    @property
    def preparation(self) -> Json:
        """What a result keeps, to prepare new data alike."""
        first = self.inst[0] if isinstance(self.inst, list) else self.inst
        return dict(
            cutting=self.cutting,
            event_id=getattr(first, "event_id", None),
            baseline=getattr(first, "baseline", None),
        )

    @property
    def evokeds(self) -> list[mne.Evoked]:
        """The conditions' averages."""
        return [condition.evoked for condition in self.conditions]

    @cached_property
    def independent_evokeds(self) -> list[mne.Evoked]:
        """The averages without contrasts and mixes, which would count samples twice."""
        kept = independent(self.evokeds)
        for evoked in self.evokeds:
            if not any(evoked is each for each in kept):
                logger.info(f"{evoked.comment} is made of others, so it is not fitted.")
        return kept

    @property
    def independent(self) -> Loaded:
        """The data in which no sample counts twice."""
        return self.independent_evokeds if isinstance(self.inst, list) else self.inst

    def to_invert(self, has_states: bool) -> Loaded:
        """Give what an inversion learns from: where it may, averages and not trials."""
        fit_to = self.options.fit_to
        if not isinstance(self.inst, mne.BaseEpochs):
            if fit_to == "trials" or (fit_to == "averages" and self.is_ongoing):
                self.decisions.refuse("fit_to", "the data are not trials")
            return self.independent
        if has_states or self.is_ongoing:
            if fit_to == "averages":
                self.decisions.refuse("fit_to", "states and power need every sample")
            return self.inst
        if fit_to == "auto":
            choice = "The prior is learned from the averages"
            self.decisions.add(choice, "single trials are mostly noise", "fit_to")
        return self.inst if fit_to == "trials" else self.independent_evokeds

    @cached_property
    def filtered(self) -> Loaded:
        """The independent data in the band, by MNE's filter, which crosses no gap."""
        if self.options.band is None:
            return self.independent
        ends = filter_ends(self.options.band, Recording(self.independent))
        if isinstance(self.independent, list):
            return [e.copy().filter(*ends, verbose="warning") for e in self.independent]
        with mne.use_log_level("warning"):
            data = self.independent.copy().load_data()
            return data.filter(*ends, skip_by_annotation=("edge", "bad"))


def prepare_data(
    source: Source, options: Options, decisions: Decisions, needs_positions: bool
) -> PreparedData:
    """Read a recording, and prepare its channels, trials, baseline and conditions.

    The user's own objects are never changed.
    """
    path = Path(source).expanduser() if isinstance(source, str | Path) else None
    inst = _averages_only(_copied(source) if path is None else read_recording(path))
    ctf_header = CtfHeader.read(path) if path and path.is_dir() else None
    if isinstance(inst, list):
        inst = [prepare_channels(e, options, decisions, needs_positions) for e in inst]
    else:
        inst = prepare_channels(inst, options, decisions, needs_positions)
    info = (inst[0] if isinstance(inst, list) else inst).info

    wanted = options.wanted
    is_cut = isinstance(inst, mne.io.BaseRaw) and bool(wanted)
    if not is_cut:
        for name in filter(options.is_given, CUTTING):
            decisions.refuse(name, "no trials are cut from continuous data")

    found: list[Condition] = []
    is_ctf = ctf_header is not None
    cutting = between = None
    if is_cut:
        if options.fits_patterns and options.window is None:
            options = replace(options, window=_long_window(inst, options, decisions))
        if options.each_trial:
            options = _for_single_events(options, decisions)
        cutting = _cutting(options, decisions)
        raw, inst = inst, make_epochs(inst, **cutting)
        moved = before_the_event([inst], options, decisions)
        if moved is not options:
            cutting["baseline"] = moved.baseline
            inst.apply_baseline(moved.baseline, verbose=False)
        if options.each_trial:
            between = between_events(raw, inst)
    elif isinstance(inst, list):
        found = conditions.of_averages(inst, wanted)
        inst = [condition.evoked for condition in found]
        subtract_baselines(inst, is_ctf, options, decisions)
        singles = [each.comment for each in independent(inst) if each.nave <= 1]
        # One average that has its own noise is the same for any number of trials.
        if singles and len(inst) > 1 and not options.fits_patterns:
            warn_of_a_single_trial(singles)
    elif isinstance(inst, mne.BaseEpochs):
        if options.fits_patterns:  # which counts the trials
            inst.drop_bad(verbose="warning")
        if wanted:
            groups = conditions.event_groups(inst, wanted)
            inst = conditions.trials_of(inst, sum(groups.values(), []))
        if inst.baseline is None and inst.tmin < 0:
            options = before_the_event([inst], options, decisions)
        subtract_baseline(inst, is_ctf, options, decisions)
    elif options.is_given("baseline"):
        decisions.refuse("baseline", "continuous data have no baseline")

    if options.each_trial:
        _keep_usable_trials(inst)
    is_ongoing = _is_ongoing(inst, is_cut, options, decisions)
    if isinstance(inst, mne.BaseEpochs):
        if not (is_ongoing or options.fits_patterns):
            warn_of_a_response_in_the_baseline(inst)
        found = conditions.of_trials(inst, conditions.event_groups(inst, wanted))
    if options.measure == "induced" and not isinstance(inst, mne.BaseEpochs):
        raise ValueError(
            'measure="induced" needs trials, whose average lacks that power. Give epochs, '
            "or continuous data with the conditions to cut trials around."
        )
    if options.difference and options.ongoing:
        raise ValueError(
            'A difference of ongoing data needs measure="induced", and a band.'
        )
    return PreparedData(
        inst,
        info,
        found,
        is_cut,
        is_ongoing,
        path,
        ctf_header,
        options,
        decisions,
        cutting,
        between,
    )


def _copied(inst: Timed) -> Loaded:
    if isinstance(inst, mne.io.BaseRaw | mne.BaseEpochs):
        return inst.copy()
    for each in as_list(inst) or [None]:
        allowed = "a path, a Raw, Epochs, an Evoked or a list of Evoked"
        check_type("inst", each, mne.Evoked, allowed)
    return [evoked.copy() for evoked in as_list(inst)]


def _averages_only(inst: Loaded) -> Loaded:
    """Leave out any standard errors."""
    if not isinstance(inst, list):
        return inst
    if averages := [evoked for evoked in inst if evoked.kind == "average"]:
        return averages
    raise ValueError("The data are only standard errors, and no average.")


def _long_window(
    raw: mne.io.BaseRaw, options: Options, decisions: Decisions
) -> tuple[float, float]:
    """Give the span of trials for induced power or a steady response."""
    annotations = raw.annotations
    texts = list(map(str, annotations.description))
    names = [
        name
        for each in options.wanted
        for name in conditions.matching(each, set(texts))
    ]
    durations = annotations.duration[np.isin(texts, names)]
    end = options.tmax
    if end is None and len(durations) and durations.min() > _INDUCED_WINDOW[1]:
        end = float(min(durations.min(), _LONGEST_TRIAL))
    if end is None and options.frequencies:
        raise ValueError("frequencies needs the trials' length. Give window or tmax.")
    starts = [0.0 if options.frequencies else _INDUCED_WINDOW[0], options.tmin]
    if isinstance(options.baseline, list | tuple):
        starts.append(options.baseline[0])
    start = min(each for each in starts if each is not None)
    end = _INDUCED_WINDOW[1] if end is None else end
    choice = f"Trials are cut from {start:g} to {end:g} s"
    decisions.add(choice, "rhythms need longer ones than a response", "window")
    return start, end


def _for_single_events(options: Options, decisions: Decisions) -> Options:
    """Fill in how spikes are cut. They are marked at their peak, and they are large."""
    window, baseline, reject = options.window, options.baseline, options.reject
    window = window or _EVENT_WINDOW
    if isinstance(baseline, str) and window[0] <= 2 * _EVENT_ONSET:
        baseline = None, _EVENT_ONSET
        choice = f"The baseline ends at {_EVENT_ONSET:g} s"
        decisions.add(choice, "an event may begin before its mark", "baseline")
    if reject == "auto":
        reject = None
        decisions.add("No trial is rejected", "each has rows of its own", "reject")
    return replace(options, window=window, baseline=baseline, reject=reject)


def _keep_usable_trials(inst: Loaded) -> None:
    if not isinstance(inst, mne.BaseEpochs):
        raise ValueError(
            "each_trial needs trials. Give epochs, or continuous data with the conditions "
            "to cut trials around."
        )
    inst.drop_bad(verbose="warning")
    check_limit("The number of trials to fit alone", len(inst), _MOST_EVENTS)
    if 0 < len(unusable := unusable_trials(inst)) < len(inst):
        numbers = name_list(map(str, inst.selection[unusable]), 20)
        warn(
            f"Trials without a fit: {numbers}. They are flat or not finite.",
            IgnoredWarning,
        )
        inst.drop(unusable, verbose="warning")


def _cutting(options: Options, decisions: Decisions) -> Json:
    """Give the arguments of ``make_epochs``."""
    tmin, tmax = options.window or WINDOW
    baseline = options.baseline
    if isinstance(baseline, str):
        baseline = usual_baseline(tmin, decisions)
    reject = options.reject
    if reject == "auto" and options.measure == "induced":
        choice = "Outlying segments count less, and no trial is rejected"
        decisions.add(choice, "a large range may be the very rhythm", "reject")
        reject = None
    elif reject == "auto":
        choice = "Trials with an outlying range are rejected"
        decisions.add(choice, "no limits were given", "reject")
    return dict(
        conditions=options.wanted,
        tmin=tmin,
        tmax=tmax,
        baseline=baseline,
        reject=reject,
        stim_channel=options.stim_channel,
        trigger_mask=options.trigger_mask,
        trigger_edges=options.trigger_edges,
    )


def _is_ongoing(
    inst: Loaded, is_cut: bool, options: Options, decisions: Decisions
) -> bool:
    stated = options.ongoing
    if not isinstance(inst, mne.BaseEpochs):
        is_raw = not isinstance(inst, list)
        if stated is not None and stated != is_raw:
            kind = "no trials are cut" if is_raw else "the data are averages"
            decisions.refuse("ongoing", kind)
        return is_raw
    if stated is not None:
        return bool(stated)
    if (
        is_cut
        or options.fits_patterns
        or options.difference
        or options.each_trial
        or not are_fixed_length(inst)
    ):
        return False
    reason = "they lie at even steps, and their average holds no response"
    decisions.add("The epochs count as ongoing data", reason, "ongoing")
    return True
