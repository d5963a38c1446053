"""Power at the sources, from second moments at the sensors."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import mne
import numpy as np

from .._common.typing import Array
from .._user_data.conditions import Condition
from .._user_data.noise import baseline_span
from .._whitening import Recording, Selection, SensorSpace
from .._whitening.modes import selected_blocks
from .._whitening.recording import TIMED


@dataclass(frozen=True)
class Scatter:
    """One condition's whitened second moment per sample, and the samples behind it."""

    moment: Array
    n_samples: float


def blocks_of(
    part: Condition, space: SensorSpace, selection: Selection
) -> Iterator[Array]:
    """Yield a condition's whitened data in the window and the band, trial by trial."""
    recording = Recording([part.inst], kinds=TIMED)
    space.check(recording, centred=True)
    recording.independent_share(selection.band)  # refuses a band that the data lack
    for piece, block in selected_blocks(recording, space, selection):
        yield block if part.mask is None else block[:, part.mask[piece.span]]


def mean_response(part: Condition, space: SensorSpace, selection: Selection) -> Array:
    """Give the whitened average of a condition's trials, shape (n_modes, n_times)."""
    total = np.zeros(())
    count = 0
    for block in blocks_of(part, space, selection):
        total = total + block
        count += 1
    return total / count


def trials_of(
    part: Condition, space: SensorSpace, selection: Selection, measure: str
) -> Iterator[Array]:
    """Yield the blocks whose mean square is one kind of a condition's power."""
    if measure == "total":
        yield from blocks_of(part, space, selection)
        return
    average = mean_response(part, space, selection)
    if measure == "evoked":
        yield average
        return
    count = len(Recording(part.inst).stretches)
    if count < 2:
        raise ValueError("Induced power needs at least two trials of each condition.")
    # The average takes one trial's worth of power with it.
    scale = np.sqrt(count / (count - 1))
    yield from (
        scale * (block - average) for block in blocks_of(part, space, selection)
    )


def in_order_of_trials(
    epochs: mne.BaseEpochs,
    parts: dict[str, Condition],
    space: SensorSpace,
    selection: Selection,
    measure: str,
) -> Iterator[Array]:
    """Yield each epoch's block, from the conditions that the epochs are sorted into."""
    by_code = {}
    for part in parts.values():
        blocks = trials_of(part, space, selection, measure)
        by_code.update(dict.fromkeys(part.inst.events[:, 2], blocks))
    for code in Recording(epochs).parts[0].events[:, 2]:
        yield next(by_code[code])


def scatter_of(
    part: Condition, space: SensorSpace, selection: Selection, measure: str
) -> Scatter:
    """Give the second moment behind one kind of power."""
    total = np.zeros((space.n_modes, space.n_modes))
    count = 0
    for block in trials_of(part, space, selection, measure):
        total += block @ block.T
        count += block.shape[1]
    if not count:
        raise ValueError("A condition has no clean sample in the time window.")
    return Scatter(total / count, count)


def noise_level(part: Condition, space: SensorSpace, selection: Selection) -> float:
    """Give the whitened variance of one of a condition's trials, or NaN if it is unknown.

    Trials show it by how they differ from their average, and an average by its baseline.
    """
    inst = part.inst
    if isinstance(inst, mne.BaseEpochs):
        if len(Recording(inst).stretches) < 2:
            return np.nan
        return float(np.trace(scatter_of(part, space, selection, "induced").moment))
    if (span := baseline_span(inst)) is None:
        return np.nan
    baseline = mean_response(part, space, replace(span, band=selection.band))
    return float(max(inst.nave, 1) * baseline.var(axis=1).sum())
