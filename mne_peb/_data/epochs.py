"""Cut continuous data into trials around their events."""

from collections.abc import Mapping, Sequence
from numbers import Real

import mne
import numpy as np
from scipy import signal

from .._base.checks import check_number, check_option, name_list
from .._base.logging import logger, warn
from .._base.mne_private import original_sfreq
from .._base.typing import Array
from ..exceptions import DataWarning, FewSamplesWarning, TriggerError, TriggerWarning
from .channels.kinds import good_types
from .conditions import require_matching
from .gaps import annotation_spans, is_bad, is_join
from .noise_cov import baseline_span
from .recording import Recording
from .triggers import TriggerOptions, Triggers, read_triggers
from .window import Selection, band_limit

# A trial is an outlier if a channel's range is this many times its median over trials.
_OUTLIER = 4.0
# An average holds a response if it has this many times the power that noise leaves, in Hz.
_LOCKED = 2.0
_RESPONSE_BAND = 1.0, 45.0
# Epochs with pauses or several codes are ongoing data only below this ratio.
_SURELY_UNLOCKED = 1.5
# This share of their steps must be even. The others may be joins between recordings.
_EVEN_STEPS = 0.9
# A baseline holds a response from this ratio on.
_LOCKED_BASELINE = 5.0
_MOST_BETWEEN = 128
# By channel type: a range that no trial has, its unit, and a usual limit.
_IMPOSSIBLE_RANGES = dict(
    mag=(1e-6, "T", 4e-12),
    grad=(1e-5, "T/m", 4e-10),
    **dict.fromkeys(["eeg", "eog", "ecg", "emg"], (0.04, "V", 150e-6)),
)


def _annotated_onsets(raw: mne.io.BaseRaw) -> dict[str, Array]:
    """Give the samples of each annotation's text."""
    starts = annotation_spans(raw)[:, 0]
    texts = raw.annotations.description
    return {
        str(text): starts[texts == text]
        for text in sorted(set(texts))
        if not (is_bad(text) or is_join(text))
    }


def _triggered_onsets(lines: list[Triggers], codes: list[int]) -> dict[str, Array]:
    """Give the samples of some codes, and warn of the events that were doubtful."""
    onsets = {}
    used: dict[str, Triggers] = {}
    for code in codes:
        first, *others = (line for line in lines if code in line.onsets)
        if any(other.onsets[code] != first.onsets[code] for other in others):
            channels = name_list(line.channel for line in (first, *others))
            raise TriggerError(
                f"The code {code} is on several trigger channels, at different times: "
                f"{channels}. Choose one with stim_channel."
            )
        onsets[str(code)] = np.array(first.onsets[code])
        used[first.channel] = first
    for channel, line in used.items():
        if doubts := line.describe_doubts(set(codes)):
            warn(
                f"Some events on {channel} are doubtful: {doubts}. Check the counts of "
                "trials, or choose stim_channel, trigger_mask and trigger_edges.",
                TriggerWarning,
            )
    return onsets


def _onsets(
    raw: mne.io.BaseRaw, wanted: Sequence[str], options: TriggerOptions
) -> dict[str, Array]:
    """Give the samples of the wanted annotations and trigger codes, by name."""
    lines = read_triggers(raw, options)
    codes = [str(code) for code in sorted({c for line in lines for c in line.onsets})]
    annotated = _annotated_onsets(raw)
    if options != TriggerOptions():  # then a code is meant, if both have one name
        annotated = {name: at for name, at in annotated.items() if name not in codes}
    known = list(dict.fromkeys([*annotated, *codes]))
    if not known:
        raise ValueError(
            "The recording has no annotations and no triggers, so it has no conditions."
        )
    names = {name for text in wanted for name in require_matching(text, known)}
    triggered = sorted(int(name) for name in names - set(annotated))
    if not triggered and options != TriggerOptions():
        raise ValueError(
            "stim_channel, trigger_mask and trigger_edges cannot apply, since "
            f"{name_list(sorted(names))} are annotations. Leave them out."
        )
    onsets = {name: annotated[name] for name in names & set(annotated)}
    return onsets | _triggered_onsets(lines, triggered)


def _events(
    raw: mne.io.BaseRaw, wanted: Sequence[str], options: TriggerOptions
) -> tuple[Array, dict[str, int]]:
    """Give MNE's events of the wanted conditions, in order of time."""
    onsets = _onsets(raw, wanted, options)
    names = sorted(onsets)
    event_id = {name: code for code, name in enumerate(names, 1)}
    rows = {
        (sample + raw.first_samp, 0, event_id[name])
        for name in names
        for sample in onsets[name].tolist()
    }
    events = np.array(sorted(rows))
    if len(shared := np.flatnonzero(np.diff(events[:, 0]) == 0)):
        sample, _, first = events[shared[0]]
        second = events[shared[0] + 1, 2]
        raise ValueError(
            f"The conditions {names[first - 1]!r} and {names[second - 1]!r} share an event "
            f"at {(sample - raw.first_samp) / raw.info['sfreq']:.3f} s. Choose one of them."
        )
    return events, event_id


