"""For estimators that compute their own lead fields."""

import mne

from .geometry import check_references
from .kinds import channel_types
from .recording import Recording


def placeholder_forward(
    recording: Recording, purpose: str, eeg: bool = False
) -> mne.Forward:
    """Make a forward without a lead field, which stands for the recording's sensors.

    It selects the channels, and brings the checks that source work needs.
    """
    info = recording.info
    names = {name for name, kind in channel_types(info).items() if eeg or kind != "eeg"}
    if not names - set(info["bads"]):
        raise ValueError(f"{purpose} needs MEG, and the data have no good MEG channel.")
    check_references(info, sorted(names))
    chs = [channel for channel in info["chs"] if channel["ch_name"] in names]
    ch_names = [channel["ch_name"] for channel in chs]
    header = dict(chs=chs, ch_names=ch_names, bads=[], dev_head_t=info["dev_head_t"])
    return mne.Forward(info=header)
