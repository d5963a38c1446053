"""Which channels take part, and whether their descriptions agree."""

from collections.abc import Iterable

import mne
import numpy as np
from mne.io.constants import FIFF

from .._checks import check_type, name_list
from .._logging import logger, warn
from .._typing import Array
from .recording import Recording

# A shift of the head, in metres, that is more than rounding in a file.
_SAME_POSITION = 5e-4


def channel_types(info: mne.Info) -> dict[str, str]:
    """Map each MEG and EEG channel to "mag", "grad" or "eeg". References are not data."""
    types = {}
    for channel in info["chs"]:
        if channel["kind"] == FIFF.FIFFV_MEG_CH:
            planar = channel["unit"] == FIFF.FIFF_UNIT_T_M
            types[channel["ch_name"]] = "grad" if planar else "mag"
        elif channel["kind"] == FIFF.FIFFV_EEG_CH:
            if channel["coil_type"] != FIFF.FIFFV_COIL_EEG_CSD:
                types[channel["ch_name"]] = "eeg"
    return types


def good_channels(
    recording: Recording,
    noise_cov: mne.Covariance | None = None,
    forward: mne.Forward | None = None,
) -> list[str]:
    """List the channels that are good in every input, in the data's order."""
    inputs = [("the data", channel_types(i), i["bads"]) for i in recording.infos]
    if recording.kind == "Covariance":
        inputs += [("the data", cov.ch_names, cov["bads"]) for cov in recording.parts]
    if noise_cov is not None:
        check_type("noise_cov", noise_cov, mne.Covariance, "an mne.Covariance or None")
        inputs.append(("the noise covariance", noise_cov.ch_names, noise_cov["bads"]))
    if forward is not None:
        inputs.append(("the forward", forward.ch_names, forward["info"]["bads"]))
    names = list(inputs[0][1])
    if not names:
        raise ValueError(
            "The data have no MEG or EEG channels. Use inst.set_channel_types."
        )
    for title, present, bads in inputs:
        good = set(present) - set(bads)
        dropped = [name for name in names if name not in good]
        if len(dropped) == len(names):
            raise ValueError(
                f"No good channel is common to all inputs: {name_list(names, 4)} are "
                f"bad or missing in {title}, which has {name_list(present, 4)}. Check "
                "the names and the bad channels."
            )
        if dropped:
            logger.info(f"Not using {name_list(dropped)}: bad or missing in {title}.")
        names = [name for name in names if name in good]
    return names


def removed_directions(projs: Iterable[mne.Projection], ch_names: list[str]) -> Array:
    """Give an orthonormal basis (n_channels, n_vectors) of what projectors remove."""
    index = {name: position for position, name in enumerate(ch_names)}
    vectors = []
    for proj in projs:
        names = proj["data"]["col_names"]
        columns = [column for column, name in enumerate(names) if name in index]
        for row in np.atleast_2d(proj["data"]["data"]):
            vector = np.zeros(len(ch_names))
            vector[[index[names[column]] for column in columns]] = row[columns]
            if vector.any():
                vectors.append(vector / np.linalg.norm(vector))
    if not vectors:
        return np.zeros((len(ch_names), 0))
    basis, values, _ = np.linalg.svd(np.array(vectors).T, full_matrices=False)
    return basis[:, values > 1e-2 * values[0]]  # MNE's own threshold


def projectors(recording: Recording) -> list[list[mne.Projection]]:
    """List each part's projectors, active or not."""
    if recording.kind == "Covariance":
        return [[*recording.info["projs"], *cov["projs"]] for cov in recording.parts]
    return [list(info["projs"]) for info in recording.infos]


def check_average_reference(removed: Array, types: Array) -> None:
    """Require that the projection removes the mean of the EEG channels."""
    mean = (types == "eeg").astype(float)
    if mean.any() and np.sum((mean @ removed) ** 2) < 0.999 * mean.sum():
        raise ValueError(
            "EEG needs an average reference projector for source work, so that the "
            'lead field gets the same reference. Run inst.set_eeg_reference("average", '
            "projection=True)."
        )


def compensation_grade(info: mne.Info, ch_names: list[str]) -> int:
    """Give the CTF compensation grade of some channels; zero for other systems."""
    names = set(ch_names)
    grades = [
        int(channel["coil_type"]) >> 16
        for channel in info["chs"]
        if channel["ch_name"] in names and channel["kind"] == FIFF.FIFFV_MEG_CH
    ]
    return max(grades, default=0)


def check_grade(recording: Recording, ch_names: list[str], grade: int, of: str) -> None:
    """Require that the data have the compensation grade ``of`` something else."""
    for info in recording.infos:
        if (found := compensation_grade(info, ch_names)) != grade:
            raise ValueError(
                f"The data have compensation grade {found}, and {of} grade {grade}. "
                f"Run raw.apply_gradient_compensation({grade})."
            )


def check_head_position(recording: Recording, expected: Array | None, of: str) -> None:
    """Require a head position, and warn if it is not the one ``of`` something else.

    Parameters
    ----------
    recording : Recording
        MEG data for source work.
    expected : array, shape (4, 4) | None
        A device-to-head transform. None takes that of the first part.
    of : str
        Whose transform that is.
    """
    if any(info["dev_head_t"] is None for info in recording.infos):
        raise ValueError(
            'The recording has no head position (info["dev_head_t"]), which MEG source '
            "work needs. Copy it from a run that has one."
        )
    moves = [info["dev_head_t"]["trans"] for info in recording.infos]
    to_device = np.linalg.inv(moves[0] if expected is None else expected)
    # Six points on a sphere the size of a brain, in head coordinates.
    points = np.vstack([np.eye(3), -np.eye(3)]) * 0.07 + [0, 0, 0.04]
    distance = max(
        np.linalg.norm(
            mne.transforms.apply_trans(move @ to_device, points) - points, axis=1
        ).mean()
        for move in moves
    )
    if distance > _SAME_POSITION:
        warn(
            f"The head position in the data is {distance * 1e3:.1f} mm from that of "
            f"{of}, and sources will be off by about as much. Use a forward for each "
            "run, or align the runs with mne.preprocessing.maxwell_filter(destination=)."
        )
