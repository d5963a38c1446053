"""What coupling looks like by chance, in surrogates that keep the leakage. Arrays only.

Leakage mixes sources without a lag. So reversing time keeps it, and undoes lagged coupling;
and so does shifting independent components against each other, which undoes the coupling of
envelopes. Each test gives a score for each pair of regions, and each surrogate's largest.
"""

import warnings
from dataclasses import dataclass

import numpy as np
from scipy import linalg
from sklearn.decomposition import FastICA

from .._common.typing import Array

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
