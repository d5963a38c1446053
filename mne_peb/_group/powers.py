"""What a study keeps of a recording's induced power or steady response: two moments."""

import numpy as np

from .._base.typing import Array
from .._data import band_segments as cut
from .._data.conditions import Condition
from .._data.fourier import check_frequencies, fourier_coefficients, pieces_of
from .._data.noise_cov import baseline_span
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
    if baseline_span(epochs) is not None:
        spans.append(cut.quiet_span(epochs, spans[0]))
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
    pieces = pieces_of(condition.inst, options.tmin, options.tmax)
    check_frequencies(options.frequencies, pieces)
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
