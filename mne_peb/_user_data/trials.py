"""Cut continuous data into trials around their events."""

from collections.abc import Mapping, Sequence

import mne
import numpy as np
from scipy import signal

from .._common.checks import check_number, check_option, name_list
from .._common.logging import logger, warn
from .._common.mne_private import original_sfreq
from .._common.typing import Array
from .._whitening import Recording
from .._whitening.gaps import annotation_spans, is_bad, is_join
from .._whitening.kinds import good_types
from .._whitening.selection import band_limit
from ..exceptions import FewSamplesWarning, TriggerError, TriggerWarning
from .conditions import require_matching
from .triggers import TriggerOptions, Triggers, read_triggers

# A trial is an outlier if a channel's range is this many times its median over trials.
_OUTLIER = 4.0
# An average holds a response if it has this many times the power that noise leaves, in Hz.
_LOCKED = 2.0
_RESPONSE_BAND = 1.0, 45.0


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


def _outliers(epochs: mne.BaseEpochs) -> Array:
    """List the trials in which some channel has an unusual range: at most half of them."""
    good = list(good_types(epochs.info))
    ranges = np.ptp(epochs.get_data(good or "all"), axis=2)
    usual = np.median(ranges, axis=0)
    worst = np.max(ranges / np.where(usual > 0, usual, np.inf), axis=1)
    return np.flatnonzero(worst > max(_OUTLIER, np.median(worst)))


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
    check_number("tmin", tmin, -60, 60)
    check_number("tmax", tmax, tmin, 60, strict=True)
    if not isinstance(reject, Mapping):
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


def _locked_power(epochs: mne.BaseEpochs) -> float:
    """Give the average's power over what the trials' noise alone would leave in it."""
    recording = Recording(epochs)
    names = list(good_types(epochs.info)) or epochs.ch_names
    total = squares = np.zeros(())
    for stretch in recording.stretches:
        # A drift and the mains repeat in every epoch too.
        trial = signal.detrend(recording.read(stretch, names, clean=False))
        trial = band_limit(
            trial * signal.get_window("hann", len(stretch)),
            recording.sfreq,
            _RESPONSE_BAND,
        )
        total = total + trial
        squares = squares + np.sum(trial**2, axis=1)
    varies = squares > 0
    ratios = np.sum(total[varies] ** 2, axis=1) / squares[varies]
    return float(ratios.mean()) if len(ratios) else 0.0


def are_fixed_length(epochs: mne.BaseEpochs) -> bool:
    """Tell whether epochs only tile a continuous recording, and are not around events.

    Trials at a fixed interval have pauses between them, or a response in their average.
    """
    if len(set(epochs.events[:, 2])) > 1 or epochs.times[0] != 0 or len(epochs) < 2:
        return False
    steps = np.diff(np.sort(epochs.events[:, 0]))
    # Dropped epochs leave multiples of the step, each rounded to whole samples.
    counts = np.round(steps / max(steps.min(), 1))
    if np.any(np.abs(steps - counts * steps.min()) > counts):
        return False
    # Events count the samples of the recording before any decimation.
    seconds_apart = steps.min() / original_sfreq(epochs)
    if seconds_apart > (len(epochs.times) + 1.5) / epochs.info["sfreq"]:
        return False
    return _locked_power(epochs) < _LOCKED
