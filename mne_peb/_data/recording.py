"""One view of Raw, Epochs, Evoked and Covariance, read in clean blocks."""

from bisect import bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Protocol, TypeVar

import mne
import numpy as np

from .._base.checks import as_list, check_type
from .._base.logging import logger
from .._base.mne_types import Data, Timed
from .._base.typing import Array, Band
from .bandwidth import Spectrum, held_band, typical_spectrum
from .channels.kinds import signal_types
from .gaps import find_gaps

KINDS = {
    "Raw": mne.io.BaseRaw,
    "Epochs": mne.BaseEpochs,
    "Evoked": mne.Evoked,
    "Covariance": mne.Covariance,
}
TIMED = ("Raw", "Epochs", "Evoked")
_BLOCK_VALUES = 4_000_000
# The band is judged on a few segments, of this many seconds and at least these samples.
_N_SEGMENTS = 8
_SEGMENT = 2.0
_SHORTEST_SEGMENT = 64
_Result = TypeVar("_Result")


@dataclass(frozen=True)
class Stretch:
    """Samples with no gap between them.

    Attributes
    ----------
    part : int
        Which of the input's objects they are in.
    start, stop : int
        Their span on its time axis, with epochs laid end to end.
    run : int
        How many joins between runs precede them.
    """

    part: int
    start: int
    stop: int
    run: int = 0

    def __len__(self) -> int:
        return self.stop - self.start

    @property
    def span(self) -> slice:
        """The samples, as a slice."""
        return slice(self.start, self.stop)

    def split(self, longest: int) -> list["Stretch"]:
        """Cut into nearly equal pieces of at most ``longest`` samples."""
        count = -(-len(self) // longest)
        cuts = [self.start + len(self) * index // count for index in range(count + 1)]
        pairs = zip(cuts[:-1], cuts[1:], strict=True)
        return [replace(self, start=start, stop=stop) for start, stop in pairs]


class StateLabels(Protocol):
    """What this layer needs of a :class:`mne_peb.StateSequence`."""

    labels: Array
    sfreq: float
    n_states: int
    probabilities: Array | None
    first_samp: int | None


States = StateLabels | Sequence[StateLabels]


class Recording:
    """A user's data, whatever the container.

    Parameters
    ----------
    inst : Raw | Epochs | Evoked | Covariance | list
        One object, or several of one kind. They are never changed.
    info : mne.Info | None
        The sensors of a Covariance.
    kinds : sequence of str
        The containers that the caller takes.
    analytic : bool
        Whether it takes complex data, as a fitted linear filter does.
    """

    def __init__(
        self,
        inst: Data,
        info: mne.Info | None = None,
        kinds: Sequence[str] = tuple(KINDS),
        analytic: bool = False,
    ) -> None:
        self.analytic = analytic
        self.is_list = isinstance(inst, list | tuple)
        self.parts: list[Timed] = as_list(inst)
        found = [k for k in kinds if all(isinstance(p, KINDS[k]) for p in self.parts)]
        if self.is_list and self.parts and isinstance(self.parts[0], list | tuple):
            raise TypeError(
                "inst must be one recording here, got a list. Loop over it."
            )
        if not found or not self.parts:
            got = " and ".join(sorted({type(part).__name__ for part in self.parts}))
            raise TypeError(
                f"inst must be {' or '.join(kinds)}, or a list of one of those, got "
                f"{got or 'an empty list'}."
            )
        self.kind = found[0]
        if self.kind == "Covariance":
            check_type("With a Covariance, info", info, mne.Info, "an mne.Info")
            self.infos: list[mne.Info] = [info] * len(self.parts)
        elif info is not None:
            raise ValueError(f"info is only for a Covariance; {self.kind} has its own.")
        else:
            self.infos = [part.info for part in self.parts]
        if self.kind == "Evoked" and any(p.kind != "average" for p in self.parts):
            raise ValueError("A standard error is no response. Pass only the averages.")
        if self.kind == "Epochs":  # their number is not known until bad ones are gone
            self.parts = [
                part if part.preload else part.copy().drop_bad(verbose=False)
                for part in self.parts
            ]
        self.info: mne.Info = self.infos[0]
        self.sfreq = float(self.info["sfreq"])
        rates = [each["sfreq"] for each in self.infos]
        if not np.allclose(rates, self.sfreq, rtol=1e-6):
            raise ValueError(f"The sampling rates differ: {rates} Hz. Resample first.")
        self._picks: dict[tuple[object, ...], Array] = {}
        self._offsets: dict[tuple[str, ...], dict[tuple[int, int], Array]] = {}

    def unwrap(self, results: list[_Result]) -> _Result | list[_Result]:
        """Give one result per part as the parts came: a list, or a single object."""
        return results if self.is_list else results[0]

    def shape(self, part: int) -> tuple[int, ...]:
        """Give a part's time axis: (n_times,), or (n_epochs, n_times)."""
        inst = self.parts[part]
        if self.kind == "Epochs":
            return len(inst), len(inst.times)
        return (int(inst.n_times) if self.kind == "Raw" else len(inst.times),)

    def size(self, part: int) -> int:
        """Count a part's samples, clean or not."""
        return int(np.prod(self.shape(part)))

    @property
    def naves(self) -> Array:
        """How many trials each part is the average of: one, unless it is an Evoked."""
        return np.array([max(getattr(part, "nave", 1), 1) for part in self.parts])

    def tmin(self, part: int) -> float:
        """Give the time of a part's first sample, as MNE's estimates count it."""
        return 0.0 if self.kind == "Raw" else float(self.parts[part].times[0])

    def time_of(self, stretch: Stretch) -> float:
        """Give the time of a stretch's first sample, within its own epoch."""
        first = stretch.start % self.shape(stretch.part)[-1]
        return self.tmin(stretch.part) + first / self.sfreq

    def first_sample(self, part: int) -> int | None:
        """Give a Raw's first sample, or that of the first epoch's event."""
        inst = self.parts[part]
        if self.kind == "Epochs":
            return int(inst.events[0, 0]) if len(inst) else None
        return getattr(inst, "first_samp", None)

    @cached_property
    def dtype(self) -> type:
        """The type of the samples: complex after a Hilbert transform, and else float."""
        firsts = [Stretch(part, 0, 1) for part in range(len(self.parts))]
        samples = [self._samples(first, [0]) for first in firsts]
        return complex if any(map(np.iscomplexobj, samples)) else float

    @property
    def unfiltered(self) -> "Recording":
        """The same samples, before any band was selected."""
        return self

    @cached_property
    def band(self) -> tuple[float, float]:
        """The band that the data hold, in Hz: the header's, unless they belie it."""
        nyquist = self.sfreq / 2
        low = max(info["highpass"] or 0 for info in self.infos)
        high = min(min(info["lowpass"] or np.inf, nyquist) for info in self.infos)
        stated = (low, high) if low < high else (0.0, nyquist)
        if self.kind == "Covariance" or not (segments := self._segments()):
            return stated
        spectrum = Spectrum(*typical_spectrum(segments, self.sfreq))
        held = held_band(stated, spectrum, self.kind == "Evoked")
        held = held[0], min(held[1], nyquist)
        if held != (low, high):
            logger.info(
                f"The header says {low:g} to {high:g} Hz, but the data hold "
                f"{held[0]:.3g} to {held[1]:.3g} Hz. Their own band is used."
            )
        return held

    def _segments(self) -> list[Array]:
        """Read a few clean segments of one length, from all over the data."""
        longest = max(map(len, self.stretches))
        length = min(longest, max(round(_SEGMENT * self.sfreq), 4 * _SHORTEST_SEGMENT))
        if length < _SHORTEST_SEGMENT:
            return []
        spans = [
            replace(stretch, start=start, stop=start + length)
            for stretch in self.stretches
            for start in range(stretch.start, stretch.stop - length + 1, length)
        ]
        good = [set(signal_types(info)) - set(info["bads"]) for info in self.infos]
        if not (names := sorted(set.intersection(*good))):
            return []
        chosen = spans[:: -(-len(spans) // _N_SEGMENTS)]
        return [self.read(span, names, clean=False).real for span in chosen]

    def independent_share(self, band: Band | None = None) -> float:
        """Give the independent samples per sample, ``2 × bandwidth / sfreq``."""
        low, high = self.band
        if band is not None:
            lowest = band[0] or 0
            highest = band[1] or np.inf
            if highest <= low or lowest >= high:
                raise ValueError(
                    f"band is {lowest:g} to {highest:g} Hz, but the data hold only "
                    f"{low:g} to {high:g} Hz."
                )
            low = max(low, lowest)
            high = min(high, highest)
        return 2 * (high - low) / self.sfreq

    @cached_property
    def stretches(self) -> list[Stretch]:
        """The clean stretches: no bad span, join or epoch edge lies inside one."""
        found = []
        for part, inst in enumerate(self.parts):
            if self.kind == "Raw":
                found += _clean_stretches(inst, part)
            else:
                step = len(inst.times)
                starts = range(0, self.size(part), step)
                found += [Stretch(part, start, start + step) for start in starts]
        if not found:
            raise ValueError(
                "No clean data are left: every epoch is dropped, or BAD annotations "
                "cover the whole recording."
            )
        return found

    @cached_property
    def _loaded(self) -> list[Array]:
        """Views of preloaded epochs: asking MNE for one takes longer than reading it."""
        return [p.preload and p.get_data(copy=False, verbose=False) for p in self.parts]

    def _samples(self, stretch: Stretch, picks: Array | list[int]) -> Array:
        inst = self.parts[stretch.part]
        epoch, start = divmod(stretch.start, self.shape(stretch.part)[-1])
        span = slice(start, start + len(stretch))
        if self.kind == "Raw":
            return inst.get_data(picks, span.start, span.stop, verbose=False)
        if self.kind == "Evoked":
            return inst.data[picks, span]
        if inst.preload:
            return self._loaded[stretch.part][epoch, picks, span]
        return inst.get_data(item=epoch, verbose=False)[0, picks, span]

    def read(self, stretch: Stretch, ch_names: list[str], clean: bool = True) -> Array:
        """Read samples as (n_channels, n_times), all within one epoch.

        NaN and infinity are an error in a clean stretch, and become zero elsewhere.
        """
        if (key := (stretch.part, *ch_names)) not in self._picks:
            present = self.parts[stretch.part].ch_names
            self._picks[key] = mne.pick_channels(present, ch_names, ordered=True)
        data = self._samples(stretch, self._picks[key])
        is_complex = np.iscomplexobj(data)
        if is_complex and not self.analytic:
            raise ValueError(
                "The data are complex. Pass the real-valued recording here: only the "
                "currents that apply gives are defined for an analytic signal."
            )
        finite = np.isfinite(data)
        if finite.all():
            return data.astype(complex if is_complex else float, copy=False)
        if not clean:
            return np.where(finite, data, 0.0)
        sample, channel = np.argwhere(~finite.T)[0]
        raise ValueError(
            f"Channel {ch_names[channel]} is NaN or infinite at "
            f"{self.describe(stretch.part, stretch.start + sample)}. Mark the channel as "
            "bad, or leave out that span (a BAD annotation)."
        )

    def describe(self, part: int, sample: int) -> str:
        """Say when a sample is, for a message."""
        epoch, within = divmod(sample, self.shape(part)[-1])
        text = f"{self.tmin(part) + within / self.sfreq:.3f} s"
        if self.kind == "Epochs":
            text += f" of epoch {epoch}"
        if len(self.parts) == 1:
            return text
        own = self.parts[part]
        name = (
            " and ".join(own.event_id)
            if self.kind == "Epochs"
            else getattr(own, "comment", "")
        )
        return f"{text} of {name!r}" if name else f"{text} of recording {part}"

    def pieces(self, stretch: Stretch, n_channels: int) -> list[Stretch]:
        """Cut a stretch of a Raw into blocks that are cheap to hold."""
        longest = max(1, _BLOCK_VALUES // n_channels)
        return stretch.split(longest) if self.kind == "Raw" else [stretch]

    def blocks(
        self, ch_names: list[str], centre: bool = True
    ) -> Iterator[tuple[Stretch, Array]]:
        """Yield all clean data. With ``centre``, each run of a Raw loses its mean."""
        for stretch in self.stretches:
            for piece in self.pieces(stretch, len(ch_names)):
                data = self.read(piece, ch_names)
                yield piece, data - self.offset(piece, ch_names) if centre else data

    def offset(self, stretch: Stretch, ch_names: list[str]) -> Array:
        """Give the mean of a stretch's run as a column; zero unless it is a Raw."""
        if self.kind != "Raw":
            return np.zeros((len(ch_names), 1))
        key = tuple(ch_names)
        if key not in self._offsets:
            sums: dict[tuple[int, int], Array] = {}
            for piece, data in self.blocks(ch_names, centre=False):
                run = piece.part, piece.run
                sums[run] = sums.get(run, 0) + np.append(data.sum(axis=1), len(piece))
            self._offsets[key] = {run: s[:-1, None] / s[-1] for run, s in sums.items()}
        return self._offsets[key][stretch.part, stretch.run]

    def everything(
        self, span: Stretch, ch_names: list[str]
    ) -> Iterator[tuple[Stretch, Array]]:
        """Yield all samples of an epoch or of a span of a Raw, bad ones too."""
        if self.kind != "Raw":
            yield span, self.read(span, ch_names)
            return
        clean = self.clean_mask(span.part)[span.span]
        changes = np.flatnonzero(np.diff(clean)) + 1
        for first, last in pairwise([0, *changes.tolist(), len(span)]):
            stretch = replace(span, start=span.start + first, stop=span.start + last)
            for piece in self.pieces(stretch, len(ch_names)):
                yield piece, self.read(piece, ch_names, clean[first])

    def clean_mask(self, part: int) -> Array:
        """Mark a part's clean samples, with epochs laid end to end."""
        mask = np.zeros(self.size(part), bool)
        for stretch in self.stretches:
            if stretch.part == part:
                mask[stretch.span] = True
        return mask

    def check_sfreq(self, sfreq: float) -> None:
        """Require the sampling rate that a model of dynamics was fitted at."""
        if not np.isclose(sfreq, self.sfreq, rtol=1e-6):
            raise ValueError(
                f"The model was fitted at {sfreq:g} Hz, and these data are at "
                f"{self.sfreq:g} Hz. Resample them."
            )

    def labels(self, states: States) -> tuple[list[Array], int]:
        """Check that states belong to these data.

        Returns each part's labels, flat and -1 in bad spans, and the state count.
        """
        if self.kind == "Covariance":
            raise ValueError("A Covariance has no time axis, so it takes no states.")
        sequences = as_list(states)
        if not all(hasattr(each, "labels") for each in sequences):
            raise TypeError(
                f"states must be a StateSequence, got {type(states).__name__}. Use "
                "segmenter.predict(inst), or StateSequence(labels, sfreq) for your own."
            )
        if len(sequences) != len(self.parts):
            raise ValueError(
                f"Got {len(sequences)} state sequences for {len(self.parts)} "
                "recordings. Pass one for each."
            )
        labels = []
        for part, sequence in enumerate(sequences):
            self._check_axis(part, sequence)
            labels.append(np.where(self.clean_mask(part), sequence.labels.ravel(), -1))
        return labels, max(each.n_states for each in sequences)

    def _check_axis(self, part: int, states: StateLabels) -> None:
        first = self.first_sample(part)
        moved = None not in (first, states.first_samp) and first != states.first_samp
        same_rate = np.isclose(states.sfreq, self.sfreq, rtol=1e-6)
        if moved or not same_rate or states.labels.shape != self.shape(part):
            theirs, ours = (
                " x ".join(map(str, shape))
                for shape in (states.labels.shape, self.shape(part))
            )
            starts = f" They start at samples {states.first_samp} and {first}."
            raise ValueError(
                f"The states have {theirs} samples at {states.sfreq:g} Hz, and the "
                f"data {ours} at {self.sfreq:g} Hz.{starts if moved else ''} Predict "
                "the states on this very recording."
            )


def _clean_stretches(raw: mne.io.BaseRaw, part: int) -> list[Stretch]:
    gaps = find_gaps(raw)
    good = np.ones(raw.n_times, bool)
    cuts = {0, int(raw.n_times), *gaps.joins}
    for start, stop in gaps.bad:
        good[start:stop] = False
        cuts |= {start, stop}
    return [
        Stretch(part, start, stop, bisect_right(gaps.joins, start))
        for start, stop in pairwise(sorted(cuts))
        if good[start]
    ]
