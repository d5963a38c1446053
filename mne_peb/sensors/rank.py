"""The subspace that data and noise really span.

Everything here is in scaled channels, where each sensor type has unit variance.
Maxwell filtering, ICA and interpolation end the eigenvalue spectrum with a cliff.
Looking for that cliff, and not for a fixed level, finds the same rank in double
precision and after a float32 file.
"""

from dataclasses import dataclass
from numbers import Integral
from typing import Any

import mne
import numpy as np

from .._typing import Array

_CLIFF = 1e3  # the least drop from one eigenvalue to the next
_FAINT = 1e-6  # the most that the eigenvalue after it may be, relative to the first
_ZERO = 1e-13


@dataclass(frozen=True)
class Spread:
    """A scaled second moment, and how many independent samples it rests on."""

    matrix: Array
    n_samples: float

    def leading(self, basis: Array) -> tuple[Array, Array]:
        """Give the eigenvalues, falling, and eigenvectors within a basis."""
        values, vectors = np.linalg.eigh(basis.T @ self.matrix @ basis)
        return values[::-1], basis @ vectors[:, ::-1]

    def cut(self, basis: Array) -> Array:
        """Drop the directions of a basis that lie beyond the cliff, if there is one."""
        values = np.linalg.eigvalsh(basis.T @ self.matrix @ basis)[::-1]
        if not values[0] > 0:
            return basis
        values = np.maximum(values / values[0], _ZERO)
        ranks = np.arange(1, len(values))
        cliff = (values[:-1] > _CLIFF * values[1:]) & (values[1:] < _FAINT)
        # No cleaning leaves an eighth of the channels; those are noise-free data.
        # And a cliff near the number of samples only shows that they ran out.
        cliff &= (ranks > len(values) / 8) & (ranks < 0.8 * self.n_samples)
        return self.leading(basis)[1][:, : ranks[cliff][0]] if cliff.any() else basis


def _within(basis: Array, members: Array) -> Array:
    """Give the part of a subspace that touches some channels."""
    if members.all():
        return basis
    values, vectors = np.linalg.eigh(basis[members] @ basis[members].T)
    part = np.zeros((len(basis), np.count_nonzero(values > 0.5)))
    part[members] = vectors[:, values > 0.5]
    return part


def _shared(first: Array, second: Array) -> Array:
    """Give the directions of one subspace that lie in another, or very nearly."""
    overlap = first.T @ second
    values, vectors = np.linalg.eigh(overlap @ overlap.T)
    return first @ vectors[:, values > 0.9]


def spanned(spread: Spread, basis: Array, types: Array) -> Array:
    """Find the subspace of ``basis`` that a second moment spans.

    MEG and EEG are first searched apart, which needs fewer samples.
    """
    is_eeg = types == "eeg"
    if is_eeg.any() and not is_eeg.all():
        parts = [spread.cut(_within(basis, each)) for each in (is_eeg, ~is_eeg)]
        basis = _shared(basis, np.hstack(parts))
    return spread.cut(basis)


def common_subspace(data: Array, noise: Array, basis: Array) -> Array:
    """Intersect the data's and the noise's subspaces of ``basis``."""
    if noise.shape == basis.shape:
        return data
    return noise if data.shape == basis.shape else _shared(data, noise)


def stated_ranks(rank: Any, info: Any, types: dict[str, str]) -> dict[str, int]:
    """Turn MNE's ``rank`` argument into ranks by sensor type ("all" for an integer)."""
    if rank is None:
        return {}
    if isinstance(rank, Integral) and not isinstance(rank, bool):
        rank = {"all": int(rank)}
    elif isinstance(rank, str) and rank in ("info", "full"):
        names = list(types)
        probe = mne.Covariance(np.eye(len(names)), names, [], [], len(names))
        with mne.use_log_level("error"):
            picked = mne.pick_info(info, [info["ch_names"].index(n) for n in names])
            return mne.compute_rank(probe, rank=rank, info=picked)
    known = {"all", "meg", "mag", "grad", "eeg"}
    if not isinstance(rank, dict) or not all(
        key in known and isinstance(value, Integral) and int(value) > 0
        for key, value in rank.items()
    ):
        raise ValueError(
            'rank must be None, "info", "full", a positive integer or a dict such as '
            f'{{"meg": 64}}, got {rank!r}.'
        )
    return dict(rank)


def impose(
    ranks: dict[str, int], found: Array, basis: Array, spread: Spread, types: Array
) -> Array:
    """Give each stated sensor type its stated rank, and keep ``found`` for the rest."""
    parts, done = [], np.zeros(len(types), bool)
    for key, rank in ranks.items():
        wanted = {"all": list(types), "meg": ["mag", "grad"]}.get(key, [key])
        members = np.isin(types, wanted) & ~done
        if members.any():
            if rank > members.sum():
                raise ValueError(
                    f"rank asks for {rank} dimensions of {members.sum()} {key} channels."
                )
            space = _within(found, members)
            if space.shape[1] < rank:
                space = _within(basis, members)
            parts.append(spread.leading(space)[1][:, :rank])
            done |= members
    if not done.all():
        parts.append(_within(found, ~done))
    return np.hstack(parts)
