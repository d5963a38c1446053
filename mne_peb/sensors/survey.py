"""A first pass over the data: their second moment, and whether they are usable."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._checks import name_list
from .._typing import Array
from .recording import Recording


@dataclass(frozen=True)
class Survey:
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

    def pick(self, ch_names: list[str]) -> "Survey":
        """Keep some of the channels."""
        picks = [self.ch_names.index(name) for name in ch_names]
        return Survey(ch_names, self.matrix[np.ix_(picks, picks)], self.n_times)


def read_covariance(cov: Any, ch_names: list[str], title: str) -> Array:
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


def survey(recording: Recording, ch_names: list[str]) -> Survey:
    """Read all clean data once, and refuse flat or non-finite channels."""
    if recording.kind == "Covariance":
        counts = [max(cov["nfree"], 1) for cov in recording.parts]
        matrices = [read_covariance(c, ch_names, "the data") for c in recording.parts]
        return Survey(ch_names, np.average(matrices, 0, counts), float(sum(counts)))
    scatter, count = np.zeros((len(ch_names),) * 2), 0
    varies: dict[int, Array] = {}
    for piece, data in recording.blocks(ch_names):
        scatter += data @ data.T
        count += len(piece)
        single = recording.kind != "Raw" and len(piece) == 1
        moves = data[:, 0] != 0 if single else np.ptp(data, axis=1) > 0
        varies[piece.part] = varies.get(piece.part, moves) | moves
    for part, moves in varies.items():
        title = f"recording {part}" if recording.is_list else "the data"
        _check_flat(~moves, ch_names, f"{title}, from start to end")
    return Survey(ch_names, scatter / count, float(count))


def _check_flat(flat: Array, ch_names: list[str], title: str) -> None:
    if flat.any():
        raise ValueError(
            f"Flat channels in {title}: {name_list(np.array(ch_names)[flat])}. Add "
            'them to info["bads"].'
        )
