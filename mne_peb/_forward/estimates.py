"""From arrays to the estimate class that matches the source space."""

import mne
import numpy as np

from .._base.mne_types import Estimate, Label, Region
from .._base.typing import Array
from .sources import Sources
from .template import FSAVERAGES

_CLASSES = {
    "surface": (mne.SourceEstimate, mne.VectorSourceEstimate),
    "volume": (mne.VolSourceEstimate, mne.VolVectorSourceEstimate),
    "discrete": (mne.VolSourceEstimate, mne.VolVectorSourceEstimate),
    "mixed": (mne.MixedSourceEstimate, mne.MixedVectorSourceEstimate),
}


def check_estimate(stc: Estimate) -> None:
    """Refuse a list of estimates, or anything else that is not one."""
    if not hasattr(stc, "vertices"):
        raise TypeError(f"stc must be one source estimate, got {type(stc).__name__}.")


def label_indices(sources: Sources, label: Region | None) -> Array:
    """Find the sources in a label.

    Parameters
    ----------
    sources : Sources
        The source space.
    label : mne.Label | mne.BiHemiLabel | list of those | array of int | None
        Labels select surface sources. Integers are positions among the forward's
        sources, and serve any space. None selects all.

    Returns
    -------
    indices : array of int
        Sorted positions among the sources.
    """
    if label is None:
        return np.arange(len(sources))
    parts = label if isinstance(label, list | tuple) else [label]
    if parts and all(isinstance(p, mne.Label | mne.BiHemiLabel) for p in parts):
        indices = np.concatenate([_in_label(sources, part) for part in parts])
    else:
        indices = np.asarray(label)
        if indices.ndim != 1 or (indices.size and indices.dtype.kind not in "iu"):
            raise TypeError(
                "label must be a Label, a list of them or an array of source "
                f"indices, got {type(label).__name__}."
            )
        if np.any((indices < 0) | (indices >= len(sources))):
            raise ValueError(
                f"Source indices must lie in 0 to {len(sources) - 1}, got "
                f"{indices.min()} to {indices.max()}."
            )
    if not len(indices):
        raise ValueError("The label holds none of the forward's sources.")
    return np.unique(indices)


def _in_label(sources: Sources, label: Label) -> Array:
    if sources.kind not in ("surface", "mixed"):
        raise ValueError(
            f"A Label cannot select sources of a {sources.kind} space. Pass an array "
            "of source indices."
        )
    own_size = FSAVERAGES.get(str(sources.subject), np.inf)
    # A coarser fsaverage has the first of a finer one's vertices.
    is_finer = FSAVERAGES.get(label.subject, 0) > own_size
    if (
        sources.subject
        and label.subject not in (None, "", sources.subject)
        and not is_finer
    ):
        raise ValueError(
            f"The label is of subject {label.subject!r} and the forward of "
            f"{sources.subject!r}. Use label.morph."
        )
    if label.hemi == "both":
        return np.append(_in_label(sources, label.lh), _in_label(sources, label.rh))
    side = int(label.hemi == "rh")
    inside = np.flatnonzero(np.isin(sources.vertices[side], label.vertices))
    return inside + side * len(sources.vertices[0])


def make_estimate(
    sources: Sources,
    data: Array,
    tmin: float,
    tstep: float,
    *,
    indices: Array | None = None,
    vector: bool = False,
) -> Estimate:
    """Wrap source time courses in the matching MNE class.

    Parameters
    ----------
    sources : Sources
        The source space.
    data : array, shape (n_selected, 1 or 3, n_times)
        Three components become their norm, unless ``vector`` is set.
    tmin, tstep : float
        The time axis, in seconds.
    indices : array of int | None
        Which sources the data are of. None is all.
    vector : bool
        Whether to return x, y and z of the head frame.

    Returns
    -------
    stc : mne.SourceEstimate
        Or its volume, mixed or vector counterpart.
    """
    indices = np.arange(len(sources)) if indices is None else indices
    if vector and sources.normals is not None:
        data = data * sources.normals[indices, :, None]
    elif not vector and data.shape[1] == 3:
        data = np.sqrt(np.einsum("ijk,ijk->ik", data, data.conj()).real)
    elif not vector:
        data = data[:, 0]
    ends = np.cumsum([len(each) for each in sources.vertices])[:-1]
    numbers = np.concatenate(sources.vertices)[indices]
    vertices = np.split(numbers, np.searchsorted(indices, ends))
    cls = _CLASSES[sources.kind][vector]
    return cls(data, vertices, tmin, tstep, subject=sources.subject)


def make_map(sources: Sources, values: Array, indices: Array | None = None) -> Estimate:
    """Wrap one value per source, or a column per state, as an estimate.

    Its "time" counts the columns: 0, 1, 2 and so on.
    """
    values = np.asarray(values, float).reshape(len(values), 1, -1)
    return make_estimate(sources, values, 0.0, 1.0, indices=indices)
