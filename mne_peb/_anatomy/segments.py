"""Split a recording into the datasets that the benchmark inverts, and degrade them."""

from dataclasses import dataclass

import mne
import numpy as np

from .._common.checks import check_number
from .._common.logging import warn
from .._common.typing import Array, Rank
from .._states import HMMSegmenter, StateSequences
from .._states.events import modal_epochs
from .._whitening import Recording, Selection, good_channels
from .._whitening.covariance import data_covariance
from .._whitening.kinds import channel_types
from ..exceptions import FewSamplesWarning


@dataclass(frozen=True)
class SegmentSettings:
    """The settings of :class:`mne_peb.AnatomyBenchmark` that make its datasets."""

    n_states: int | None
    duration: float
    snr_db: float | None
    noise_cov: mne.Covariance | None
    rank: Rank


def _with_noise(
    recording: Recording, names: list[str], snr_db: float, seed: int
) -> Recording:
    """Add white noise, relative to the mean variance of each sensor type."""
    rng = np.random.default_rng(seed)
    type_of = channel_types(recording.info)
    types = np.array([type_of[name] for name in names])
    power = np.diag(data_covariance(recording, names).matrix) / 10 ** (snr_db / 10)
    variances = np.array([power[types == kind].mean() for kind in types])
    parts = []
    for part in recording.parts:
        if recording.kind == "Covariance":
            part = part.copy().pick_channels(names)
            part["data"] = part.data + (
                variances if part["diag"] else np.diag(variances)
            )
        else:
            part = (
                part.copy() if recording.kind == "Evoked" else part.copy().load_data()
            )
            for name, variance in zip(names, variances, strict=True):
                part.apply_function(
                    lambda x, v=variance: x + rng.normal(0, v**0.5, x.shape), [name]
                )
        parts.append(part)
    return Recording(parts, recording.info if recording.kind == "Covariance" else None)


def _centred_epochs(
    raw: mne.io.BaseRaw, labels: Array, length: int, wanted: Array, names: list[str]
) -> mne.Epochs | None:
    """Cut a Raw by state. As for any Raw, each run loses its mean."""
    recording = Recording(raw)
    epochs = modal_epochs(recording, labels, length, wanted)
    if epochs is None:
        return None
    values = epochs.load_data().get_data(copy=False)
    picks = mne.pick_channels(epochs.ch_names, names, ordered=True)
    starts = [stretch.start + raw.first_samp for stretch in recording.stretches]
    owners = np.searchsorted(starts, epochs.events[:, 0], "right") - 1
    for epoch, owner in zip(values, owners, strict=True):
        epoch[picks] -= recording.offset(recording.stretches[owner], names)
    return epochs


def _by_state(
    recording: Recording,
    states: StateSequences,
    n_states: int,
    length: int,
    names: list[str],
) -> dict[int, Recording]:
    labels, count = recording.labels(states)
    held = np.bincount(np.concatenate(labels) + 1, minlength=count + 1)[1:]
    dominant = np.argsort(-held, kind="stable")[:n_states]
    datasets: dict[int, list[mne.Epochs]] = {int(state): [] for state in dominant}
    for raw, raw_labels in zip(recording.parts, labels, strict=True):
        epochs = _centred_epochs(raw, raw_labels, length, dominant, names)
        if epochs is None:
            continue
        for name, state in epochs.event_id.items():
            datasets[state].append(epochs[name])
    found = {state: Recording(parts) for state, parts in datasets.items() if parts}
    if not found:
        raise ValueError(f"No clean window of {length} samples is in these states.")
    if len(found) < n_states:
        warn(
            f"Only {len(found)} states are the commonest in an epoch, not {n_states}. "
            "Lower n_states or duration.",
            FewSamplesWarning,
        )
    return found


def make_datasets(
    recording: Recording,
    states: StateSequences | None,
    lead_info: mne.Info,
    selection: Selection,
    settings: SegmentSettings,
    seed: int,
) -> tuple[dict[int, Recording], Recording]:
    """Give the dataset of each dominant state, or the whole as state 0; and all pooled."""
    n_states = settings.n_states if recording.kind == "Raw" else None
    if n_states is None and states is not None:
        raise ValueError("states need a Raw, and n_states other than None.")
    if n_states is not None:
        check_number("duration", settings.duration, 1 / recording.sfreq)
    if n_states is not None and states is None:
        segmenter = HMMSegmenter(
            max(8, n_states),
            rank=settings.rank,
            rng=seed,
            tmin=selection.tmin,
            tmax=selection.tmax,
            band=selection.band,
        )
        states = segmenter.fit(recording.parts).predict(recording.parts)
    with mne.use_log_level("warning"):
        names = sorted(good_channels(recording, settings.noise_cov, lead_info))
        if settings.snr_db is not None:
            recording = _with_noise(recording, names, settings.snr_db, seed)
        if n_states is None or states is None:
            return {0: recording}, recording
        length = round(settings.duration * recording.sfreq)
        windowed = Selection(selection.tmin, selection.tmax).of(recording)
        datasets = _by_state(windowed, states, n_states, length, names)
    pooled = [part for each in datasets.values() for part in each.parts]
    return datasets, Recording(pooled)
