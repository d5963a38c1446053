"""Signals that are linear in the data once a prior is fitted: regions' and sensors'."""

from collections.abc import Mapping
from dataclasses import replace

import mne
import numpy as np

from .._applying.linear import Request
from .._applying.outputs import Extent
from .._common.mne_types import Region, Timed
from .._common.typing import Array
from .._cortex import label_indices, read_gain, read_sources
from .._evidence.reml import Moment
from .._whitening.channels import removed_directions
from .deep import DeepSources
from .record import InverseFit


def _apply_maps(request: Request, maps: list[Array]) -> Array:
    """Apply each state's map (n_rows, n_modes), giving (n_spans, n_rows, n_times)."""
    by_rows = replace(request, indices=np.arange(len(maps[0])))
    Extent().check(request.recording, len(maps[0]))
    return np.array(
        [
            by_rows.values(lambda state, x: (maps[state] @ x)[:, None], span, 1)[:, 0]
            for span in Extent().spans(request.recording, 0)
        ]
    )


def _outward(fit: InverseFit, indices: Array, pattern: Array) -> float:
    """Give the sign that makes a pattern (n_indices, n_orient) mostly leave the cortex."""
    normals = fit.sources.surface_normals
    along = pattern.sum()
    if normals is not None and normals[indices].any():
        along = np.sum(pattern * normals[indices])
    return -1.0 if along < 0 else 1.0


def _region_filters(fit: InverseFit, kernels: list[Array], indices: Array) -> Array:
    """Give each state's map (n_states, n_modes) to a region's leading pattern."""
    own = [kernel[indices].reshape(-1, fit.n_modes) for kernel in kernels]
    roots = [Moment(posterior.moment, 1).root for posterior in fit.posteriors]
    currents = np.hstack([k @ root for k, root in zip(own, roots, strict=True)])
    pattern = np.linalg.svd(currents, full_matrices=False)[0][:, 0]
    by_source = pattern.reshape(len(indices), -1)
    # With this scale, the signal is the sum of the sources' magnitudes in that pattern.
    scale = np.linalg.norm(by_source, axis=1).sum() * _outward(fit, indices, by_source)
    return scale * pattern @ np.array(own)


def region_time_courses(
    fit: InverseFit, request: Request, regions: Mapping[str, Region]
) -> Timed:
    """Give one signal for each region, in a container like the data's."""
    if not isinstance(regions, Mapping) or not regions:
        raise ValueError(
            "regions must be a dict of labels or sources, such as atlas.regions."
        )
    kernels = [fit.kernel(state) for state in range(fit.n_states)]
    filters = [
        _region_filters(fit, kernels, label_indices(fit.sources, region))
        for region in regions.values()
    ]
    values = _apply_maps(request, list(np.stack(filters, axis=1)))
    inst = request.recording.parts[0]
    info = mne.create_info(list(regions), inst.info["sfreq"], "misc")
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
            verbose=False,
        )
    raw = mne.io.RawArray(values[0], info, inst.first_samp, verbose=False)
    raw.set_meas_date(inst.info["meas_date"])
    annotations = inst.annotations.copy()
    if annotations.orig_time is None:  # MNE adds the first sample's time again
        annotations.onset -= inst.first_time
    annotations.ch_names[:] = [()] * len(annotations)
    return raw.set_annotations(annotations, emit_warning=False)


def fitted_gain(fit: InverseFit, forward: mne.Forward, operator: Array) -> Array:
    """Read a forward at the channels and orientations of its fit, through an operator."""
    orientation = "free" if fit.sources.normals is None else "fixed"
    oriented = read_sources(forward, orientation)[1]
    return read_gain(oriented, fit.space.ch_names, operator)


def field_maps(
    fit: InverseFit,
    forward: mne.Forward,
    deep_forward: mne.Forward | None,
    operator: Array,
) -> list[Array]:
    """Give each state's map from whitened data to its fitted field, through an operator."""
    gain = fitted_gain(fit, forward, operator)
    states = range(fit.n_states)
    maps = [np.tensordot(gain, fit.kernel(state), ([0, 1], [0, 1])) for state in states]
    for own, posterior in zip(maps, fit.posteriors, strict=True):
        if (kernel := getattr(posterior, "deep_kernel", None)) is not None:
            deep = DeepSources.read(deep_forward, fit.space.ch_names, operator)
            own += np.tensordot(deep.gain, kernel, ([0, 1], [0, 1]))
    return maps


def fitted_field(
    fit: InverseFit,
    forward: mne.Forward,
    deep_forward: mne.Forward | None,
    request: Request,
) -> mne.Evoked:
    """Give the field of the estimate at the channels of the fit, projected as they were."""
    evoked = request.recording.parts[0]
    names = fit.space.ch_names
    removed = removed_directions(evoked.info["projs"], names)
    projector = np.eye(len(names)) - removed @ removed.T
    field = evoked.copy().apply_proj(verbose=False).pick(names)
    field.data = _apply_maps(
        request, field_maps(fit, forward, deep_forward, projector)
    )[0]
    return field
