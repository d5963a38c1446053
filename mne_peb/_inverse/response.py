"""Averages in time, with what their trials or their baselines show of their noise."""

import mne
import numpy as np

from .._evidence.responses.response import MOST_AVERAGES, Response
from .._user_data.noise import baseline_span
from .._user_data.trial_noise import TrialNoise, whitened_draws
from .._whitening import Recording, Selection, SensorSpace
from .._whitening.modes import selected_blocks


def read_response(
    recording: Recording,
    space: SensorSpace,
    selection: Selection,
    noise_cov: mne.Covariance | None,
) -> Response | None:
    """Give the whitened response, if the data are averages with one course in time."""
    evokeds = recording.parts
    if (
        recording.kind != "Evoked"
        or len(evokeds) > MOST_AVERAGES
        or selection.n_samples
    ):
        return None
    first = evokeds[0]
    if not all(np.array_equal(each.times, first.times) for each in evokeds):
        return None
    windows, values = zip(*selected_blocks(recording, space, selection), strict=True)
    times = first.times[windows[0].span]
    low, high = selection.band or (0, np.inf)
    band = low or 0.0, min(high or np.inf, recording.band[1])
    draws = None
    if isinstance(noise_cov, TrialNoise):
        draws = whitened_draws(
            noise_cov, space, first.times, windows[0].span, selection.band
        )
    if draws is not None:
        draws = draws / np.float32(np.sqrt(max(recording.naves.mean(), 1)))
    baseline = None
    span = baseline_span(first)
    is_shared = all(baseline_span(each) == span for each in evokeds)
    if span is not None and is_shared and (span.tmax or 0) < times[0]:
        before = Selection(span.tmin, span.tmax, selection.band)
        baseline = np.hstack(
            [each for _, each in selected_blocks(recording, space, before)]
        )
    return Response(
        np.hstack(values), times, 1 / recording.sfreq, band, draws, baseline
    )
