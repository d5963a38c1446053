"""Cut continuous data into trials around their events."""

from collections.abc import Mapping, Sequence

import mne
import numpy as np

from .._checks import check_number, check_option
from .._logging import logger, warn
from .._typing import Array
from ..sensors import Recording
from ..sensors.gaps import annotation_spans, is_bad, is_join
from ..sensors.kinds import good_types
from .conditions import require_matching

# A trial is an outlier if a channel's range is this many times its median over trials.
_OUTLIER = 4.0


def _onsets(raw: mne.io.BaseRaw) -> dict[str, Array]:
    """Give the samples of each annotation's text, and of each code of a trigger channel."""
    starts = annotation_spans(raw)[:, 0]
    texts = raw.annotations.description
    onsets = {
        str(text): starts[texts == text]
        for text in sorted(set(texts))
        if not (is_bad(text) or is_join(text))
    }
    if "stim" in raw.get_channel_types():
        options = dict(shortest_event=1, initial_event=True)
        events = mne.find_events(raw, **options, verbose="error")
        for code in np.unique(events[:, 2]):
            samples = events[events[:, 2] == code, 0] - raw.first_samp
            onsets.setdefault(str(code), samples)
    if not onsets:
        raise ValueError(
            "The recording has no annotations and no triggers, so it has no conditions."
        )
    return onsets


def _events(raw: mne.io.BaseRaw, wanted: Sequence[str]) -> tuple[Array, dict[str, int]]:
    """Give MNE's events of the wanted conditions, in order of time."""
    onsets = _onsets(raw)
    names = sorted({name for text in wanted for name in require_matching(text, onsets)})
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
    events, event_id = _events(raw, wanted)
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
                "channels, the window and the limits of rejection."
            )
    if not len(epochs):
        raise ValueError(
            "No trial is left. Check the window and the limits of rejection."
        )
    return epochs
