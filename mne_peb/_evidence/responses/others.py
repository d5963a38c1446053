"""The data as one source sees them: all the others are part of its noise."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..._common.typing import Array
from .sums import inverse_factor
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


@dataclass(frozen=True)
class _Freedom:
    """How some sources may change. Each array has the sources on its first axis.

    Attributes
    ----------
    patterns, waves : array, shape (n_sources, n_spatial or n_temporal)
        As they are.
    of_patterns, of_waves : array, shape (n_sources, n_spatial or n_temporal, n_ways)
        Roots of their covariances, filled up with zeros to one width.
    """

    patterns: Array
    waves: Array
    of_patterns: Array
    of_waves: Array

    @classmethod
    def of(
        cls, sources: Sequence[Source], n_spatial: int, n_temporal: int
    ) -> "_Freedom":
        return cls(
            np.reshape([each.pattern for each in sources], (-1, n_spatial)),
            np.reshape([each.wave.values for each in sources], (-1, n_temporal)),
            _padded(
                [np.hstack([each.fields, each.shifts]) for each in sources], n_spatial
            ),
            _padded(
                [each.wave.root[:, :_MOST_FUNCTIONS] for each in sources], n_temporal
            ),
        )

    def columns(self) -> tuple[Array, Array]:
        """Give a root of the covariance: each column is a pattern times a wave.

        All changes of a pattern come before all changes of a wave.
        """
        patterns = self.patterns.T.repeat(self.of_waves.shape[2], axis=1)
        waves = self.waves.T.repeat(self.of_patterns.shape[2], axis=1)
        return (
            np.hstack([*self.of_patterns, patterns]),
            np.hstack([waves, *self.of_waves]),
        )

    def products(self, weights: Array) -> Array:
        """Give the columns' scalar products, with weights (n_spatial, n_temporal).

        A source's columns share its wave or its pattern, so most sums are over one axis.
        """
        among_patterns = _shared_products(self.of_patterns, self.waves, weights)
        among_waves = _shared_products(self.of_waves, self.patterns, weights.T)
        # By the source whose pattern changes, and then the one whose wave does.
        in_space = self.of_patterns.mT[:, None] * self.patterns[:, None]
        in_time = self.waves[:, None, :, None] * self.of_waves
        weighted = in_space.reshape(-1, len(weights)) @ weights
        between = _joined(
            weighted.reshape(*in_space.shape[:3], weights.shape[1]) @ in_time
        )
        return np.vstack(
            [np.hstack([among_patterns, between]), np.hstack([between.T, among_waves])]
        )


def _padded(matrices: list[Array], n_rows: int) -> Array:
    width = max((each.shape[1] for each in matrices), default=0)
    stack = np.zeros((len(matrices), n_rows, width))
    for padded, each in zip(stack, matrices, strict=True):
        padded[:, : each.shape[1]] = each
    return stack


def _shared_products(roots: Array, shared: Array, weights: Array) -> Array:
    """Give the products of columns that vary along the weights' rows and share the rest."""
    summed = shared[:, None] * shared @ weights.T
    return _joined(roots.mT[:, None] * summed[:, :, None] @ roots)


def _joined(blocks: Array) -> Array:
    """Join a table of matrices, shape (n, n, n_rows, n_columns), into one."""
    count, _, n_rows, n_columns = blocks.shape
    return blocks.swapaxes(1, 2).reshape(count * n_rows, count * n_columns)


def _rows(blocks: Array) -> Array:
    """Put some matrices one below the other."""
    return blocks.reshape(blocks.shape[0] * blocks.shape[1], blocks.shape[2])


def _by_matrix(blocks: Array, matrix: Array) -> Array:
    """Multiply each of some matrices by another, as one product."""
    return (_rows(blocks) @ matrix).reshape(*blocks.shape[:2], matrix.shape[1])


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
        freedom = _Freedom.of(sources, *data.shape)
        self._patterns, self._waves = freedom.columns()
        # What the errors take of each column, shape (n_spatial, n_sources, n_columns).
        self._taken = (
            _by_matrix(self._by_axis.mT, self._waves) * self._patterns[:, None]
        )
        taken = _rows(self._taken)
        # The posterior precision of the columns' coefficients.
        core = (
            np.eye(taken.shape[1]) + freedom.products(self.diagonal) - taken.T @ taken
        )
        self._root = inverse_factor(core).T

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
            shared -= self._by_axis[rows] @ self._taken[rows]
            shared = _by_matrix(shared, self._root)
            explained[rows] += np.einsum("ijk,ijk->ij", shared, shared)
        return np.maximum(self.diagonal - explained, 1e-9 * self.diagonal)
