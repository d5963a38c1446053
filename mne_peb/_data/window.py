"""A time window and a frequency band of the data."""

from bisect import bisect_right
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import fft

from .._base.checks import check_int, check_number
from .._base.logging import warn
from .._base.typing import Array, Band
from ..exceptions import IgnoredWarning
from .recording import Recording, Stretch

# A block of a Raw is filtered with this many periods of the band's width on each side.
_MARGIN_PERIODS = 20
# MNE's filter lasts this many periods of its transition. One of so many seconds is cheap.
_FILTER_PERIODS = 3.3
_HARMLESS_FILTER = 35.0


@dataclass(frozen=True)
class Selection:
    """Which part of the data a fit sees.

    Attributes
    ----------
    tmin, tmax : float | None
        The time window, in seconds.
    band : tuple of float | None
        The frequency band, in Hz.
    n_temporal_modes : int | None
        The modes kept of each Evoked or epoch.
    n_samples : float | None
        Overrides the count of independent samples.
    """

    tmin: float | None = None
    tmax: float | None = None
    band: Band | None = None
    n_temporal_modes: int | None = None
    n_samples: float | None = None

    def __post_init__(self) -> None:
        check_number("tmin", self.tmin, optional=True)
        check_number("tmax", self.tmax, optional=True)
        check_int("n_temporal_modes", self.n_temporal_modes, optional=True)
        check_number("n_samples", self.n_samples, 1, optional=True)
        if self.band is not None:
            if np.array(self.band, object).shape != (2,):
                raise ValueError(
                    f"band must be (low, high) or None, got {self.band!r}."
                )
            low, high = self.band  # as in MNE's filters, None leaves an end open
            check_number("band's low end", low, 0, optional=True)
            if high != np.inf:  # which is how an open end is kept
                check_number(
                    "band's high end", high, low or 0, strict=True, optional=True
                )
            object.__setattr__(self, "band", (low or 0, high or np.inf))

    @property
    def is_everything(self) -> bool:
        """Whether no sample and no frequency is left out."""
        return self.tmin is None and self.tmax is None and self.band is None

    def window(self, recording: Recording, stretch: Stretch) -> Stretch | None:
        """Give the samples of a stretch that lie in the time window, if any do."""
        first = recording.time_of(stretch) * recording.sfreq
        start = 0
        stop = len(stretch)
        if self.tmin is not None:
            start = max(start, round(self.tmin * recording.sfreq - first))
        if self.tmax is not None:
            stop = min(stop, round(self.tmax * recording.sfreq - first) + 1)
        if start >= stop:
            return None
        return replace(stretch, start=stretch.start + start, stop=stretch.start + stop)

    def check_window(self, recording: Recording) -> None:
        """Warn of an end of the window that lies beyond the data by over a sample."""
        if recording.kind == "Covariance":
            return
        parts = range(len(recording.parts))
        step = 1 / recording.sfreq
        first = min(recording.tmin(part) for part in parts)
        last = max(
            recording.tmin(p) + (recording.shape(p)[-1] - 1) * step for p in parts
        )
        beyond = []
        if self.tmin is not None and self.tmin < first - 1.5 * step:
            beyond.append(f"tmin={self.tmin:g}")
        if self.tmax is not None and self.tmax > last + 1.5 * step:
            beyond.append(f"tmax={self.tmax:g}")
        if beyond:
            warn(
                f"The window is cut to the data, which span {first:.3f} to {last:.3f} s: "
                f"{' and '.join(beyond)} lies beyond them. Times are in seconds.",
                IgnoredWarning,
            )

    def nothing_left(self) -> ValueError:
        """Give the error for a window that holds no clean sample."""
        return ValueError(
            f"No clean sample lies between tmin={self.tmin} and tmax={self.tmax} s."
        )

    def for_fit(self, recording: Recording) -> Recording:
        """Check the window against the data, and give the view that :meth:`of` gives."""
        self.check_window(recording)
        return self.of(recording)

    def of(self, recording: Recording) -> Recording:
        """Give a view of the data that holds only the window and the band."""
        return recording if self.is_everything else _Selected(recording, self)


def band_limit(block: Array, sfreq: float, band: Band) -> Array:
    """Keep the cosines in a band. Unlike a filter, this suits any length."""
    frequencies = np.arange(block.shape[-1]) * sfreq / (2 * block.shape[-1])
    inside = (frequencies >= (band[0] or 0)) & (frequencies <= (band[1] or np.inf))
    return fft.idct(fft.dct(block, norm="ortho") * inside, norm="ortho")


class _Selected(Recording):
    """A recording whose samples outside the window count as gaps."""

    def __init__(self, whole: Recording, selection: Selection) -> None:
        super().__init__(whole.unwrap(whole.parts), analytic=whole.analytic)
        self.whole = whole
        self.selection = selection
        self.independent_share()  # refuses a band that the data do not hold

    @property
    def unfiltered(self) -> Recording:
        if self.selection.band is None:
            return self
        return replace(self.selection, band=None).of(self.whole)

    def independent_share(self, band: Band | None = None) -> float:
        return self.whole.independent_share(band or self.selection.band)

    @cached_property
    def stretches(self) -> list[Stretch]:
        windows = [self.selection.window(self.whole, s) for s in self.whole.stretches]
        if not any(windows):
            raise self.selection.nothing_left()
        return [window for window in windows if window]

    def read(self, stretch: Stretch, ch_names: list[str], clean: bool = True) -> Array:
        if self.selection.band is None or not clean:
            return self.whole.read(stretch, ch_names, clean)
        wider = self._with_margin(stretch)
        data = self.whole.read(wider, ch_names)
        first = stretch.start - wider.start
        filtered = band_limit(data, self.sfreq, self.selection.band)
        return filtered[:, first : first + len(stretch)]

    def _with_margin(self, stretch: Stretch) -> Stretch:
        """Widen a stretch to its epoch, or within the clean data of a Raw."""
        index = bisect_right(
            self.whole.stretches,
            (stretch.part, stretch.start),
            key=lambda each: (each.part, each.start),
        )
        clean = self.whole.stretches[index - 1]
        if self.kind != "Raw":
            return clean
        margin = round(_MARGIN_PERIODS * 2 / self.independent_share())
        start = max(stretch.start - margin, clean.start)
        return replace(clean, start=start, stop=min(stretch.stop + margin, clean.stop))


def filter_ends(band: Band, recording: Recording) -> Band:
    """Give a band's ends for MNE's filter, and refuse one far longer than the data."""
    low, high = band[0] or None, band[1]
    nyquist = recording.sfreq / 2
    if high is not None and high >= nyquist:
        high = None
    longest = max(map(len, recording.stretches)) / recording.sfreq
    # Near zero and near the Nyquist frequency, the room that is left is the transition.
    rooms = [room for room in (low, high and nyquist - high) if room]
    seconds = _FILTER_PERIODS / min(rooms, default=np.inf)
    if seconds > max(_FILTER_PERIODS * longest, _HARMLESS_FILTER):
        raise ValueError(
            f"The band {band[0] or 0:g} to {band[1] or np.inf:g} Hz needs a filter of "
            f"{seconds:,.0f} s, and the longest clean stretch has {longest:.3g} s. Give 0 "
            f"for no high-pass filter, or keep the ends {1 / longest:.2g} Hz from 0 and "
            f"from {nyquist:g} Hz."
        )
    return low, high
