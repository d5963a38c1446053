"""The sources whose power in a band changes, from the baseline or between conditions."""

from dataclasses import astuple

import mne
import numpy as np
from scipy import signal

from ..._base.parallel import one_thread
from ..._base.typing import Array, Band
from ..._data import band_segments as cut
from ..._data.conditions import Condition
from ..._data.recording import Recording
from ..._data.whitening.space import SensorSpace
from ..._multidipole import PowerChanges, Segments
from ..._multidipole.segments import FIRST, NEITHER, SECOND
from ..estimator import PEBInverse
from .measures import Measures, fit_patterns, positions_of, topographies_of

CHANGE_COLUMNS = ["change", "change_low", "change_high"]
# A time-frequency map has windows of so many seconds, and reaches this far beyond the band.
_MAP_WINDOW = 0.5
_MAP_MARGIN = 2.0
_MAP_TIMES = 100


def _starts_and_sides(spans: dict[int, slice], n_times: int, length: int) -> Array:
    """Give the segments' first samples and sides. Those outside the spans have none."""
    edges = sorted(
        {0, n_times, *(e for s in spans.values() for e in (s.start, s.stop))}
    )
    found = []
    for span in map(slice, edges[:-1], edges[1:]):
        side = next((side for side, own in spans.items() if own == span), NEITHER)
        if side == NEITHER and length / 4 < span.stop - span.start < length:
            start = min(span.start, n_times - length)  # it may reach into a span
            span = slice(start, start + length)
        found += [(start, side) for start in cut.segment_starts(span, length)]
    return np.transpose(found)


def read_segments(
    conditions: list[Condition], space: SensorSpace, spans: list[slice], band: Band
) -> Segments:
    """Cut one condition's window and baseline, or the windows of two conditions."""
    epochs = conditions[0].inst
    length = cut.segment_length(spans, epochs.info["sfreq"], band)
    basis = cut.band_basis(length, epochs.info["sfreq"], band)
    samples, trials, sides = [], [], []
    n_earlier = 0
    for condition, side in zip(conditions, (FIRST, SECOND), strict=False):
        own_spans = dict(zip((side, SECOND), spans, strict=False))
        starts, own_sides = _starts_and_sides(own_spans, len(epochs.times), length)
        own = cut.induced_segments(condition.inst, space, starts, basis)
        samples.append(own.reshape(-1, *own.shape[2:]))
        trials.append(n_earlier + np.arange(len(own)).repeat(len(starts)))
        sides.append(np.tile(own_sides, len(own)))
        n_earlier += len(own)
    return Segments(*map(np.concatenate, (samples, trials, sides)))


def compared_spans(
    conditions: list[Condition], tmin: float | None, tmax: float | None
) -> list[slice]:
    """Give the window's samples, and for one condition the baseline's. Check the trials."""
    for condition in conditions:
        if (count := len(condition.inst)) < cut.FEWEST_TRIALS:
            raise ValueError(
                f"A change of power needs {cut.FEWEST_TRIALS} trials of each condition, "
                f"and {condition.name!r} has {count}."
            )
    epochs = conditions[0].inst
    active = cut.active_span(epochs, tmin, tmax)
    return (
        [active] if len(conditions) == 2 else [active, cut.quiet_span(epochs, active)]
    )


def _spectrogram(
    epochs: mne.BaseEpochs, ch_names: list[str], weights: Array, length: int, band: Band
) -> tuple[Array, Array, Array]:
    """Give the frequencies, the times and the mean induced power of some filters."""
    recording = Recording(epochs)
    signals = np.array(
        [weights @ recording.read(t, ch_names) for t in recording.stretches]
    )
    hop = (signals.shape[2] - length) // _MAP_TIMES + 1
    power = 0.0
    for trial in cut.without_averages(signals, epochs):
        frequencies, times, own = signal.spectrogram(
            trial,
            recording.sfreq,
            "hann",
            length,
            length - min(hop, length),
            2 * length,
        )
        power += own / len(signals)
    lowest = max((band[0] or 0) / _MAP_MARGIN, recording.sfreq / length)
    highest = min((band[1] or np.inf) * _MAP_MARGIN, epochs.info["lowpass"])
    is_shown = (frequencies >= min(lowest, band[0] or 0)) & (frequencies <= highest)
    return frequencies[is_shown], epochs.times[0] + times, np.array(power)[:, is_shown]


def _time_frequency_maps(
    conditions: list[Condition],
    space: SensorSpace,
    filters: Array,
    spans: list[slice],
    band: Band,
) -> tuple[Array, Array, Array]:
    """Give the frequencies, the times, and each filter's change of power in dB."""
    epochs = conditions[0].inst
    sfreq = epochs.info["sfreq"]
    length = min(cut.segment_length(spans, sfreq, band), round(_MAP_WINDOW * sfreq))
    (frequencies, times, power), *others = (
        _spectrogram(each.inst, space.ch_names, filters @ space.whitener, length, band)
        for each in conditions
    )
    if others:
        reference = others[0][2]
    else:
        quiet = epochs.times[spans[1]]
        outside = np.abs(times - quiet.mean()) - (np.ptp(quiet) - length / sfreq) / 2
        reference = power[..., outside <= max(outside.min(), 0)].mean(2, keepdims=True)
    return frequencies, times, 10 * np.log10((power + 1e-300) / (reference + 1e-300))


def fit_induced(inverse: PEBInverse, conditions: list[Condition]) -> Measures:
    """Fit an inversion to the change of one condition, or of the first of two.

    Its ``band``, ``tmin`` and ``tmax`` say where that change is sought.
    """
    band = inverse.band
    assert band is not None
    spans = compared_spans(conditions, inverse.tmin, inverse.tmax)
    data, model = inverse._prepare([each.inst for each in conditions])
    segments = read_segments(conditions, data.space, spans, band)
    with one_thread():
        changes = PowerChanges(segments, data.gain, data.sources.positions)
    sources = fit_patterns(inverse, data, model, changes.patterns)

    table = positions_of(sources).assign(amplitude=[s.power**0.5 for s in sources])
    topographies = topographies_of(sources, data.space.n_modes)
    found = [astuple(changes.change_of(each)) for each in topographies]
    table[CHANGE_COLUMNS] = np.reshape(found, (-1, 3))
    filters = np.array(
        [*map(changes.filter_of, topographies)] or [np.zeros(data.space.n_modes)]
    )
    maps = _time_frequency_maps(conditions, data.space, filters, spans, band)
    fields = changes.patterns.values
    moment = fields * changes.signs @ fields.T / fields.shape[1]
    window = conditions[0].inst.times[spans[0]][[0, -1]]
    edges = band[0] or 0, min(band[1] or np.inf, maps[0][-1])
    return Measures(table, moment, *maps, np.array([window, edges]), filters)
