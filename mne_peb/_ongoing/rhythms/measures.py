"""The measures of coupling in one band, and their tests against surrogates.

Leakage mixes sources without a lag. So reversing time keeps it, and undoes lagged coupling;
and so does shifting independent components against each other, which undoes the coupling of
envelopes. Each test gives a score for each pair of regions, and each surrogate's largest.
"""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import mne
import numpy as np
from scipy import fft, linalg

from ..._base.checks import import_extra
from ..._base.logging import warn
from ..._base.typing import Array
from ..._data.window import band_limit
from ...exceptions import FewSamplesWarning
from .bands import in_band
from .sections import Section

# Time is reversed in blocks of at least so many of Welch's segments, and in at most so many
# blocks. Rhythms of one frequency keep their lag for a while without any coupling.
_SEGMENTS_IN_A_BLOCK = 4
_MOST_BLOCKS = 100
# Reversing time is cheap, so there are this many times as many of those surrogates.
_MORE_REVERSALS = 5
# The unmixing is learned from at most so many samples, and has so many for a component.
_MOST_ICA_SAMPLES = 6000
_ICA_STEPS = 50
# Noise keeps the unmixing from being exact, so a part of each burst stays in other
# components. In simulated rest the data's largest score is up to a tenth beyond the
# surrogates' for that, and so it must exceed theirs by this factor.
_MARGIN = 1.15

MEASURES = "envelope", "imcoh", "wpli"
# An envelope gets this many samples for each independent one of its signal.
_OVERSAMPLING = 2
# A stretch must give it this many.
_FEWEST_SAMPLES = 4 * _OVERSAMPLING
# Signals in nA m keep their products within single precision.
_UNIT = 1e-9


@dataclass(frozen=True)
class Scores:
    """Each pair's score in the data, and the largest of all in each surrogate."""

    observed: Array
    largest: Array


def pairs_of(n_regions: int) -> tuple[Array, Array]:
    """Give all pairs of regions, as mne-connectivity orders them."""
    return np.tril_indices(n_regions, -1)


def lagged_parts(coefficients: Array) -> Array:
    """Give the blocks' shares (n_blocks, n_pairs) of the band's imaginary coherence.

    ``coefficients`` have the shape (n_segments, n_regions, n_frequencies).
    """
    powers = np.sum(np.abs(coefficients) ** 2, axis=0)
    even = coefficients / np.sqrt(np.where(powers > 0, powers, 1))
    count = int(np.clip(len(even) // _SEGMENTS_IN_A_BLOCK, 1, _MOST_BLOCKS))
    parts = []
    for block in np.array_split(even, count):
        rows = block.swapaxes(0, 1).reshape(even.shape[1], -1)
        parts.append((rows @ rows.conj().T).imag[pairs_of(len(rows))])
    return np.array(parts) / even.shape[2]


def unbiased_square(parts: Array) -> Array:
    """Give the square of the parts' sum, without what their noise adds to it."""
    crossed = parts.sum(axis=0) ** 2 - np.sum(parts**2, axis=0)
    return crossed * len(parts) / max(len(parts) - 1, 1)


def reversed_in_time(
    parts: Array, n_surrogates: int, rng: np.random.Generator
) -> Scores:
    """Test lagged coupling. Reversing a block turns the sign of its part."""
    norms = np.linalg.norm(parts, axis=0)
    scaled = (parts / np.where(norms > 0, norms, 1)).astype(np.float32)
    signs = rng.choice(
        np.array([-1, 1], "f4"), (_MORE_REVERSALS * n_surrogates, len(parts))
    )
    batches = np.array_split(signs, _MORE_REVERSALS)
    largest = np.concatenate([np.abs(each @ scaled).max(axis=1) for each in batches])
    return Scores(np.abs(scaled.sum(axis=0)), largest)


def _independent_components(signals: Array, seed: int) -> tuple[Array, Array]:
    """Give a real mixing matrix, and the complex components that it mixes."""
    some = signals[:, :: -(-signals.shape[1] // _MOST_ICA_SAMPLES)]
    samples = np.hstack([some.real, some.imag]).astype(float)
    values, vectors = np.linalg.eigh(samples @ samples.T / samples.shape[1])
    from sklearn.decomposition import FastICA  # slow to import

    is_kept = values > 1e-6 * values[-1]
    root = vectors[:, is_kept] * np.sqrt(values[is_kept])
    whitener = np.linalg.pinv(root)
    ica = FastICA(whiten=False, max_iter=_ICA_STEPS, random_state=seed)
    # Gaussian components never settle, and need not: any turn of them is as good.
    with warnings.catch_warnings(action="ignore"):
        turn = linalg.polar(ica.fit((whitener @ samples).T).components_)[0]
    return (root @ turn.T).astype("f4"), (turn @ whitener).astype("f4") @ signals


def _envelope_covariances(real: Array, imaginary: Array) -> Array:
    """Give each pair's covariance of one envelope with the other's out-of-phase part.

    That part is ``|y| sin²Δφ`` here, and not ``|y sin Δφ|``, so that matrix products give
    all pairs at once.
    """
    sizes = np.sqrt(real**2 + imaginary**2) + np.float32(1e-20)
    # The envelope times the cosine and the sine of twice the phase.
    cosines, sines = (real**2 - imaginary**2) / sizes, 2 * real * imaginary / sizes
    centred = sizes - sizes.mean(axis=1, keepdims=True)
    shares = centred / sizes
    products = centred @ sizes.T - (shares * cosines) @ cosines.T
    products -= (shares * sines) @ sines.T
    return (products + products.T)[pairs_of(len(products))]


def shifted_components(
    signals: Array, n_surrogates: int, rng: np.random.Generator
) -> Scores:
    """Test the coupling of envelopes, in analytic signals (n_regions, n_samples).

    A source that waxes and wanes correlates the envelopes of all regions that it leaks to,
    also after orthogonalising. These surrogates keep that, and random phases would not.
    """
    sizes = np.linalg.norm(signals, axis=1, keepdims=True) / np.sqrt(signals.shape[1])
    even = (signals / np.where(sizes > 0, sizes, 1)).astype(np.complex64)
    mixing, components = _independent_components(even, int(rng.integers(2**31)))
    n_components, n_samples = components.shape
    twice = np.tile(np.array([components.real, components.imag]), 2)
    windows = np.lib.stride_tricks.sliding_window_view(twice, n_samples, axis=2)
    shifts = rng.integers(n_samples, size=(1 + n_surrogates, n_components))
    shifts[0] = 0
    scores = np.array(
        [
            _envelope_covariances(*mixing @ windows[:, np.arange(n_components), each])
            for each in shifts
        ]
    )
    # The data count among the surrogates here, or they alone could lie far outside.
    spreads = scores.std(axis=0)
    scores = (scores - scores.mean(axis=0)) / np.where(spreads > 0, spreads, np.inf)
    return Scores(scores[0], _MARGIN * scores[1:].max(axis=1))


def corrected_p(tests: list[Scores]) -> list[Array]:
    """Give each score's p against the largest of all these tests' in each surrogate."""
    null = np.sort(np.max([each.largest for each in tests], axis=0))
    return [
        (1 + len(null) - np.searchsorted(null, each.observed * (1 - 1e-5)))
        / (1 + len(null))
        for each in tests
    ]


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
