"""Choose and subtract the baseline of trials and averages."""

from collections.abc import Sequence
from dataclasses import replace

import mne

from .._data.epochs import warn_of_the_baseline
from .._data.noise_cov import baseline_span, begins_before
from .decisions import Decisions
from .options import Options, Span


def usual_baseline(tmin: float, decisions: Decisions) -> Span:
    """Give the baseline of data that begin at ``tmin``, and have none."""
    if tmin < 0:
        choice = "The mean before zero is subtracted"
        decisions.add(choice, "the data had no baseline", "baseline")
        return None, 0
    decisions.add("The whole mean is subtracted", "nothing precedes zero", "baseline")
    return None, None


def subtract_baseline(
    inst: mne.BaseEpochs | mne.Evoked,
    is_ctf: bool,
    options: Options,
    decisions: Decisions,
) -> None:
    """Subtract the baseline that is given, or the usual one if the data need one."""
    baseline = options.baseline
    if isinstance(baseline, str):
        # CTF's sensors have large offsets, so they always need one.
        needs_one = inst.times[0] < 0 or is_ctf or options.fits_patterns
        if inst.baseline is not None or not needs_one:
            return
        baseline = usual_baseline(inst.times[0], decisions)
    if baseline is not None:
        inst.apply_baseline(tuple(baseline), verbose=False)


def before_the_event(
    parts: Sequence[mne.BaseEpochs | mne.Evoked], options: Options, decisions: Decisions
) -> Options:
    """End an open baseline halfway to zero, if the event begins before that mark."""
    if not isinstance(options.baseline, str) or options.fits_patterns:
        return options
    for part in parts:
        evoked = part if isinstance(part, mne.Evoked) else part.average()
        if begins_before(evoked, 0):
            end = evoked.times[0] / 2
            reason = "the event begins before its mark"
            decisions.add(f"The baseline ends at {end:.3g} s", reason, "baseline")
            return replace(options, baseline=(None, end))
    return options


def subtract_baselines(
    evokeds: list[mne.Evoked], is_ctf: bool, options: Options, decisions: Decisions
) -> None:
    """Give some averages their baseline, which must not hold the event itself."""
    if all(each.baseline is None for each in evokeds):
        options = before_the_event(evokeds, options, decisions)
    for evoked in evokeds:
        subtract_baseline(evoked, is_ctf, options, decisions)
        span = baseline_span(evoked)
        if span and begins_before(evoked, span.tmax or 0):
            warn_of_the_baseline(span)
