"""Signals of a size that no brain makes, which betray a wrong unit or count of trials."""

from dataclasses import replace

import mne
import numpy as np

from .._common.logging import warn
from .._common.typing import Array
from ..exceptions import DataWarning, UnitWarning
from .recording import Recording

# For each type: its SI unit, the unit that files most often hold in its place, and the
# least and the most that a typical channel varies by within two seconds of one trial.
_SIZES = dict(
    eeg=("V", "µV", 1e-9, 2e-3),
    mag=("T", "fT", 1e-18, 1e-8),
    grad=("T/m", "fT/cm", 1e-17, 1e-7),
)
_SECONDS = 2.0
_MOST_PIECES = 5
# An average is between these shares of the variance of one trial's noise. Below the first
# it is a simulation without noise.
_AVERAGED_NOISE = 1e-4, 0.25


def _spreads(recording: Recording, ch_names: list[str]) -> Array | None:
    """Give each channel's standard deviation in one trial, without slow drifts."""
    length = max(2, round(_SECONDS * recording.sfreq))
    stretches = [stretch for stretch in recording.stretches if len(stretch) > 1]
    spreads = []
    for stretch in stretches[:: len(stretches) // _MOST_PIECES + 1]:
        start = stretch.start + max(len(stretch) - length, 0) // 2
        piece = replace(stretch, start=start, stop=min(start + length, stretch.stop))
        data = recording.read(piece, ch_names)
        spreads.append(data.std(axis=1) * np.sqrt(recording.naves[stretch.part]))
    return np.median(spreads, axis=0) if spreads else None


def check_signal_sizes(
    recording: Recording, types: dict[str, str], variances: Array
) -> None:
    """Warn of each sensor type that is in the wrong unit. ``variances`` are the data's."""
    spreads = np.sqrt(variances)
    if recording.kind != "Covariance":
        measured = _spreads(recording, list(types))
        spreads = spreads if measured is None else measured
    kinds = np.array(list(types.values()))
    for kind, (unit, usual, least, most) in _SIZES.items():
        own = spreads[kinds == kind]
        if len(own) and (np.median(own) > most or 0 < own.max() < least):
            warn(
                f"The {kind} signals are about {np.median(own):.2g} {unit}, which no brain "
                "makes, so they are in the wrong unit. The currents will be wrong by the "
                f"same factor. A file in {usual} may have a blank or misspelt unit: fix "
                f"it, or scale the data to {unit}.",
                UnitWarning,
            )


def warn_of_a_single_trial(names: list[str]) -> None:
    """Say that some averages claim to be one trial each."""
    warn(
        f"The nave of {', '.join(map(repr, names))} is 1, which is what MNE gives an "
        "average whose number of trials is lost. It sets the noise of contrasts and the "
        "weight of each condition. Set evoked.nave to the true number.",
        DataWarning,
    )


def check_naves(recording: Recording, ch_names: list[str], whitener: Array) -> None:
    """Warn of averages of one trial that are far quieter than the noise of one."""
    names = []
    for part in recording.parts:
        if isinstance(part, mne.Evoked) and part.nave <= 1:
            rows = mne.pick_channels(part.ch_names, ch_names, ordered=True)
            level = np.median(np.mean((whitener @ part.data[rows]) ** 2, axis=1))
            if (
                _AVERAGED_NOISE[0] < level < _AVERAGED_NOISE[1]
                and len(part.times) >= 10
            ):
                names.append(part.comment)
    if names:
        warn_of_a_single_trial(names)
