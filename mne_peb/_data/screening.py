"""Look for what would spoil a result: wrong units, flat channels, steps and offsets."""

from dataclasses import dataclass, replace

import mne
import numpy as np

from .._base.checks import name_list
from .._base.logging import logger, warn
from .._base.typing import Array
from ..exceptions import ChannelError, DataWarning, UnitWarning
from .channels.selection import possible_references
from .recording import Recording, Stretch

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

# A shift is large if it exceeds the signal's standard deviation this many times in a
# share of the channels, or the second number of times in any one.
_SHARE = 0.25
_STEP_SIZES = 4.0, 25.0
# An average has little noise, and a response such as the P300 rises fast and lasts.
_EVOKED_STEP_SIZES = 10.0, 25.0
_OFFSET_SIZES = 1.0, 25.0
# Without a span before the event, a response's own mean could pass for an offset.
_MEAN_SIZES = 3.0, 25.0
# The level on each side of a step is judged over this many seconds and these samples.
_WINDOW = 0.5
_FEWEST = 8
# A filter spreads a step over about this many seconds on each side.
_GUARD = 0.02
# A step begins as a difference between samples that is this many times the usual one:
# on average over the channels, or in any one.
_SUDDEN = 2.5, 8.0
_MOST_CANDIDATES = 5
# A file's rounding leaves a reference electrode below this share of the others' size.
_ZERO = 1e-2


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


def _large(shift: Array, spread: Array, sizes: tuple[float, float]) -> Array:
    """Mark the channels whose shift is large. None is marked if it is not large overall."""
    varies = spread > 0
    many = varies & (np.abs(shift) > sizes[0] * spread)
    if many.mean() > _SHARE:
        return many
    return varies & (np.abs(shift) > sizes[1] * spread)


def check_flat(flat: Array, ch_names: list[str], title: str) -> None:
    """Refuse the channels that are marked as flat."""
    if flat.any():
        raise ChannelError(
            f"Flat channels in {title}: {name_list(np.array(ch_names)[flat])}. Add "
            'them to info["bads"].'
        )


class Flatness:
    """Notes which channels vary in each run."""

    def __init__(self, recording: Recording, ch_names: list[str]) -> None:
        self.recording = recording
        self.ch_names = ch_names
        self.varies: dict[int, dict[int, Array]] = {}
        self.sizes: dict[int, Array] = {}

    def add(self, piece: Stretch, data: Array) -> None:
        """Note a block of uncentred data."""
        lowest = data.min(axis=1)
        highest = data.max(axis=1)
        single = self.recording.kind != "Raw" and len(piece) == 1
        moves = highest != 0 if single else highest > lowest
        runs = self.varies.setdefault(piece.part, {})
        runs[piece.run] = runs.get(piece.run, moves) | moves
        size = np.maximum(-lowest, highest)
        self.sizes[piece.part] = np.maximum(self.sizes.get(piece.part, 0), size)

    def _reference(self, part: int, flat: Array) -> Array:
        """Mark the electrode that is zero because all others are measured against it."""
        possible = possible_references(self.recording.infos[part], self.ch_names)
        zero = flat & possible
        sizes = self.sizes[part]
        if zero.sum() != 1 or sizes[zero] > _ZERO * np.median(sizes[possible]):
            return np.zeros_like(flat)
        logger.info(f"{self.ch_names[zero.argmax()]} is zero: the reference electrode.")
        return zero

    def check(self, whole: bool) -> None:
        """Refuse channels that are flat among live ones; with ``whole``, any flat ones.

        A run in which most are flat is a scrap of a few samples, or a probe.
        """
        for part, runs in self.varies.items():
            title = f"recording {part}" if self.recording.is_list else "the data"
            flat = ~np.any(list(runs.values()), axis=0)
            others = ~self._reference(part, flat)
            if whole:
                check_flat(flat & others, self.ch_names, f"{title}, from start to end")
            for run, moves in runs.items():
                if moves.mean() > 0.5:
                    where = f"run {run} of {title}" if len(runs) > 1 else title
                    check_flat(~moves & others, self.ch_names, where)


@dataclass(frozen=True)
class _Step:
    part: int
    sample: int
    channels: Array
    size: float


