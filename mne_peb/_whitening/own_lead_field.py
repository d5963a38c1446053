"""For estimators that compute their own lead fields."""

import mne

from .geometry import check_references
from .kinds import channel_types


def lead_field_channels(info: mne.Info, purpose: str, eeg: bool = False) -> mne.Info:
    """Give a recording's header, in which only channels with a lead field are good."""
    types = channel_types(info)
    names = {name for name, kind in types.items() if eeg or kind != "eeg"}
    if not names - set(info["bads"]):
        raise ValueError(f"{purpose} needs MEG, and the data have no good MEG channel.")
    check_references(info, sorted(names))
    channels = info.copy()
    channels["bads"] = [name for name in types if name not in names]
    return channels
