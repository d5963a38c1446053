"""The events on a trigger line, as they were sent and not as the hardware wrote them.

A line is read as runs of one value. Four things stand between those runs and the events:
bits that settle a sample apart, a resting value other than zero, two senders whose pulses
overlap, and lines that hold each code until the next.
"""

from collections import Counter
from dataclasses import dataclass, field, replace

import mne
import numpy as np

from .._checks import check_int, check_option, name_list
from .._logging import logger
from .._typing import Array

EDGES = ("auto", "rising", "any", "falling")
# MNE's names for the channel that sums a system's single lines, best first.
_COMBINED = ("STI101", "STI 014")
_SIXTEEN_BITS = 2**16 - 1
# A port's bits settle within this many seconds, or within one sample.
_SETTLING = 0.001
# A code whose pulses last this many times that long does not come as a blip.
_LONG_PULSE = 3
# A line that is at one value for this share of the time rests there.
_RESTING_SHARE = 2 / 3


@dataclass(frozen=True)
class TriggerOptions:
    """The arguments of :func:`mne_peb.make_epochs` that say how to read triggers."""

    channel: str | None = None
    mask: int | None = None
    edges: str = "auto"

    def __post_init__(self) -> None:
        check_int("trigger_mask", self.mask, optional=True)
        check_option("trigger_edges", self.edges, EDGES)


@dataclass
class Triggers:
    """What one channel holds.

    Attributes
    ----------
    channel : str
        Its name.
    onsets : dict of list of int
        The samples of each code's events, from the Raw's first.
    doubts : list of tuple
        For each doubtful event: what was done about it, and the codes that it bears on.
    """

    channel: str
    onsets: dict[int, list[int]] = field(default_factory=dict)
    doubts: list[tuple[str, set[int]]] = field(default_factory=list)

    def add(self, code: int, sample: int) -> None:
        """Note an event."""
        self.onsets.setdefault(code, []).append(sample)

    def describe_doubts(self, codes: set[int]) -> str:
        """Count the doubtful events that bear on some codes, kind by kind."""
        counts = Counter(what for what, about in self.doubts if about & codes)
        return "; ".join(f"{count} {what}" for what, count in counts.items())


@dataclass(frozen=True)
class _Run:
    """The samples [start, stop) for which a line keeps one value."""

    value: int
    start: int
    stop: int

    def __len__(self) -> int:
        return self.stop - self.start


def _runs(line: Array) -> list[_Run]:
    starts = [0, *(np.flatnonzero(np.diff(line)) + 1).tolist()]
    stops = [*starts[1:], len(line)]
    return [_Run(int(line[a]), a, b) for a, b in zip(starts, stops, strict=True)]


def _from_analog(line: Array, found: Triggers) -> Array:
    """Turn a line of voltages into whole numbers. One height of pulse is one code."""
    level = np.abs(line - np.median(line))
    height = np.median(level[level > level.max() / 2]) if level.any() else 0.0
    half, quarter = (len(_runs(level > share * height)) for share in (0.5, 0.25))
    peaks = [
        level[r.start : r.stop].max() for r in _runs(level > height / 2) if r.value
    ]
    # Pulses of two heights, or noise that crosses a lower threshold, would show here.
    if (
        peaks
        and quarter <= 1.1 * half
        and min(peaks) > 0.8 * np.median(peaks)
        and (max(peaks) < 1.25 * np.median(peaks))
    ):
        return (level > height / 2) * max(round(height), 1)
    rounded = np.abs(np.round(line)).astype(np.int64)
    found.doubts += [
        ("were rounded from an analog signal", {run.value})
        for run in _runs(rounded)
        if run.value
    ]
    return rounded


