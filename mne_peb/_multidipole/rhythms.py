"""Separate whitened segments into rhythms, each with a spatial filter and a pattern."""

from dataclasses import dataclass

import numpy as np

from .._base.typing import Array
from .segments import Segments, scatter

_MOST_STEPS = 150
# Each step keeps this share of the one before, while that leads downhill.
_MOMENTUM = 0.85
_CONVERGED = 2e-3
# A segment's power leans on the mean as on so many samples.
_PSEUDO_SAMPLES = 2.0
# This keeps rhythms whose powers hardly vary from taking huge steps.
_DAMPING = 0.05
# So many of the largest rises are tried as common spatial patterns, and as many falls.
_N_TRIED = 3
# No pattern is known better than the first share of its power, or worse than the second.
_ERROR_RANGE = 1e-3, 0.5


@dataclass(frozen=True)
class Rhythms:
    """Some rhythms, on the whitened axes.

    Attributes
    ----------
    filters : array, shape (n_folds, n_axes, n_rhythms)
        For each fold of the trials, filters that have not seen which side those are on.
    patterns : array, shape (n_axes, n_rhythms)
        Their fields, of unit norm.
    errors : array, shape (n_rhythms,)
        The expected square of each pattern's error.
    signs : array, shape (n_rhythms,)
        Whether each was sought as a rise or as a fall; zero for either.
    """

    filters: Array
    patterns: Array
    errors: Array
    signs: Array

    def __getitem__(self, indices: Array | list[int]) -> "Rhythms":
        return Rhythms(*(each[..., indices] for each in vars(self).values()))

    def beside(self, other: "Rhythms") -> "Rhythms":
        """Give both sets."""
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Rhythms(*(np.concatenate(pair, axis=-1) for pair in pairs))


def independent_rhythms(white: Array, n_folds: int) -> Rhythms:
    """Find the rhythms that are uncorrelated within every segment, whatever its side.

    Real rhythms wax and wane on their own, which tells them apart. This is joint
    diagonalisation by Pham and Cardoso's (2001) quasi-Newton steps.
    """
    n_segments, n_axes, n_samples = white.shape
    flat = np.hstack(list(white)) / np.sqrt(n_segments)
    mean = flat @ flat.T

    def scaled(rows: Array) -> Array:
        return rows / np.sqrt(np.sum(rows @ mean * rows, axis=1, keepdims=True) + 1e-12)

    # The start is the directions whose power goes most with that of the whole segment.
    unmixing = scaled(
        np.linalg.eigh(scatter(white, np.sum(white**2, axis=(1, 2))))[1].T
    )
    move = np.zeros((n_axes, n_axes))
    for _ in range(_MOST_STEPS):
        signals = (unmixing @ flat).reshape(n_axes, n_segments, n_samples)
        powers = n_segments * np.einsum("ijk,ijk->ij", signals, signals)
        powers = (n_samples * powers + _PSEUDO_SAMPLES) / (n_samples + _PSEUDO_SAMPLES)
        scores = (signals / powers[..., None]).reshape(n_axes, -1)
        gradient = scores @ signals.reshape(n_axes, -1).T
        curvature = (1 / powers) @ powers.T / n_segments
        step = (gradient.T - gradient * curvature.T) / (
            curvature * curvature.T - 1 + _DAMPING
        )
        np.fill_diagonal(step, 0)
        is_downhill = np.sum(move * gradient) < 0
        move = _MOMENTUM * is_downhill * move + step / max(1, np.linalg.norm(step, 2))
        unmixing = scaled(unmixing + move @ unmixing)
        if np.abs(step).max() < _CONVERGED:
            break
    patterns = mean @ unmixing.T
    patterns /= np.linalg.norm(patterns, axis=0).clip(1e-150)
    # A pattern is known as far as its power varies beyond chance. Segments overlap by half.
    variation = np.maximum(np.log(powers).var(axis=1) - 3 / n_samples, 1e-3)
    errors = np.clip(2 * n_axes / flat.shape[1] / variation, *_ERROR_RANGE)
    filters = np.broadcast_to(unmixing.T, (n_folds, n_axes, n_axes))
    return Rhythms(filters, patterns, errors, np.zeros(n_axes))


def contrasted_rhythms(white: Array, segments: Segments, folds: Array) -> Rhythms:
    """Find the directions whose power differs most between the sides.

    These common spatial patterns (Koles et al. 1990) also show a rhythm that is steady
    within each side. They fit noise too, so each fold gets those of the other trials.
    """
    count = min(_N_TRIED, white.shape[1] // 2)
    tried = np.r_[:count, -count:0]
    parts = np.array(
        [
            [scatter(white, side * (folds == fold)) for side in segments.shares]
            for fold in range(folds.max() + 1)
        ]
    )
    shares = np.array([np.bincount(folds, side) for side in segments.shares]).T
    others = (parts.sum(axis=0) - parts) / (1 - shares)[..., None, None]
    filters = np.linalg.eigh(others[:, 0] - others[:, 1])[1][..., tried]

    values, vectors = np.linalg.eigh(np.subtract(*parts.sum(axis=0)))
    # A change of all directions alike says nothing of a location.
    sizes, vectors = np.abs(values - np.median(values))[tried], vectors[:, tried]
    filters *= np.where(np.sum(filters * vectors, axis=1, keepdims=True) < 0, -1, 1)
    errors = []
    for size, vector in zip(sizes, vectors.T, strict=True):
        rows = np.einsum("sat,st->sa", white, vector @ white)
        noise = np.sum(segments.influences(rows - np.outer(rows @ vector, vector)) ** 2)
        # Noise has also raised the eigenvalue (Benaych-Georges and Nadakuditi 2011).
        true = (size + np.sqrt(max(size**2 - 4 * noise, 0))) / 2
        errors.append(noise / max(true**2, 1e-300))
    signs = np.repeat([-1.0, 1.0], count)
    return Rhythms(filters, vectors, np.clip(errors, *_ERROR_RANGE), signs)
