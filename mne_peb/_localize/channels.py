"""Prepare a recording's channels: bad ones, positions, types and the reference."""

from .._base.checks import name_list
from .._base.logging import warn
from .._base.mne_types import Timed
from .._data.channels.geometry import unplaced_eeg
from .._data.channels.kinds import channel_types, good_types, no_channels_error
from .._data.channels.montage import apply_montage, set_aside
from .._data.channels.selection import has_average_reference
from ..exceptions import IgnoredWarning
from .decisions import Decisions
from .options import Options


def prepare_channels(
    inst: Timed, options: Options, decisions: Decisions, needs_positions: bool
) -> Timed:
    """Change ``inst``, or give a copy. An EEG forward ``needs_positions``."""
    bads = options.names("bads")
    if unknown := [name for name in bads if name not in inst.ch_names]:
        raise ValueError(f"bads names unknown channels: {name_list(unknown)}.")
    mark_bad(inst, bads)
    wanted = options.names("ch_types") or ["meg", "eeg"]
    if "eeg" in wanted and "eeg" in channel_types(inst.info).values():
        if not options.trust_types and (others := set_aside(inst)):
            choice = f"Not using {name_list(others, 20)} as EEG"
            decisions.add(
                choice, "their names are those of other signals", "trust_types"
            )
        if options.montage is not None:
            inst = apply_montage(inst, options.montage)
        if needs_positions and (unplaced := unplaced_eeg(inst.info)):
            text = f"Not using {name_list(unplaced)}: no EEG channel has a position."
            warn(text, IgnoredWarning)
            mark_bad(inst, unplaced)
    elif options.montage is not None:
        decisions.refuse("montage", "no EEG is used")
    _choose_types(inst, wanted, options, decisions)
    _set_reference(inst, options, decisions)
    return inst


def mark_bad(inst: Timed, names: list[str]) -> None:
    """Mark channels, and do not drop them, since an applied projector may span them."""
    inst.info["bads"] = list(dict.fromkeys([*inst.info["bads"], *names]))


def _choose_types(
    inst: Timed, wanted: list[str], options: Options, decisions: Decisions
) -> None:
    types = channel_types(inst.info)
    if not types:
        raise no_channels_error(inst.info)
    present = set(types.values())
    present |= {"meg"} if present - {"eeg"} else set()
    if not present.intersection(wanted):
        raise ValueError(f"The recording has no {' or '.join(wanted)} channels.")
    if options.ch_types is not None:
        for kind in sorted(set(wanted) - present):
            decisions.refuse(f"ch_types {kind}", "the recording has none")
    used = {*wanted, *(["mag", "grad"] if "meg" in wanted else [])}
    mark_bad(inst, [name for name, kind in types.items() if kind not in used])


def _set_reference(inst: Timed, options: Options, decisions: Decisions) -> None:
    if "eeg" not in good_types(inst.info).values():
        if options.average_reference:
            decisions.refuse("average_reference", "no EEG is used")
        return
    if has_average_reference(inst.info):
        return
    if options.average_reference is None:
        reason = "the data and the lead field must share a reference"
        decisions.add("The EEG got an average reference", reason, "average_reference")
    if options.average_reference is None or options.average_reference:
        inst.set_eeg_reference("average", projection=True, verbose="error")
