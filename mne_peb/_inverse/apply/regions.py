"""One signal for each region, from any fit that is linear in the data."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import mne
import numpy as np

from ..._base.covariances import Moment
from ..._base.mne_types import Region, Timed
from ..._base.typing import Array
from ..._forward.estimates import label_indices
from ..._forward.sources import Sources
from .linear import Filters, Request
from .outputs import Extent


def region_indices(sources: Sources, regions: Mapping[str, Region]) -> dict[str, Array]:
    """Give each region's sources."""
    if not isinstance(regions, Mapping) or not regions:
        raise ValueError(
            "regions must be a dict of labels or sources, such as atlas.regions."
        )
    return {name: label_indices(sources, region) for name, region in regions.items()}


def _outward(sources: Sources, indices: Array, pattern: Array) -> float:
    """Give the sign that makes a pattern (n_indices, n_orient) mostly leave the cortex."""
    normals = sources.surface_normals
    along = pattern.sum()
    if normals is not None and normals[indices].any():
        along = np.sum(pattern * normals[indices])
    return -1.0 if along < 0 else 1.0


def region_filters(
    fit: Filters, regions: Mapping[str, Region], moments: Sequence[Array]
) -> Array:
    """Give the maps (n_states, n_regions, n_modes) to each region's leading pattern.

    That is the pattern of currents with most power, for the states' second ``moments``.
    """
    sources = fit.sources
    kernels = [fit.kernel(state) for state in range(fit.n_states)]
    roots = [Moment(moment, 1).root for moment in moments]
    filters = []
    for indices in region_indices(sources, regions).values():
        own = [kernel[indices].reshape(-1, kernel.shape[2]) for kernel in kernels]
        currents = np.hstack([k @ root for k, root in zip(own, roots, strict=True)])
        pattern = np.linalg.svd(currents, full_matrices=False)[0][:, 0]
        by_source = pattern.reshape(len(indices), -1)
        # With this scale, the signal is the sum of the sources' magnitudes in that pattern.
        scale = np.linalg.norm(by_source, axis=1).sum()
        scale *= _outward(sources, indices, by_source)
        filters.append(scale * pattern @ np.array(own))
    return np.stack(filters, axis=1)


def apply_maps(request: Request, maps: Sequence[Array] | Array) -> Array:
    """Apply each state's map (n_rows, n_modes), giving (n_spans, n_rows, n_times)."""
    by_rows = replace(request, indices=np.arange(len(maps[0])))
    Extent().check(request.recording, len(maps[0]))
    return np.array(
        [
            by_rows.values(lambda state, x: (maps[state] @ x)[:, None], span, 1)[:, 0]
            for span in Extent().spans(request.recording, 0)
        ]
    )


def region_signals(request: Request, filters: Array, names: list[str]) -> Timed:
    """Give the outputs of :func:`region_filters`, in a container like the data's."""
    values = apply_maps(request, filters)
    inst = request.recording.parts[0]
    info = mne.create_info(names, inst.info["sfreq"], "misc")
    if isinstance(inst, mne.Evoked):
        return mne.EvokedArray(values[0], info, inst.tmin, inst.comment, inst.nave)
    if isinstance(inst, mne.BaseEpochs):
        return mne.EpochsArray(
            values,
            info,
            inst.events,
            inst.tmin,
            inst.event_id,
            on_missing="ignore",
            metadata=inst.metadata,
            selection=inst.selection,
            drop_log=inst.drop_log,
            verbose=False,
        )
    raw = mne.io.RawArray(values[0], info, inst.first_samp, verbose=False)
    raw.set_meas_date(inst.info["meas_date"])
    annotations = inst.annotations.copy()
    if annotations.orig_time is None:  # MNE adds the first sample's time again
        annotations.onset -= inst.first_time
    annotations.ch_names[:] = [()] * len(annotations)
    return raw.set_annotations(annotations, emit_warning=False)
