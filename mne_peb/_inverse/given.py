"""A user's own components and weights of the sources, checked against a source space."""

from collections.abc import Callable

import mne
import numpy as np
from scipy import sparse

from .._common.logging import warn
from .._common.mne_types import Estimate, SourceCovariance
from .._common.typing import Array
from .._cortex import Sources, label_indices
from ..exceptions import IgnoredWarning
from .components import Component, Diagonal, Matrix


def read_source_weights(
    weights: Estimate | Array | None, sources: Sources
) -> Array | None:
    """Check the ``source_weights`` argument, and scale it to a mean of one."""
    if weights is None:
        return None
    is_map = hasattr(weights, "vertices")
    values = np.asarray(_map_values(weights, sources) if is_map else weights, float)
    if values.shape != (len(sources),) or not np.all(
        np.isfinite(values) & (values > 0)
    ):
        raise ValueError(
            f"source_weights must be positive at each of the {len(sources)} sources. To "
            "leave sources out, restrict the forward."
        )
    return values / values.mean()


def read_component(part: SourceCovariance, sources: Sources) -> Component:
    """Check one part of the sources' covariance."""
    count = len(sources)
    if isinstance(part, mne.Label | mne.BiHemiLabel):
        return Diagonal(
            np.bincount(label_indices(sources, part), minlength=count) * 1.0
        )
    if hasattr(part, "vertices"):
        part = _map_values(part, sources)
    elif not (isinstance(part, np.ndarray) or sparse.issparse(part)):
        raise TypeError(
            "prior must be a name, or hold arrays, sparse matrices, labels and source "
            f"estimates, got {type(part).__name__}."
        )
    if part.shape == (count,):
        if not np.all(np.isfinite(part) & (part >= 0)):
            raise ValueError(
                "A prior's weights are variances, so they must be finite and not "
                "negative. Threshold or square the map."
            )
        return Diagonal(part.astype(float))
    if part.shape != (count, count):
        raise ValueError(
            f"A prior component must have shape ({count},) or ({count}, {count}) to "
            f"match the forward's sources, got {part.shape}."
        )
    convert: Callable[..., Array] = (
        sparse.csr_array if sparse.issparse(part) else np.asarray
    )
    matrix = Matrix(convert(part, dtype=float))
    if not matrix.is_symmetric():
        raise ValueError("A prior matrix must be finite and symmetric.")
    return matrix


def _map_values(stc: Estimate, sources: Sources) -> Array:
    """Read a one-column estimate by vertex number; other sources get zero."""
    if stc.data.shape[1:] != (1,) or len(stc.vertices) != len(sources.vertices):
        raise ValueError(
            "A source estimate used as a prior must be scalar, have one time point and "
            "be on the forward's kind of source space. Try abs(stc).mean()."
        )
    if stc.subject and sources.subject and stc.subject != sources.subject:
        raise ValueError(
            f"The prior map is of subject {stc.subject!r} and the forward of "
            f"{sources.subject!r}. Morph it first."
        )
    columns = np.split(stc.data[:, 0], np.cumsum([len(v) for v in stc.vertices])[:-1])
    pairs = zip(sources.vertices, stc.vertices, strict=True)
    common = sum(np.isin(used, theirs).sum() for used, theirs in pairs)
    if common < min(len(sources), len(stc.data)) / 2:
        warn(
            f"Only {common} of the prior map's {len(stc.data)} vertices are among the "
            f"forward's {len(sources)}, and the other sources get no variance. Morph the "
            "map to the forward's source space.",
            IgnoredWarning,
        )
    values = []
    for used, theirs, column in zip(
        sources.vertices, stc.vertices, columns, strict=True
    ):
        lookup = np.zeros(max(used.max(initial=0), theirs.max(initial=0)) + 1)
        lookup[theirs] = column
        values.append(lookup[used])
    return np.concatenate(values)
