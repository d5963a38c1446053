"""The general linear model, for many sources at once."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np
import pandas as pd

from .._checks import name_list
from .._typing import Array
from ..sensors import Recording
from ..states.events import condition_masks

# A column's name, weights by name, or a weight for each column; or a list of those.
_Weights = str | Mapping[str, float] | Sequence[float] | Array
Contrasts = _Weights | Sequence[_Weights]
# With this many degrees of freedom, a variance is known to about a fifth.
ENOUGH_FREEDOM = 50


@dataclass(frozen=True)
class Contrast:
    """One contrast of one design, by ordinary least squares.

    Attributes
    ----------
    basis : array, shape (n_rows, rank)
        An orthonormal basis of the design.
    weights : array, shape (n_rows,)
        Gives the effect from the data.
    """

    basis: Array
    weights: Array

    @classmethod
    def of(cls, design: Array, contrast: Array) -> "Contrast | None":
        """Prepare a contrast, or give None if the design cannot estimate it."""
        if not design.any():
            return None
        norms = np.linalg.norm(design, axis=0)
        norms[norms == 0] = 1
        left, values, right = np.linalg.svd(design / norms, full_matrices=False)
        rank = np.count_nonzero(values > 1e-8 * values[0])
        scaled = contrast / norms
        inside = right[:rank] @ scaled
        if len(design) <= rank or np.linalg.norm(inside) < (1 - 1e-9) * np.linalg.norm(
            scaled
        ):
            return None
        return cls(left[:, :rank], left[:, :rank] @ (inside / values[:rank]))

    @property
    def freedom(self) -> int:
        """The residual's degrees of freedom."""
        return len(self.basis) - self.basis.shape[1]

    def residual_squares(self, data: Array) -> Array:
        """Sum the squared residuals of data (n_rows, n_sources)."""
        return np.sum((data - self.basis @ (self.basis.T @ data)) ** 2, axis=0)


def fixed_effects(parts: list[tuple[Contrast, Array]]) -> Array:
    """Give the t value of the precision-weighted mean of some (contrast, data) parts.

    A variance from a few rows can be tiny by chance, and would then outweigh all others. So
    a part with few degrees of freedom is filled up with the pooled variance.
    """
    squares = [contrast.residual_squares(data) for contrast, data in parts]
    pooled = np.sum(squares, axis=0) / sum(contrast.freedom for contrast, _ in parts)
    weighted = np.zeros(pooled.shape)
    total = np.zeros(pooled.shape)
    for (contrast, data), own in zip(parts, squares, strict=True):
        missing = max(ENOUGH_FREEDOM - contrast.freedom, 0)
        variance = (own + missing * pooled) / (contrast.freedom + missing)
        variance *= np.sum(contrast.weights**2)
        precision = 1 / np.where(variance > 0, variance, np.inf)
        weighted += contrast.weights @ data * precision
        total += precision
    return weighted / np.sqrt(np.where(total > 0, total, np.inf))


def read_design(
    design: Array | pd.DataFrame | None, recording: Recording
) -> tuple[Array, list[Hashable]]:
    """Give a design with a row per sample, and the names of its columns."""
    shape = recording.shape(0)
    size = recording.size(0)
    if design is None:
        masks = condition_masks(recording.parts[0], shape)
        if not masks:
            raise ValueError("There are no annotations with a duration. Pass design=.")
        columns = {name: mask.ravel() for name, mask in masks.items()}
        if not np.all(
            np.sum(list(columns.values()), axis=0)[recording.clean_mask(0)] == 1
        ):
            columns["constant"] = np.ones(size)
        return np.column_stack(list(columns.values())).astype(float), list(columns)
    matrix = np.asarray(design, float)
    if matrix.ndim == 2 and len(shape) == 2 and len(matrix) == shape[0]:
        matrix = np.repeat(matrix, shape[1], axis=0)
    if matrix.ndim != 2 or len(matrix) != size or not np.isfinite(matrix).all():
        raise ValueError(
            f"design must be finite, with a row for each of the {size} samples (or for "
            f"each epoch) and a column per regressor, got shape {matrix.shape}."
        )
    return matrix, list(getattr(design, "columns", range(matrix.shape[1])))


def read_contrasts(contrast: Contrasts, names: list[Hashable]) -> Array:
    """Give contrasts as rows, from weights, dicts of weights by name, or a list."""
    if isinstance(contrast, str):
        return read_contrasts({contrast: 1}, names)
    if isinstance(contrast, Mapping):
        if unknown := set(contrast) - set(names):
            raise ValueError(
                f"The design has no column {name_list(map(repr, unknown))}. It has "
                f"{name_list(map(repr, names))}."
            )
        by_name = cast(Mapping[Hashable, float], contrast)
        return read_contrasts([by_name.get(name, 0) for name in names], names)
    if np.iterable(contrast) and any(isinstance(c, Mapping | str) for c in contrast):
        several = cast(Sequence[_Weights], contrast)
        return np.vstack([read_contrasts(each, names) for each in several])
    rows = np.atleast_2d(np.asarray(contrast, float))
    if rows.shape[1:] != (len(names),) or not np.all(
        rows.any(axis=1) & np.isfinite(rows).all()
    ):
        raise ValueError(
            f"A contrast needs a weight for each of {name_list(map(repr, names))}, not "
            f"all zero, got {contrast!r}."
        )
    return rows
