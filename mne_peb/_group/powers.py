"""What a study keeps of a recording's induced power or steady response: two moments."""

from contextlib import suppress

import numpy as np

from .._base.typing import Array
from .._data import band_segments as cut
from .._data.conditions import Condition
from .._data.fourier import fourier_coefficients, timed_pieces
from .._data.whitening.space import SensorSpace
from .._inverse.changes.induced import read_segments
from .._localize.options import Options
from .._multidipole.segments import scatter

# A segment with more than this many times the usual power counts as if it had that much.
_OUTLYING = 3.0


def _induced(condition: Condition, space: SensorSpace, options: Options) -> Array:
    epochs, band = condition.inst, options.band
    assert band is not None
    spans = [cut.active_span(epochs, options.tmin, options.tmax)]
    with suppress(ValueError):  # a difference needs no baseline
        quiet = cut.quiet_span(epochs, spans[0])
        cut.segment_length([quiet], epochs.info["sfreq"], band)
        spans.append(quiet)
    segments = read_segments([condition], space, spans, band)
    sizes = np.sum(segments.samples**2, axis=(1, 2))
    weights = np.minimum(1, _OUTLYING * np.median(sizes) / (sizes + 1e-300))
    moments = np.full((2, space.n_modes, space.n_modes), np.nan)
    for moment, side in zip(moments, (1, -1)[: len(spans)], strict=False):
        is_own = segments.sides == side
        moment[:] = scatter(segments.samples, weights * is_own / is_own.sum())
    return moments


def _steady(condition: Condition, space: SensorSpace, options: Options) -> Array:
    assert options.frequencies is not None
    window = options.tmin, options.tmax
    pieces = timed_pieces(condition, window, space, options.frequencies)
    moments = np.zeros((2, space.n_modes, space.n_modes))
    for own, neighbours in fourier_coefficients(pieces, space, options.frequencies):
        means = own.mean(axis=0)[None], neighbours.mean(axis=0)
        moments += [np.real(each.T @ each.conj()) / len(each) / 2 for each in means]
    return moments


def power_moments(condition: Condition, space: SensorSpace, options: Options) -> Array:
    """Give the whitened second moments (2, n_modes, n_modes) of a signal and its reference.

    They are the window's and the baseline's, which is NaN if there is none; or those at the
    frequencies and at their neighbours.
    """
    return (_steady if options.frequencies else _induced)(condition, space, options)


def conditions_of_power(
    conditions: list[Condition], options: Options
) -> list[Condition]:
    """Give the event types, or in their place a tag that holds rare ones."""
    enough = cut.with_enough_trials(conditions)
    common = {each.events[0] for each in enough if len(each.events) == 1}
    tags = [e for e in enough if len(e.events) > 1 and not common.issuperset(e.events)]
    tagged = {name for each in tags for name in each.events}
    types = [e for e in enough if len(e.events) <= 1 and tagged.isdisjoint(e.events)]
    if options.measure == "induced":  # one trial is its own average
        types = [each for each in types if len(each.inst) > 1]
        if conditions and not tags + types:
            raise ValueError(
                "Each event type has one trial, which shows no induced power. Name the "
                "tags that pool them as conditions."
            )
    return tags + types
