"""The trials' Fourier coefficients at some frequencies, and at their neighbours."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import mne
import numpy as np

from .._base.logging import warn
from .._base.mne_private import original_sfreq
from .._base.mne_types import Timed
from .._base.typing import Array
from ..exceptions import IgnoredWarning
from .conditions import Condition
from .recording import Recording, Stretch
from .whitening.space import SensorSpace
from .window import Selection

_FEWEST_CYCLES = 3
# A continuous recording is read in pieces of at most so many seconds.
_LONGEST_PIECE = 30.0
# The neighbours lie within this many Hz, and there are between so many on each side.
_NEAR = 1.0
_N_NEIGHBOURS = 3, 12
# A neighbour whose mean has this many times their median power is another response.
_TAGGED = 4.0
# Trials follow the recording's clock if it gains their mean so many standard deviations.
_CLEAR = 4.0
# An event type with so many trials has a phase of its own.
_COMMON = 6
_RIDGE = 0.01
_DRIFT_ORDER = 2


@dataclass(frozen=True)
class Pieces:
    """Stretches of one length, and the times in seconds at which they begin."""

    recording: Recording
    stretches: list[Stretch]
    starts: Array

    @property
    def duration(self) -> float:
        """Their length in seconds."""
        return len(self.stretches[0]) / self.recording.sfreq


def _longest_run(stretches: list[Stretch]) -> list[Stretch]:
    lengths = np.bincount([each.run for each in stretches], list(map(len, stretches)))
    if np.count_nonzero(lengths) > 1:
        warn(
            "The phase of a steady response is lost at a join, so only the longest run is "
            "used. To use all runs, name the conditions to cut trials around.",
            IgnoredWarning,
        )
    return [each for each in stretches if each.run == lengths.argmax()]


def pieces_of(inst: Timed, tmin: float | None, tmax: float | None) -> Pieces:
    """Give the window of each trial, from zero by default; or pieces of a Raw's."""
    recording = Recording(inst)
    if tmin is None and inst.times[0] < 0 < min(inst.times[-1], tmax or np.inf):
        tmin = 0.0
    stretches = Selection(tmin, tmax).of(recording).stretches
    if recording.kind == "Raw":
        stretches = _longest_run(stretches)
        # Three quarters of the clean data lie in stretches that hold a whole piece.
        lengths = list(map(len, stretches))
        usual = np.quantile(lengths, 0.25, weights=lengths, method="inverted_cdf")
        length = int(usual // np.ceil(usual / recording.sfreq / _LONGEST_PIECE))
        stretches = [
            replace(each, start=start, stop=start + length)
            for each in stretches
            for start in range(each.start, each.stop - length + 1, length)
        ]
    return Pieces(
        recording, stretches, np.array(list(map(recording.time_of, stretches)))
    )


def check_frequencies(frequencies: Sequence[float], pieces: Pieces) -> None:
    """Refuse those that the data do not hold, or cannot tell from each other."""
    nyquist, duration = pieces.recording.sfreq / 2, pieces.duration
    ordered = np.sort(frequencies)
    if ordered[-1] >= nyquist - 1 / duration:
        raise ValueError(
            f"{ordered[-1]:g} Hz is not below the Nyquist frequency, {nyquist:g} Hz, by "
            f"the resolution of {1 / duration:.3g} Hz. Leave it out of frequencies."
        )
    if ordered[0] * duration < _FEWEST_CYCLES:
        raise ValueError(
            f"The data cannot resolve {ordered[0]:g} Hz: that needs {_FEWEST_CYCLES} "
            f"cycles, and the window lasts {duration:.3g} s. Lengthen it."
        )
    if len(close := np.flatnonzero(np.diff(ordered) * duration < 0.999)):
        first, second = ordered[close[0] : close[0] + 2]
        raise ValueError(
            f"The data cannot resolve {first:g} from {second:g} Hz: that needs "
            f"{1 / (second - first):.3g} s, and the window lasts {duration:.3g} s."
        )


def _neighbours(frequency: float, asked: Array, pieces: Pieces) -> Array:
    """Give the nearest frequencies that are independent of it, and that are not asked."""
    duration, nyquist = pieces.duration, pieces.recording.sfreq / 2
    count = int(np.clip(_NEAR * duration, *_N_NEIGHBOURS))
    steps = np.arange(1, 4 * _N_NEIGHBOURS[1]).repeat(2)
    steps[::2] *= -1
    near = frequency + steps / duration
    is_free = np.abs(near[:, None] - asked).min(axis=1) * duration > 0.7
    is_held = (near * duration > _DRIFT_ORDER - 0.5) & (near < nyquist - 0.5 / duration)
    if not np.any(is_free & is_held):
        raise ValueError(
            f"{frequency:g} Hz has no neighbour that could show its noise. Lengthen the "
            "window, or ask for fewer frequencies."
        )
    return near[is_free & is_held][: 2 * count]


def _analysers(asked: Array, near: Array, n_times: int, sfreq: float) -> Array:
    """Give the map from samples to the complex amplitudes of both sets of frequencies.

    The asked ones are fitted together, beside a drift, and taken out of the others.
    """
    times = np.arange(n_times) / sfreq
    waves = np.exp(2j * np.pi * np.outer(times, np.r_[asked, near]))
    own, others = waves[:, : len(asked)], waves[:, len(asked) :].conj()
    drift = np.polynomial.legendre.legvander(np.linspace(-1, 1, n_times), _DRIFT_ORDER)
    design = np.hstack([own.real, own.imag, drift])
    fitted = np.linalg.pinv(design)
    cosines, sines = fitted[: 2 * len(asked)].reshape(2, len(asked), n_times)
    others -= design @ (fitted @ others)
    others *= 2 / np.sqrt(n_times) / np.linalg.norm(others, axis=0)
    return np.hstack([(cosines - 1j * sines).T, others])


def _amplitudes(pieces: Pieces, space: SensorSpace, asked: Array, near: Array) -> Array:
    """Give them (n_pieces, n_frequencies, n_modes), with their phases at time zero."""
    recording = pieces.recording
    analysers = _analysers(asked, near, len(pieces.stretches[0]), recording.sfreq)
    as_real = np.ascontiguousarray(analysers).view(float)
    values = np.array(
        [
            (space.whitener @ (recording.read(each, space.ch_names) @ as_real))
            .view(complex)
            .T
            for each in pieces.stretches
        ]
    )
    return _turned(values, pieces.starts, np.r_[asked, near])


def _turned(values: Array, starts: Array, frequencies: Array) -> Array:
    return values * np.exp(-2j * np.pi * np.outer(starts, frequencies))[..., None]


def _event_times(epochs: mne.BaseEpochs) -> Array:
    return epochs.events[:, 0] / original_sfreq(epochs)


def _follows_the_recording(pieces: Pieces, space: SensorSpace, asked: Array) -> bool:
    """Tell whether epochs add up better on the recording's clock than on their own."""
    epochs = pieces.recording.parts[0]
    near = np.concatenate([_neighbours(each, asked, pieces) for each in asked])
    own, noise = np.split(_amplitudes(pieces, space, asked, near), [len(asked)], axis=1)
    noise = noise.reshape(-1, space.n_modes)
    variances, axes = np.linalg.eigh(np.real(noise.T @ noise.conj()) / len(noise))
    own = own @ axes / np.sqrt(variances + _RIDGE * variances.mean() + 1e-300)

    # Conditions may differ in phase, so each common one also counts alone.
    codes, times = epochs.events[:, 2], _event_times(epochs)
    groups = [codes == code for code in np.unique(codes)]
    groups = [codes == codes, *(g for g in groups if _COMMON <= g.sum() < len(g))]
    by_events, by_clock = (
        sum(np.sum(np.abs(values[g].sum(axis=0)) ** 2) / g.sum() for g in groups)
        for values in (own, _turned(own, times, asked))
    )
    step = np.median(np.diff(times)) * epochs.info["sfreq"] if len(times) > 1 else 0
    if len(epochs.times) / 5 <= step <= len(epochs.times) + 1:  # they tile it
        return bool(by_clock > by_events)
    # Trials are more likely to follow their events.
    chance = np.sqrt(2 * len(groups) * np.sum(np.mean(np.abs(own) ** 2, axis=0) ** 2))
    return bool(by_clock - by_events > _CLEAR * chance)


def timed_pieces(
    condition: Condition,
    window: tuple[float | None, float | None],
    space: SensorSpace,
    frequencies: Sequence[float],
) -> Pieces:
    """Give a condition's pieces, on the clock that its whole recording follows."""
    pieces, inst = pieces_of(condition.inst, *window), condition.inst
    check_frequencies(frequencies, pieces)
    if isinstance(inst, mne.BaseEpochs) and _follows_the_recording(
        pieces_of(condition.recording, *window), space, np.array(frequencies, float)
    ):
        return replace(pieces, starts=pieces.starts + _event_times(inst))
    return pieces


def fourier_coefficients(
    pieces: Pieces, space: SensorSpace, frequencies: Sequence[float]
) -> list[tuple[Array, Array]]:
    """Give each frequency's complex amplitudes, and those of its neighbours.

    They are whitened, with the shapes (n_pieces, n_modes) and (n_pieces, n_near, n_modes).
    """
    asked = np.array(frequencies, float)
    near = [_neighbours(each, asked, pieces) for each in asked]
    values = _amplitudes(pieces, space, asked, np.concatenate(near))
    own, *others = np.split(
        values, np.cumsum([len(asked), *map(len, near)])[:-1], axis=1
    )
    found = []
    for index, neighbours in enumerate(others):
        powers = np.sum(np.abs(neighbours.mean(axis=0)) ** 2, axis=1)
        found.append(
            (own[:, index], neighbours[:, powers <= _TAGGED * np.median(powers)])
        )
    return found