def _whole_numbers(line: Array, mask: int | None, found: Triggers) -> Array:
    """Give a line's codes, without what its maker adds to them."""
    line = np.nan_to_num(line)
    if np.abs(line - np.round(line)).max() > 0.01 or 0 < np.abs(line).max() < 0.5:
        codes = _from_analog(line, found)
    else:
        codes = np.round(line).astype(np.int64)
    if mask is not None:
        return codes & mask
    # Neuromag writes its 16th line as a sign. BioSemi's higher bits are the amplifier's.
    if found.channel.lower() == "status" or (
        found.channel in _COMBINED and codes.min() < 0
    ):
        return codes & _SIXTEEN_BITS
    return np.abs(codes)


def _resting_value(line: Array) -> int:
    """Give the value between pulses: zero, unless pins float high or are active low."""
    values, counts = np.unique(line, return_counts=True)
    rest = int(values[counts.argmax()])
    stuck = int(np.bitwise_and.reduce(values))
    runs = _runs(line)
    returns = sum(run.value == rest for run in runs)
    if counts.max() > _RESTING_SHARE * len(line) and returns > len(runs) / 3:
        return rest
    # Unconnected pins above the first byte float high, also on a line that never rests.
    return stuck & ~255


def _joined(runs: list[_Run]) -> list[_Run]:
    """Join neighbours that have one value."""
    joined: list[_Run] = []
    for run in runs:
        if joined and joined[-1].value == run.value:
            joined[-1] = replace(joined[-1], stop=run.stop)
        else:
            joined.append(run)
    return joined


def _settled(runs: list[_Run], rest: int, brief: int, found: Triggers) -> list[_Run]:
    """Take out the values that a line only passed through on its way to another."""
    settled: list[_Run] = []
    start = None  # of a change that is still under way
    for index, run in enumerate(runs):
        before = settled[-1].value if settled else rest
        after = runs[index + 1].value if index + 1 < len(runs) else rest
        # On the way, the bits that both ends share do not change.
        is_between = not (run.value ^ before) & ~(before ^ after) and before != after
        # A brief code that ends a pause is a trigger, unless a further one follows at once.
        if (
            len(run) <= brief
            and run.value != rest
            and (is_between or run.value == before)
        ):
            if after != rest:
                found.doubts.append(
                    ("were read once their bits had settled", {run.value, after})
                )
            start = run.start if start is None else start
            continue
        settled.append(run if start is None else replace(run, start=start))
        start = None
    return _joined(settled)


def _without_blips(
    runs: list[_Run], rest: int, brief: int, found: Triggers
) -> list[_Run]:
    """Take out brief values of codes that otherwise last long, and dropouts of a pulse."""
    lengths: dict[int, list[int]] = {}
    for run in runs:
        lengths.setdefault(run.value, []).append(len(run))
    usual = {value: np.median(each) for value, each in lengths.items()}
    kept = list(runs)
    for index in range(1, len(runs) - 1):
        before, run, after = kept[index - 1], runs[index], runs[index + 1]
        if len(run) > brief or usual[run.value] < _LONG_PULSE * brief:
            continue
        if run.value != rest:
            found.doubts.append(("were too brief to be triggers", {run.value}))
            kept[index] = replace(run, value=before.value)
        elif before.value == after.value and (
            len(before) + len(after) < 1.5 * usual[after.value] or len(after) <= brief
        ):
            found.doubts.append(("were one pulse with a dropout", {after.value}))
            kept[index] = replace(run, value=before.value)
    return _joined(kept)


class _Senders:
    """Tells a value that is two overlapping pulses from a code of its own."""

    def __init__(self, runs: list[_Run]) -> None:
        pairs = zip(runs[:-1], runs[1:], strict=True)
        self.alone = Counter(run.value for before, run in pairs if not before.value)

    def overlap(self, whole: int, part: int) -> bool:
        """Tell whether ``whole`` is ``part`` with another sender's pulse on top."""
        other = whole & ~part
        if not part or not other or part & ~whole:
            return False
        least = min(self.alone[part], self.alone[other])
        # Buttons have the byte above that of the stimuli, and may never come alone.
        in_two_bytes = min(part, other) < 256 and not max(part, other) & 255
        return self.alone[whole] < least / 4 or (in_two_bytes and not self.alone[whole])