class Steps:
    """Finds sudden, lasting changes of level within a run or an epoch.

    The clean samples of a run are taken end to end, since they share one mean: a step
    that hides in a bad span does the same harm.
    """

    def __init__(self, recording: Recording, ch_names: list[str]) -> None:
        self.recording = recording
        self.ch_names = ch_names
        self.window = max(2 * _FEWEST, round(_WINDOW * recording.sfreq))
        self.guard = max(1, round(_GUARD * recording.sfreq))
        self.found: list[_Step] = []
        # The end of the last block of a Raw: its run, its samples' numbers and its data.
        self.tail: tuple[tuple[int, int], Array, Array] | None = None

    def add(self, piece: Stretch, data: Array) -> None:
        """Search a block."""
        samples = np.arange(piece.start, piece.stop)
        run = piece.part, piece.run
        if self.tail is not None and self.tail[0] == run:
            samples = np.concatenate([self.tail[1], samples])
            data = np.hstack([self.tail[2], data])
        if self.recording.kind == "Raw":
            kept = 2 * (self.window + self.guard)
            self.tail = run, samples[-kept:], data[:, -kept:].copy()
        if len(samples) <= 2 * (_FEWEST + self.guard):
            return
        for at in self._candidates(data):
            channels, size = self._measure(data, at)
            step = _Step(piece.part, int(samples[at]), channels, size)
            if channels.any() and not self._is_known(step):
                self.found.append(step)

    def _is_known(self, step: _Step) -> bool:
        return any(
            known.part == step.part and abs(known.sample - step.sample) <= self.guard
            for known in self.found[-2 * _MOST_CANDIDATES :]
        )

    def _candidates(self, data: Array) -> list[int]:
        """List the few samples that differ most from the one before."""
        jumps = np.abs(np.diff(data))
        usual = jumps.mean(axis=1, keepdims=True)
        jumps /= np.where(usual > 0, usual, np.inf)
        score = np.maximum(
            jumps.mean(axis=0) / _SUDDEN[0], jumps.max(axis=0) / _SUDDEN[1]
        )
        margin = _FEWEST + self.guard - 1
        score[:margin] = score[-margin:] = 0
        found: list[int] = []
        while len(found) < _MOST_CANDIDATES and score.max() > 1:
            top = int(score.argmax())
            found.append(top + 1)
            score[max(top - 2 * self.guard, 0) : top + 2 * self.guard + 1] = 0
        return found

    def _measure(self, data: Array, at: int) -> tuple[Array, float]:
        """Give the channels that step at a sample, and by how many times their signal."""
        before = data[:, : at - self.guard][:, -self.window :]
        after = data[:, at + self.guard :][:, : self.window]
        shift = after.mean(axis=1) - before.mean(axis=1)
        spread = np.sqrt((before.var(axis=1) + after.var(axis=1)) / 2)
        # A spike comes back, and a drift or a slow response takes its time.
        sudden = np.abs(after[:, 0] - before[:, -1] - shift) < np.abs(shift) / 2
        is_average = self.recording.kind == "Evoked"
        channels = _large(
            shift * sudden, spread, _EVOKED_STEP_SIZES if is_average else _STEP_SIZES
        )
        sizes = np.abs(shift[channels]) / spread[channels]
        return channels, float(np.median(sizes)) if len(sizes) else 0.0

    def warn(self, title: str = "The data") -> None:
        """Warn of the steps, widest first."""
        if not self.found:
            return
        steps = sorted(self.found, key=lambda step: -step.channels.sum() * step.size)
        times = [self.recording.describe(step.part, step.sample) for step in steps]
        names = np.array(self.ch_names)[steps[0].channels]
        way_out = (
            'Annotate a join as "EDGE boundary"'
            if self.recording.kind == "Raw"
            else "Drop those trials"
        )
        warn(
            f"{title} have a step at {name_list(times, 4)}, of {steps[0].size:.0f} times "
            f"the signal in {name_list(names, 4)}. It will pass for a source. "
            f"{way_out}, or mark a channel that jumps as bad.",
            DataWarning,
        )


class Offsets:
    """Compares each channel's constant level with how much it varies."""

    def __init__(self, recording: Recording, ch_names: list[str]) -> None:
        self.recording = recording
        self.ch_names = ch_names
        # By the sizes that are large for them: sums of squared levels, and of variances.
        self.sums: dict[tuple[float, float], Array] = {}

    def add(self, piece: Stretch, data: Array) -> None:
        """Note a block of uncentred data."""
        recording = self.recording
        if recording.kind == "Raw":
            if len(piece) > recording.sfreq:
                self._note(_OFFSET_SIZES, data.mean(axis=1), data)
        elif recording.parts[piece.part].baseline is None:
            n_before = round(-recording.time_of(piece) * recording.sfreq)
            if _FEWEST <= n_before < len(piece):
                self._note(_OFFSET_SIZES, data[:, :n_before].mean(axis=1), data)
            elif len(piece) >= max(2 * _FEWEST, 0.1 * recording.sfreq):
                self._note(_MEAN_SIZES, data.mean(axis=1), data)

    def _note(self, sizes: tuple[float, float], level: Array, data: Array) -> None:
        sums = data.shape[1] * np.array([level**2, data.var(axis=1)])
        self.sums[sizes] = self.sums.get(sizes, 0) + sums

    def warn(self) -> None:
        """Warn if the offsets are large."""
        large = np.zeros(len(self.ch_names), bool)
        for sizes, (squares, variances) in self.sums.items():
            large |= _large(np.sqrt(squares), np.sqrt(variances), sizes)
        if not large.any():
            return
        harm = (
            "The fit ignored them, but they pass into this estimate. High-pass the data"
            if self.recording.kind == "Raw"
            else "They will be taken for brain activity. Use inst.apply_baseline, or "
            "high-pass the data,"
        )
        names = name_list(np.array(self.ch_names)[large], 4)
        warn(
            f"The offsets are larger than the signals in {names}. {harm} first.",
            DataWarning,
        )


class Screen:
    """Runs all three checks in one pass. Offsets matter only where they are kept."""

    def __init__(
        self, recording: Recording, ch_names: list[str], keeps_offsets: bool
    ) -> None:
        self.recording = recording
        self.ch_names = ch_names
        self.flatness = Flatness(recording, ch_names)
        self.warners: list[Steps | Offsets] = [Steps(recording, ch_names)]
        if keeps_offsets:
            self.warners.append(Offsets(recording, ch_names))

    def add(self, piece: Stretch, data: Array) -> None:
        """Check a block of uncentred data."""
        for check in self.flatness, *self.warners:
            check.add(piece, data.real)

    def read_all(self) -> None:
        """Check all clean data."""
        for piece, data in self.recording.blocks(self.ch_names, centre=False):
            self.add(piece, data)

    def report(self, whole: bool) -> None:
        """Raise and warn. With ``whole``, no channel may be flat throughout."""
        self.flatness.check(whole)
        for each in self.warners:
            each.warn()
