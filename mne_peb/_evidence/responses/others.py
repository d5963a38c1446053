"""The data as one source sees them: all the others are part of its noise."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..._common.typing import Array
from .windows import Wave

# Another source may change its wave along this many of its window's functions.
_MOST_FUNCTIONS = 8
_BLOCK = 2**15  # numbers that are worked on at once


@dataclass(frozen=True)
class Source:
    """One draw of a source.

    Attributes
    ----------
    vertex : int
        Its centre.
    pattern : array, shape (n_spatial,)
        Its field with the lead field's error, of unit norm.
    fields : array, shape (n_spatial, n_fields)
        A root of that pattern's prior covariance at this place, without the error.
    shifts : array, shape (n_spatial, n_shifts)
        A root of the error that comes from the mesh, and from the EEG's gain.
    errors : array, shape (n_spatial,)
        The variances of the lead field's own error.
    wave : Wave
        Its wave.
    """

    vertex: int
    pattern: Array
    fields: Array
    shifts: Array
    errors: Array
    wave: Wave


def _columns(
    sources: Sequence[Source], n_spatial: int, n_temporal: int
) -> tuple[Array, Array]:
    """Give a root of the sources' covariance: each column is a pattern times a wave."""
    patterns, waves = [np.zeros((n_spatial, 0))], [np.zeros((n_temporal, 0))]
    for each in sources:
        root = each.wave.root[:, :_MOST_FUNCTIONS]
        fields = np.hstack([each.fields, each.shifts])
        patterns += [fields, np.tile(each.pattern[:, None], root.shape[1])]
        waves += [np.tile(each.wave.values[:, None], fields.shape[1]), root]
    return np.hstack(patterns), np.hstack(waves)


def _rows(blocks: Array) -> Array:
    """Put some matrices one below the other."""
    return blocks.reshape(blocks.shape[0] * blocks.shape[1], blocks.shape[2])


class Others:
    """The precision of the background and some sources together.

    Each source may change its pattern at its present wave, and its wave at its present
    pattern. By Woodbury's identity the precision is then a diagonal, less a few columns for
    each spatial axis (the errors), less a few columns for all of them.
    """

    def __init__(
        self, data: Array, variances: Array, sources: Sequence[Source]
    ) -> None:
        self.diagonal = 1 / variances
        self._by_axis = self._error_columns(sources)
        self._patterns, self._waves = _columns(sources, *data.shape)
        # What the errors take of each column, shape (n_spatial, n_sources, n_columns).
        self._taken = (self._by_axis.mT @ self._waves) * self._patterns[:, None]
        self._root = np.linalg.inv(np.linalg.cholesky(self._core())).T

        along = np.sum(
            self._patterns * (self._without_errors(data) @ self._waves), axis=0
        )
        sizes = self._root @ (along @ self._root)
        # The precision times the data.
        self.weighted = self._without_errors(
            data - self._patterns * sizes @ self._waves.T
        )

    def _error_columns(self, sources: Sequence[Source]) -> Array:
        if not sources:
            return np.zeros((*self.diagonal.shape, 0))
        waves = np.column_stack([each.wave.values for each in sources])
        errors = np.column_stack([each.errors for each in sources])
        weighted = self.diagonal[..., None] * waves
        core = waves.T @ weighted + np.eye(len(sources)) / errors[:, None]
        return weighted @ np.linalg.inv(np.linalg.cholesky(core)).mT

    def _core(self) -> Array:
        """Give the posterior precision of the columns' coefficients."""
        count = self._waves.shape[1]
        taken = _rows(self._taken)
        core = np.eye(count) - taken.T @ taken
        for rows in self._blocks():
            columns = self._patterns[rows, None] * self._waves
            columns *= np.sqrt(self.diagonal[rows, :, None])
            flat = _rows(columns)
            core += flat.T @ flat
        return core

    def _blocks(self) -> list[slice]:
        """Cut the spatial axes into blocks whose columns fit into the processor's cache."""
        step = max(1, _BLOCK // max(self._waves.size, 1))
        return [
            slice(start, start + step) for start in range(0, len(self.diagonal), step)
        ]

    def _without_errors(self, data: Array) -> Array:
        """Apply the precision of the background and the errors alone."""
        errors = self._by_axis @ (self._by_axis.mT @ data[..., None])
        return self.diagonal * data - errors[..., 0]

    def for_pattern(self, wave: Array) -> tuple[Array, Array]:
        """Give the precision of a pattern with a known wave, and that × its estimate."""
        by_axis = wave @ self._by_axis
        diagonal = self.diagonal @ wave**2 - np.sum(by_axis**2, axis=1)
        shared = self._patterns * (self.diagonal * wave @ self._waves)
        shared = (shared - (by_axis[:, None] @ self._taken)[:, 0]) @ self._root
        return np.diag(diagonal) - shared @ shared.T, self.weighted @ wave

    def for_wave(self, pattern: Array) -> tuple[Array, Array]:
        """Give the same for a wave with a known pattern."""
        by_axis = _rows((self._by_axis * pattern[:, None, None]).mT).T
        shared = self._waves * (self.diagonal.T * pattern @ self._patterns)
        shared = (shared - by_axis @ _rows(self._taken)) @ self._root
        columns = np.hstack([by_axis, shared])
        precision = np.diag(pattern**2 @ self.diagonal) - columns @ columns.T
        return precision, pattern @ self.weighted

    def expected_squares(self) -> Array:
        """Give the precision's diagonal, which the squares of ``weighted`` should have."""
        explained = np.sum(self._by_axis**2, axis=2)
        for rows in self._blocks():
            shared = (
                self.diagonal[rows, :, None] * self._patterns[rows, None] * self._waves
            )
            shared = (shared - self._by_axis[rows] @ self._taken[rows]) @ self._root
            explained[rows] += np.einsum("ijk,ijk->ij", shared, shared)
        return np.maximum(self.diagonal - explained, 1e-9 * self.diagonal)
