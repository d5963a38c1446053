"""The measures of coupling in one band: mne-connectivity's values, and their tests."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import mne
import numpy as np
from scipy import fft

from .._common.extras import import_extra
from .._common.logging import warn
from .._common.typing import Array
from .._whitening.selection import band_limit
from ..exceptions import FewSamplesWarning
from .bands import in_band
from .sections import Section
from .surrogates import (
    Scores,
    lagged_parts,
    pairs_of,
    reversed_in_time,
    shifted_components,
    unbiased_square,
)

MEASURES = "envelope", "imcoh", "wpli"
# An envelope gets this many samples for each independent one of its signal.
_OVERSAMPLING = 2
# A stretch must give it this many.
_FEWEST_SAMPLES = 4 * _OVERSAMPLING
# Signals in nA m keep their products within single precision.
_UNIT = 1e-9


@dataclass(frozen=True)
class RegionSignals:
    """The regions' signals in a band: an ``operator`` on some channels of a section."""

    section: Section
    ch_names: list[str]
    operator: Array
    band: tuple[float, float]

    def analytic(self) -> Array:
        """Give their analytic signals, at no higher rate than the band's width needs.

        All are shifted down by one frequency, which leaves their envelopes and the
        differences of their phases as they are. The ends of each stretch are left out: the
        filter shapes all regions' envelopes alike there.
        """
        recording, mask = self.section.recording, self.section.mask
        parts = [np.empty((len(self.operator), 0), np.complex64)]
        for piece, block in recording.blocks(self.ch_names):
            inside = in_band(fft.rfftfreq(len(piece), 1 / recording.sfreq), self.band)
            if (count := _OVERSAMPLING * inside.sum()) < _FEWEST_SAMPLES:
                continue
            # Cosines come first, since a Fourier series would join a drift's two ends.
            signals = band_limit(self.operator @ block, recording.sfreq, self.band)
            shifted = fft.ifft(fft.rfft(signals)[:, inside], count)
            shifted *= 2 * count / len(piece) / _UNIT
            kept = np.arange(_OVERSAMPLING, count - _OVERSAMPLING)
            if mask is not None:
                kept = kept[mask[piece.span][kept * len(piece) // count]]
            parts.append(shifted[:, kept].astype(np.complex64))
        return np.hstack(parts)

    def coefficients(self, length: int) -> tuple[Array, Array]:
        """Give Welch's segments (n_segments, n_regions, n_frequencies), and their Hz."""
        frequencies = fft.rfftfreq(length, 1 / self.section.recording.sfreq)
        inside = in_band(frequencies, self.band)
        section = self.section.within(self.band)
        batches = section.coefficients(self.ch_names, self.operator / _UNIT, length)
        kept = [batch[..., inside].astype(np.complex64) for batch, _ in batches]
        return np.concatenate(kept), frequencies[inside]


@dataclass(frozen=True)
class Measured:
    """One measure of all pairs.

    Attributes
    ----------
    name : str
        Which.
    values : array, shape (n_pairs,)
        As mne-connectivity gives them.
    unbiased : array, shape (n_pairs,)
        A form whose mean does not depend on the duration, or NaN.
    scores : Scores | None
        Its test.
    """

    name: str
    values: Array
    unbiased: Array
    scores: Scores | None

    @property
    def is_lagged(self) -> bool:
        """Whether it is about the phases."""
        return self.name != "envelope"

    @property
    def strengths(self) -> Array:
        """The values, without the sign of the lag, which a region's polarity turns."""
        return np.abs(self.values) if self.is_lagged else self.values


def _of_envelopes(
    signals: RegionSignals, n_surrogates: int, rng: np.random.Generator
) -> Iterator[Measured]:
    library = import_extra("mne_connectivity", "Connectivity")
    analytic = signals.analytic()
    if analytic.shape[1] < _FEWEST_SAMPLES:
        low, high = signals.band
        seconds = _FEWEST_SAMPLES / _OVERSAMPLING / (high - low)
        warn(
            f"Left out the envelopes from {low:g} to {high:g} Hz, which need epochs or "
            f"clean stretches of {seconds:.2g} s.",
            FewSamplesWarning,
        )
        return
    # Without its sign, the correlation of noise would grow as the data get shorter.
    with np.errstate(invalid="ignore", divide="ignore"):
        found = library.envelope_correlation(
            [analytic], absolute=False, verbose="error"
        )
    values = np.nan_to_num(found.get_data("dense")[0, ..., 0][pairs_of(len(analytic))])
    scores = None
    if n_surrogates:
        scores = shifted_components(analytic[:, ::_OVERSAMPLING], n_surrogates, rng)
    yield Measured("envelope", values, values, scores)


def _of_lags(
    signals: RegionSignals,
    measures: list[str],
    length: int,
    n_surrogates: int,
    rng: np.random.Generator,
) -> Iterator[Measured]:
    library = import_extra("mne_connectivity", "Connectivity")
    coefficients, frequencies = signals.coefficients(length)
    n_regions = coefficients.shape[1]
    # MNE makes a spectrum only of data channels.
    info = mne.create_info(n_regions, signals.section.recording.sfreq, "eeg")
    with np.errstate(invalid="ignore", divide="ignore"), mne.use_log_level("error"):
        found = library.spectral_connectivity_epochs(
            mne.time_frequency.EpochsSpectrumArray(coefficients, info, frequencies),
            method=measures,
            indices=pairs_of(n_regions),
            fmin=frequencies[0],
            faverage=True,
        )
    parts = lagged_parts(coefficients)
    # Both measures ask whether the mean imaginary part is zero, so one test serves them.
    scores = reversed_in_time(parts, n_surrogates, rng) if n_surrogates else None
    for name, each in zip(
        measures, found if len(measures) > 1 else [found], strict=True
    ):
        values = np.nan_to_num(each.get_data()[:, 0])
        unbiased = unbiased_square(parts) if name == "imcoh" else values * np.nan
        yield Measured(name, values, unbiased, scores)


def measure_coupling(
    signals: RegionSignals,
    measures: Sequence[str],
    length: int,
    n_surrogates: int,
    rng: np.random.Generator,
) -> Iterator[Measured]:
    """Yield some measures of all pairs. ``length`` is that of Welch's segments."""
    if "envelope" in measures:
        yield from _of_envelopes(signals, n_surrogates, rng)
    if lagged := [name for name in MEASURES[1:] if name in measures]:
        yield from _of_lags(signals, lagged, length, n_surrogates, rng)
