"""Cut trials into tapered segments of one length, and keep their cosines in a band."""

from collections.abc import Sequence

import mne
import numpy as np
from scipy import fft, signal

from .._base.typing import Array, Band
from .conditions import Condition
from .noise_cov import baseline_span
from .recording import Recording
from .whitening.space import SensorSpace
from .window import Selection

# With fewer trials than this on a side, their spread says too little.
FEWEST_TRIALS = 6
# A segment lasts at most this many seconds, or else so many cycles of the band's centre.
_LONGEST = 1.0
_CYCLES = 4


def span_of(epochs: mne.BaseEpochs, selection: Selection) -> slice:
    """Give the samples of each trial that lie in a window."""
    recording = Recording(epochs)
    if (window := selection.window(recording, recording.stretches[0])) is None:
        raise selection.nothing_left()
    return window.span


def active_span(
    epochs: mne.BaseEpochs, tmin: float | None, tmax: float | None
) -> slice:
    """Give those of the fitted window, which begins at zero unless it is said otherwise."""
    if tmin is None and epochs.times[0] < 0 < (np.inf if tmax is None else tmax):
        tmin = 0.0 if epochs.times[-1] > 0 else None
    return span_of(epochs, Selection(tmin, tmax))


def quiet_span(epochs: mne.BaseEpochs, active: slice) -> slice:
    """Give those of the baseline, which the window must not reach into."""
    if (baseline := baseline_span(epochs)) is None:
        raise ValueError(
            "A change of power needs a baseline, and the trials have none. Begin them "
            "before zero, or give baseline, or name two conditions as difference."
        )
    quiet = span_of(epochs, baseline)
    if max(quiet.start, active.start) < min(quiet.stop, active.stop):
        times = epochs.times
        raise ValueError(
            f"The baseline, {baseline.tmin:.3g} to {baseline.tmax:.3g} s, overlaps the "
            f"window, {times[active.start]:.3g} to {times[active.stop - 1]:.3g} s. Move "
            "baseline, or tmin and tmax."
        )
    return quiet


def segment_length(spans: Sequence[slice], sfreq: float, band: Band) -> int:
    """Give one length for all spans, so that the taper and the leakage are the same."""
    low, high = band[0] or 0, min(band[1] or np.inf, sfreq / 2)
    centre = (low + high) / 2
    shortest = min(span.stop - span.start for span in spans)
    if shortest / sfreq < 1 / centre:
        raise ValueError(
            f"The window or the baseline lasts {shortest / sfreq:.3g} s, which is less "
            f"than one cycle of {centre:g} Hz. Lengthen it, or give a higher band."
        )
    return min(shortest, round(max(_LONGEST, _CYCLES / centre) * sfreq))


def band_basis(length: int, sfreq: float, band: Band) -> Array:
    """Give the map (length, n_cosines) from a segment to terms whose squares sum to power.

    It takes out the trend, and tapers. A narrow band keeps the nearest cosine.
    """
    frequencies = np.arange(length) * sfreq / (2 * length)
    outside = np.maximum(
        (band[0] or 0) - frequencies, frequencies - (band[1] or np.inf)
    )
    orders = np.flatnonzero(outside <= max(outside.min(), 0))
    cosines = fft.idct(1.0 * (orders[:, None] == np.arange(length)), norm="ortho")
    taper = signal.windows.cosine(length)
    return signal.detrend(cosines * taper / np.linalg.norm(taper)).T


def segment_starts(span: slice, length: int) -> Array:
    """Cover a span with segments that overlap by about half; none if it is too short."""
    spare = span.stop - span.start - length
    if spare < 0:
        return np.zeros(0, int)
    count = 1 + round(2 * spare / length)
    return span.start + np.linspace(0, spare, count).round().astype(int)


def without_averages(values: Array, epochs: mne.BaseEpochs) -> Array:
    """Take each event type's average from its trials' values, and keep their variance.

    Rare types, such as single items, share one: a pair's residuals would be mirror images.
    """
    _, groups, counts = np.unique(
        epochs.events[:, 2], return_inverse=True, return_counts=True
    )
    is_rare = counts[groups] < FEWEST_TRIALS
    groups[is_rare] = -1 if is_rare.sum() >= FEWEST_TRIALS else counts.argmax()
    for group in np.unique(groups):
        count = np.sum(own := groups == group)
        values[own] -= values[own].mean(axis=0)
        values[own] *= np.sqrt(count / max(count - 1, 1))
    return values


def with_enough_trials(conditions: list[Condition]) -> list[Condition]:
    """Leave out the event types with too few trials that a tag's condition holds."""
    tagged = {
        name for each in conditions if len(each.events) > 1 for name in each.events
    }
    return [
        each
        for each in conditions
        if len(each.events) != 1
        or each.events[0] not in tagged
        or len(each.inst) >= FEWEST_TRIALS
    ]


def induced_segments(
    epochs: mne.BaseEpochs, space: SensorSpace, starts: Array, basis: Array
) -> Array:
    """Give them (n_trials, n_starts, n_modes, n_cosines), without the evoked response."""
    recording = Recording(epochs)
    shape = len(recording.stretches), len(starts), space.n_modes, basis.shape[1]
    segments = np.empty(shape)
    for own, trial in zip(segments, recording.stretches, strict=True):
        values = recording.read(trial, space.ch_names)
        for index, start in enumerate(starts):
            own[index] = space.whitener @ (
                values[:, start : start + len(basis)] @ basis
            )
    return without_averages(segments, recording.parts[0])