def between_events(raw: mne.io.BaseRaw, epochs: mne.BaseEpochs) -> mne.Epochs | None:
    """Cut trials like some others where none of those lies, if there is room for any."""
    step = len(epochs.times)
    samples = np.arange(raw.first_samp + step, raw.last_samp - step, step)
    distances = np.abs(samples[:, None] - epochs.events[:, 0]).min(axis=1)
    samples = samples[distances >= step]
    if not len(samples):
        return None
    samples = samples[:: -(-len(samples) // _MOST_BETWEEN)]
    events = np.column_stack([samples, 0 * samples, np.ones_like(samples)])
    span = epochs.tmin, epochs.tmax
    quiet = mne.Epochs(
        raw, events, None, *span, epochs.baseline, preload=True, verbose="error"
    )
    if len(quiet):
        quiet.drop(unusable_trials(quiet), verbose="error")
    # Events that nobody has marked would count as noise.
    return quiet.drop(_outliers(quiet), verbose="error") if len(quiet) else None


def unusable_trials(epochs: mne.BaseEpochs) -> Array:
    """List the trials that are flat, or have a value that is not finite."""
    good = list(good_types(epochs.info))
    ranges = np.ptp(epochs.get_data(good), axis=2)
    return np.flatnonzero(~np.isfinite(ranges).all(axis=1) | ~ranges.any(axis=1))


def _outliers(epochs: mne.BaseEpochs) -> Array:
    """List the trials in which some channel has an unusual range: at most half of them."""
    good = list(good_types(epochs.info))
    ranges = np.ptp(epochs.get_data(good or "all"), axis=2)
    usual = np.median(ranges, axis=0)
    worst = np.max(ranges / np.where(usual > 0, usual, np.inf), axis=1)
    return np.flatnonzero(worst > max(_OUTLIER, np.median(worst)))


def _check_limits(reject: Mapping[str, float]) -> None:
    for kind, limit in reject.items():
        most, unit, usual = _IMPOSSIBLE_RANGES.get(kind, (np.inf, "", 0))
        if isinstance(limit, Real) and most < float(limit) < np.inf:
            raise ValueError(
                f"reject has {kind}={limit:g}, which no trial reaches. Its unit is {unit}, "
                f"as in {kind}={usual:g}."
            )


def make_epochs(
    raw: mne.io.BaseRaw,
    conditions: Sequence[str] | str,
    *,
    tmin: float = -0.2,
    tmax: float = 0.5,
    baseline: tuple[float | None, float | None] | None = (None, 0),
    reject: Mapping[str, float] | str | None = "auto",
    stim_channel: str | None = None,
    trigger_mask: int | None = None,
    trigger_edges: str = "auto",
) -> mne.Epochs:
    """Make epochs around a recording's annotations or triggers.

    Trials that touch a bad span, a join or an end of the recording are dropped.

    Parameters
    ----------
    raw : Raw
        The recording. It is not changed.
    conditions : str | list of str
        Annotations' texts or their tags, or a trigger channel's codes such as "3".
    tmin, tmax : float
        The window around each event, in seconds.
    baseline : tuple | None
        The span whose mean is subtracted, as in MNE.
    reject : "auto" | dict | None
        "auto" drops a trial if a channel's range is over 4 times its median over trials.
        A dict gives MNE's limits by channel type, such as ``dict(eeg=150e-6)``.
    stim_channel : str | None
        The channel that holds the triggers. None takes "STI101" or "STI 014", or else
        whichever trigger channel has the code.
    trigger_mask : int | None
        Keep only these bits of that channel, such as 255 to leave out the buttons.
    trigger_edges : "auto" | "rising" | "any" | "falling"
        "auto" gives one event for each trigger that was sent, and a warning counts the
        doubtful ones. The others take the line as it is: "rising" each step up, "any"
        each change to another code, and "falling" the end of each code.

    Returns
    -------
    epochs : mne.Epochs
        Preloaded, with the reasons for dropped trials in ``drop_log``.

    See Also
    --------
    mne_peb.average_conditions : Average them.

    Examples
    --------
    >>> list(mne_peb.make_epochs(raw, "square").event_id)
    ['square']
    """
    check_number("tmin, in seconds,", tmin, -60, 60)
    check_number("tmax, in seconds,", tmax, tmin, 60, strict=True)
    if isinstance(reject, Mapping):
        _check_limits(reject)
    else:
        check_option("reject, if not a dict,", reject, ["auto", None])
    recording = Recording([raw], kinds=["Raw"])
    wanted = [conditions] if isinstance(conditions, str) else conditions
    events, event_id = _events(
        raw, wanted, TriggerOptions(stim_channel, trigger_mask, trigger_edges)
    )
    options = dict(
        proj=False, reject_by_annotation=False, preload=True, verbose="error"
    )
    epochs = mne.Epochs(raw, events, event_id, tmin, tmax, baseline, **options)

    first = epochs.events[:, 0] - raw.first_samp + round(epochs.tmin * recording.sfreq)
    is_clean = np.zeros(len(epochs), bool)
    for stretch in recording.stretches:
        is_clean |= (first >= stretch.start) & (
            first + len(epochs.times) <= stretch.stop
        )
    epochs.drop(~is_clean, "BAD", verbose="error")
    if isinstance(reject, Mapping) and len(epochs):
        epochs.drop_bad(dict(reject), verbose="error")
    elif reject == "auto" and len(epochs):
        epochs.drop(_outliers(epochs), "OUTLIER", verbose="error")

    for name, code in event_id.items():
        kept = np.sum(epochs.events[:, 2] == code)
        total = np.sum(events[:, 2] == code)
        logger.info(f"{name}: kept {kept} of {total} trials.")
        if kept < total / 2:
            warn(
                f"Only {kept} of the {total} trials of {name!r} are left. Check the bad "
                "channels, the window and the limits of rejection.",
                FewSamplesWarning,
            )
    if not len(epochs):
        raise ValueError(
            "No trial is left. Check the window and the limits of rejection."
        )
    return epochs


def _locked_power(epochs: mne.BaseEpochs, baseline: Selection | None = None) -> float:
    """Give the averages' power over what the trials' noise alone would leave in them.

    It is that of each code's whole epoch without its drift, or else of a baseline.
    """
    recording = (baseline or Selection()).of(Recording(epochs))
    names = list(good_types(epochs.info)) or epochs.ch_names
    totals: dict[int, Array] = {}
    squares = np.zeros(len(names))
    for stretch, code in zip(
        recording.stretches, recording.parts[0].events[:, 2], strict=True
    ):
        trial = recording.read(stretch, names, clean=False)
        if baseline is None:  # a drift and the mains repeat in every epoch too
            trial = signal.detrend(trial) * signal.get_window("hann", len(stretch))
        trial = band_limit(trial, recording.sfreq, _RESPONSE_BAND)
        totals[code] = totals.get(code, 0) + trial
        squares += np.sum(trial**2, axis=1)
    locked = np.sum(np.square(list(totals.values())), axis=(0, 2))
    varies = squares > 0
    return float(np.mean(locked[varies] / squares[varies])) if varies.any() else 0.0


def warn_of_a_response_in_the_baseline(epochs: mne.BaseEpochs) -> None:
    """Say so if the trials agree with each other where they should hold only noise."""
    span = baseline_span(epochs)
    if span and _locked_power(epochs, span) > _LOCKED_BASELINE:
        warn_of_the_baseline(span)


def warn_of_the_baseline(span: Selection) -> None:
    """Say that a baseline holds a response."""
    warn(
        f"The baseline, {span.tmin:.3g} to {span.tmax:.3g} s, holds a response, as it "
        "does before a button press or a spike's peak. As a baseline and as noise, that "
        "makes false sources. Move it to a quiet span with baseline, and widen the epochs "
        "with window if need be.",
        DataWarning,
    )


def are_fixed_length(epochs: mne.BaseEpochs) -> bool:
    """Tell whether epochs only cut up a continuous recording, and are not around events.

    They begin at zero and at even steps, and their averages hold no response.
    """
    if epochs.times[0] != 0 or len(epochs) < 2:
        return False
    steps = np.diff(np.sort(epochs.events[:, 0]))
    step = np.quantile(steps, 1 - _EVEN_STEPS, method="lower")
    # Dropped epochs leave multiples of the step, each rounded to whole samples.
    counts = np.round(steps / max(step, 1))
    n_codes = len(set(epochs.events[:, 2]))
    n_uneven = np.sum(np.abs(steps - counts * step) > counts)
    if n_uneven > max((1 - _EVEN_STEPS) * len(steps), n_codes - 1):
        return False
    # Events count the samples of the recording before any decimation.
    has_pauses = (
        step / original_sfreq(epochs) > (len(epochs.times) + 1.5) / epochs.info["sfreq"]
    )
    locked = _locked_power(epochs)
    if (has_pauses or n_codes > 1) and _SURELY_UNLOCKED <= locked < _LOCKED:
        warn(
            "These epochs are averaged as trials, but hardly hold a response. Pass "
            "ongoing=True if they are rest, or ongoing=False if they are trials.",
            DataWarning,
        )
        return False
    return locked < _LOCKED
