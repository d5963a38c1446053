"""A first pass over the data: their second moment, and whether they are usable."""

from dataclasses import dataclass

import mne
import numpy as np

from .._checks import name_list
from .._logging import warn
from .._typing import Array
from .recording import Recording, Stretch


@dataclass(frozen=True)
class DataCovariance:
    """The second moment of all clean data, in sensor units.

    Attributes
    ----------
    ch_names : list of str
        The channels.
    matrix : array, shape (n_channels, n_channels)
        The mean of ``y yᵀ``.
    n_times : float
        The samples behind it, independent or not.
    """

    ch_names: list[str]
    matrix: Array
    n_times: float

    def pick(self, ch_names: list[str]) -> "DataCovariance":
        """Keep some of the channels."""
        picks = [self.ch_names.index(name) for name in ch_names]
        return DataCovariance(ch_names, self.matrix[np.ix_(picks, picks)], self.n_times)


def read_covariance(cov: mne.Covariance, ch_names: list[str], title: str) -> Array:
    """Read a Covariance as a full matrix in the order of ``ch_names``."""
    row = {name: index for index, name in enumerate(cov.ch_names)}
    picks = [row[name] for name in ch_names]
    data = np.asarray(cov.data, float)
    matrix = np.diag(data[picks]) if data.ndim == 1 else data[np.ix_(picks, picks)]
    broken = ~np.isfinite(np.diag(matrix))
    if not broken.any():
        broken = ~np.isfinite(matrix).all(axis=1)
    if broken.any():
        raise ValueError(
            f"There is NaN or infinity in {title} for "
            f"{name_list(np.array(ch_names)[broken])}. Mark those channels as bad."
        )
    _check_flat(np.diag(matrix) <= 0, ch_names, title)
    return matrix


def data_covariance(recording: Recording, ch_names: list[str]) -> DataCovariance:
    """Read all clean data once, and refuse flat or non-finite channels."""
    if recording.kind == "Covariance":
        counts = [max(cov["nfree"], 1) for cov in recording.parts]
        matrices = [read_covariance(c, ch_names, "the data") for c in recording.parts]
        return DataCovariance(
            ch_names, np.average(matrices, 0, counts), float(sum(counts))
        )
    scatter = np.zeros((len(ch_names),) * 2)
    count = 0
    flatness = _Flatness(recording, ch_names)
    for piece, data in recording.blocks(ch_names):
        scatter += data @ data.T
        count += len(piece)
        flatness.add(piece, data)
    flatness.check(whole=True)
    return DataCovariance(ch_names, scatter / count, float(count))


def check_new_data(recording: Recording, ch_names: list[str], centred: bool) -> None:
    """Refuse channels that have died, and warn of offsets that would swamp a result."""
    flatness = _Flatness(recording, ch_names)
    sums = np.zeros((2, len(ch_names)))
    for piece, data in recording.blocks(ch_names, centre=False):
        flatness.add(piece, data)
        if recording.kind == "Raw" and not centred and len(piece) > recording.sfreq:
            sums += [len(piece) * data.mean(axis=1) ** 2, np.vecdot(data, data)]
    flatness.check(whole=False)
    if np.mean(sums[0] > sums[1] / 2) > 0.25:
        warn(
            "The channels' offsets are larger than their signals. The fit ignored them, "
            "but they pass into this estimate. High-pass the data first."
        )


class _Flatness:
    """Notes which channels vary in each run."""

    def __init__(self, recording: Recording, ch_names: list[str]) -> None:
        self.recording = recording
        self.ch_names = ch_names
        self.varies: dict[int, dict[int, Array]] = {}

    def add(self, piece: Stretch, data: Array) -> None:
        single = self.recording.kind != "Raw" and len(piece) == 1
        moves = data[:, 0] != 0 if single else np.ptp(data, axis=1) > 0
        runs = self.varies.setdefault(piece.part, {})
        runs[piece.run] = runs.get(piece.run, moves) | moves

    def check(self, whole: bool) -> None:
        """Refuse channels that are flat among live ones; with ``whole``, any flat ones.

        A run in which most are flat is a scrap of a few samples, or a probe.
        """
        for part, runs in self.varies.items():
            title = f"recording {part}" if self.recording.is_list else "the data"
            if whole:
                flat = ~np.any(list(runs.values()), axis=0)
                _check_flat(flat, self.ch_names, f"{title}, from start to end")
            for run, moves in runs.items():
                if moves.mean() > 0.5:
                    where = f"run {run} of {title}" if len(runs) > 1 else title
                    _check_flat(~moves, self.ch_names, where)


def _check_flat(flat: Array, ch_names: list[str], title: str) -> None:
    if flat.any():
        raise ValueError(
            f"Flat channels in {title}: {name_list(np.array(ch_names)[flat])}. Add "
            'them to info["bads"].'
        )
