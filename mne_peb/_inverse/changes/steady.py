"""The sources of a steady response at some frequencies, or of two responses' difference."""

from collections.abc import Sequence

import numpy as np
from scipy import fft, signal

from ..._base.parallel import one_thread
from ..._base.typing import Array
from ..._data.conditions import Condition
from ..._data.fourier import Pieces, fourier_coefficients, timed_pieces
from ..._data.whitening.space import SensorSpace
from ..._multidipole import Coefficients, steady_patterns
from ..estimator import PEBInverse
from .measures import Measures, fit_patterns, positions_of

# From so many trials on, their spread at the frequency itself is a part of the noise.
_FEWEST_TRIALS = 4
# A source's spectrum reaches to this many times the highest frequency.
_SHOWN = 1.5


def _as_rows(values: Array) -> Array:
    """Give complex amplitudes (..., n_modes) as rows: each real part, and its other."""
    return np.stack([values.real, values.imag], axis=-2).reshape(-1, values.shape[-1])


def _with_noise(own: Array, neighbours: Array) -> Coefficients:
    """Average one frequency's trials, and gather all that shows that mean's error."""
    count, mean = len(own), own.mean(axis=0)
    of_trials = _as_rows(neighbours) / np.sqrt(count)
    # A response to the trial's onset is in the neighbours' means.
    noises = [of_trials, _as_rows(neighbours.mean(axis=0))]
    # A rhythm's peak may be narrower than the neighbourhood.
    if count >= _FEWEST_TRIALS:
        spread = _as_rows(own - mean) / np.sqrt(count - 1)
        noises = [np.vstack([of_trials, spread]), noises[1], spread]
    return Coefficients(_as_rows(mean), noises)


def _spectra(pieces: Pieces, weights: Array, ch_names: list[str]) -> Array:
    """Give the complex spectrum of some filters' average, or a recording's amplitudes."""
    signals = [
        weights @ pieces.recording.read(own, ch_names) for own in pieces.stretches
    ]
    spectra = fft.rfft(signal.detrend(signals)) * 2 / len(pieces.stretches[0])
    if np.ptp(pieces.starts) > 0:
        return np.sqrt(np.mean(np.abs(spectra) ** 2, axis=0))
    return spectra.mean(axis=0)


def _coefficients(
    parts: list[Pieces], space: SensorSpace, frequencies: Sequence[float]
) -> list[Coefficients]:
    first, *others = (
        [_with_noise(*pair) for pair in fourier_coefficients(own, space, frequencies)]
        for own in parts
    )
    return list(map(Coefficients.minus, first, others[0])) if others else first


def fit_steady(
    inverse: PEBInverse, conditions: list[Condition], frequencies: Sequence[float]
) -> Measures:
    """Fit an inversion to one condition's response, or to the first of two's difference."""
    data, model = inverse._prepare([each.inst for each in conditions])
    space, window = data.space, (inverse.tmin, inverse.tmax)
    parts = [timed_pieces(each, window, space, frequencies) for each in conditions]
    with one_thread():
        patterns = steady_patterns(_coefficients(parts, space, frequencies), data.gain)
    sources = fit_patterns(inverse, data, model, patterns)

    moments = np.reshape([s.time_course for s in sources], (-1, len(frequencies), 2))
    amplitudes = moments @ [1, 1j] / np.sqrt(len(frequencies))
    table = positions_of(sources).assign(amplitude=np.linalg.norm(amplitudes, axis=1))
    for frequency, own in zip(frequencies, amplitudes.T, strict=True):
        table[f"amplitude_{frequency:g}Hz"] = np.abs(own)
        table[f"phase_{frequency:g}Hz"] = np.where(
            own != 0, np.angle(own, deg=True), np.nan
        )

    filters = [source.filter for source in sources] or [np.zeros(space.n_modes)]
    first, *others = (
        _spectra(own, filters @ space.whitener, space.ch_names) for own in parts
    )
    known = np.arange(first.shape[1]) / parts[0].duration
    is_shown = known <= _SHOWN * max(frequencies)
    spectra = np.abs(first - sum(others))[:, is_shown]
    moment = patterns.values @ patterns.values.T / patterns.values.shape[1]
    return Measures(
        table,
        moment,
        known[is_shown],
        None,
        spectra,
        np.array(frequencies),
        np.array(filters),
    )