def _add_sent_events(runs: list[_Run], found: Triggers) -> None:
    """Note one event for each pulse, or for each change of a line that is never reset."""
    senders = _Senders(runs)
    is_held = sum(not run.value for run in runs) < len(runs) / 10 + 1 and len(runs) > 4
    for before, run in zip([_Run(0, 0, 0), *runs], runs, strict=False):
        if not run.value:
            continue
        if is_held or not before.value:
            found.add(run.value, run.start)
        elif senders.overlap(run.value, before.value):
            added = run.value & ~before.value
            found.add(added, run.start)
            found.doubts.append(("began during another pulse", {added, run.value}))
        elif not senders.overlap(
            before.value, run.value
        ):  # else that other pulse ended
            found.add(run.value, run.start)
            if not run.value & ~before.value:
                what = "were taken as sent, but may be the rest of the pulse before"
                found.doubts.append((what, {run.value}))


def _add_edges(runs: list[_Run], edges: str, found: Triggers) -> None:
    """Note the events at the edges that the user has chosen."""
    for before, run in zip([_Run(0, 0, 0), *runs], runs, strict=False):
        if edges == "falling":
            if before.value:
                found.add(before.value, run.start)
        elif run.value and (edges == "any" or run.value > before.value):
            found.add(run.value, run.start)


def _read_channel(
    raw: mne.io.BaseRaw, channel: str, options: TriggerOptions
) -> Triggers:
    found = Triggers(channel)
    samples = raw.get_data([raw.ch_names.index(channel)], verbose=False)[0]
    line = _whole_numbers(samples, options.mask, found)
    rest = _resting_value(line)
    brief = max(1, int(_SETTLING * raw.info["sfreq"]))
    runs = _settled(_runs(line), rest, brief, found)
    runs = _without_blips(runs, rest, brief, found)

    # Pins that rest high either stay so, or fall for a trigger. Both are flipped here. A
    # port that is only set to some other code between triggers keeps its codes.
    values = [run.value for run in runs]
    only_rise = all(value & rest == rest for value in values)
    only_fall = all(value & rest == value for value in values)
    written = {
        v: v ^ rest if only_rise or only_fall else v * (v != rest) for v in values
    }
    if rest and len(runs) > 1:
        logger.info(f"{channel} rests at {rest}, which is no trigger.")
    runs = [replace(run, value=written[run.value]) for run in runs]
    found.doubts = [
        (what, about | {written.get(value, value) for value in about})
        for what, about in found.doubts
    ]
    if options.edges == "auto":
        _add_sent_events(runs, found)
    else:
        _add_edges(runs, options.edges, found)

    # Such a trigger also goes by its value on the line, which comes first if both exist.
    as_on_line = {
        v: found.onsets[code]
        for v, code in written.items()
        if v and code in found.onsets
    }
    found.onsets.update(as_on_line)
    return found


def read_triggers(raw: mne.io.BaseRaw, options: TriggerOptions) -> list[Triggers]:
    """Read the chosen channel, or else the one that sums the lines, or else each line."""
    types = zip(raw.ch_names, raw.get_channel_types(), strict=True)
    lines = [name for name, kind in types if kind == "stim"]
    if options.channel is not None:
        if options.channel not in raw.ch_names:
            raise ValueError(
                f"There is no channel {options.channel!r}. The trigger channels are: "
                f"{name_list(lines) or 'none'}."
            )
        lines = [options.channel]
    elif combined := [name for name in _COMBINED if name in lines]:
        lines = combined[:1]
    if not lines and options != TriggerOptions():
        raise ValueError(
            "A mask or edges were chosen, but the recording has no trigger channel. Name "
            "one, or leave them out."
        )
    return [_read_channel(raw, name, options) for name in lines]
