"""One average in time, with what its trials or its baseline show of its noise."""

import mne
import numpy as np

from .._evidence.responses.background import Response
from .._user_data.noise import baseline_span
from .._user_data.trial_noise import TrialNoise, whitened_draws
from .._whitening import Recording, Selection, SensorSpace
from .._whitening.modes import selected_blocks

_FEWEST_TIMES = 4


def read_response(
    recording: Recording,
    space: SensorSpace,
    selection: Selection,
    noise_cov: mne.Covariance | None,
) -> Response | None:
    """Give the whitened response, if the data are one average with a course in time."""
    if recording.kind != "Evoked" or len(recording.parts) > 1 or selection.n_samples:
        return None
    (evoked,) = recording.parts
    ((window, values),) = selected_blocks(recording, space, selection)
    if len(window) < _FEWEST_TIMES:
        return None
    low, high = selection.band or (0, np.inf)
    band = low or 0.0, min(high or np.inf, recording.band[1])
    draws = None
    if isinstance(noise_cov, TrialNoise):
        draws = whitened_draws(
            noise_cov, space, evoked.times[window.span], selection.band
        )
    baseline = None
    span = baseline_span(evoked)
    if span is not None and not (span.tmax or 0) >= evoked.times[window.start]:
        before = Selection(span.tmin, span.tmax, selection.band)
        ((_, baseline),) = selected_blocks(recording, space, before)
    return Response(
        values,
        evoked.times[window.span],
        band,
        None if draws is None else draws / np.float32(np.sqrt(max(evoked.nave, 1))),
        baseline,
    )
