"""The data as one source sees them: all the others are part of its noise."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..._common.typing import Array
from .windows import Wave

# Another source may change its wave along this many of its window's functions.
_MOST_FUNCTIONS = 8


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
        self.by_axis = self.shared = np.zeros((*data.shape, 0))
        if sources:
            self.by_axis = self._error_columns(sources)
            self.shared = self._source_columns(sources)
        weighted = self._without_errors(data[..., None])[..., 0]
        # The precision times the data.
        self.weighted = weighted - self.shared @ np.tensordot(data, self.shared, 2)

    def _error_columns(self, sources: Sequence[Source]) -> Array:
        waves = np.column_stack([each.wave.values for each in sources])
        errors = np.column_stack([each.errors for each in sources])
        weighted = self.diagonal[..., None] * waves
        core = waves.T @ weighted + np.eye(len(sources)) / errors[:, None]
        return weighted @ np.linalg.inv(np.linalg.cholesky(core)).mT

    def _without_errors(self, columns: Array) -> Array:
        """Apply the precision of the background and the errors alone."""
        return self.diagonal[..., None] * columns - self.by_axis @ (
            self.by_axis.mT @ columns
        )

    def _source_columns(self, sources: Sequence[Source]) -> Array:
        # Each column is a pattern times a wave.
        patterns, waves = [], []
        for each in sources:
            root = each.wave.root[:, :_MOST_FUNCTIONS]
            fields = np.hstack([each.fields, each.shifts])
            patterns += [fields, np.tile(each.pattern[:, None], root.shape[1])]
            waves += [np.tile(each.wave.values[:, None], fields.shape[1]), root]
        left, right = np.hstack(patterns), np.hstack(waves)
        columns = left[:, None] * right
        weighted = self._without_errors(columns).reshape(-1, left.shape[1])
        core = np.eye(left.shape[1]) + columns.reshape(weighted.shape).T @ weighted
        return (weighted @ np.linalg.inv(np.linalg.cholesky(core)).T).reshape(
            columns.shape
        )

    def for_pattern(self, wave: Array) -> tuple[Array, Array]:
        """Give the precision of a pattern with a known wave, and that × its estimate."""
        diagonal = self.diagonal @ wave**2 - np.sum((wave @ self.by_axis) ** 2, axis=1)
        shared = wave @ self.shared
        return np.diag(diagonal) - shared @ shared.T, self.weighted @ wave

    def for_wave(self, pattern: Array) -> tuple[Array, Array]:
        """Give the same for a wave with a known pattern."""
        by_axis = (self.by_axis * pattern[:, None, None]).transpose(1, 0, 2)
        columns = np.hstack(
            [by_axis.reshape(len(by_axis), -1), np.tensordot(pattern, self.shared, 1)]
        )
        precision = np.diag(pattern**2 @ self.diagonal) - columns @ columns.T
        return precision, pattern @ self.weighted

    def expected_squares(self) -> Array:
        """Give the precision's diagonal, which the squares of ``weighted`` should have."""
        explained = sum(
            np.einsum("ijk,ijk->ij", c, c) for c in (self.by_axis, self.shared)
        )
        return np.maximum(self.diagonal - explained, 1e-9 * self.diagonal)
