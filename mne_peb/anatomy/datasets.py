"""Split a recording into the datasets that the benchmark inverts, and degrade them."""

from typing import Any

import mne
import numpy as np

from ..sensors import Recording, good_channels
from ..sensors.channels import channel_types
from ..sensors.survey import survey
from ..states import HMMSegmenter


def _with_noise(
    recording: Recording, names: list[str], snr_db: float, seed: int
) -> Recording:
    """Add white noise, relative to the mean variance of each sensor type."""
    rng, type_of = np.random.default_rng(seed), channel_types(recording.info)
    types, power = (
        np.array([type_of[name] for name in names]),
        np.diag(survey(recording, names).matrix),
    )
    variances = np.array([power[types == kind].mean() for kind in types]) / 10 ** (
        snr_db / 10
    )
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


def make_datasets(
    settings: Any, recording: Recording, states: Any, template: Any, seed: int
) -> tuple[dict[int, Recording], Recording]:
    """Give the dataset of each dominant state, or the whole as state 0; and all pooled."""
    by_state = recording.kind == "Raw" and settings.n_states is not None
    if states is not None and not by_state:
        raise ValueError("states need a Raw, and n_states other than None.")
    if by_state and states is None:
        states = (
            HMMSegmenter(max(8, settings.n_states), rank=settings.rank, rng=seed)
            .fit(recording.parts)
            .predict(recording.parts)
        )
    if by_state:
        labels, count = recording.labels(states)
    with mne.use_log_level("warning"):
        if settings.snr_db is not None:
            names = good_channels(recording, settings.noise_cov, template)
            recording = _with_noise(recording, names, settings.snr_db, seed)
        if not by_state:
            return {0: recording}, recording
        held = np.bincount(np.concatenate(labels) + 1, minlength=count + 1)[1:]
        dominant = np.argsort(-held, kind="stable")[: settings.n_states]
        sequences = states if isinstance(states, list | tuple) else [states]
        pairs = zip(sequences, recording.parts, strict=True)
        epochs = [
            own.to_epochs(raw, settings.duration, states=dominant).load_data()
            for own, raw in pairs
        ]
    found = {
        int(k): [e[f"state_{k}"] for e in epochs if f"state_{k}" in e.event_id]
        for k in dominant
    }
    datasets = {state: Recording(parts) for state, parts in found.items() if parts}
    return datasets, Recording(
        [part for each in datasets.values() for part in each.parts]
    )
