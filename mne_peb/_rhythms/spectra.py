"""The power spectrum of every source, from the sensors' cross-spectra."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import mne
import numpy as np
import pandas as pd
from scipy import fft

from .._applying.regions import region_indices
from .._common.checks import check_number, check_option
from .._common.mne_types import Estimate, Region
from .._common.typing import Array, Band, PathLike, Verbose
from .._cortex import Sources, make_estimate, make_map
from .._evidence.reml import Moment
from .._saved_files import write_object
from .._whitening import Selection
from .bands import (
    BANDS,
    BandFit,
    Bands,
    LinearEstimator,
    check_estimator,
    held_bands,
    read_regions,
)
from .peaks import fit_peak_and_slope
from .sections import (
    RhythmData,
    RhythmStates,
    Section,
    Sections,
    find_section,
    segment_length,
)

SEGMENT = 2.0  # seconds
# A filter leaves this many Hz above the highest frequency.
_MARGIN = 2.0


@dataclass(frozen=True, eq=False, repr=False)
class Spectra:
    """The result of :func:`mne_peb.source_spectra`.

    Powers are in (A m)² per Hz, and a region's is the mean of its sources'. Methods take
    a ``condition`` and a ``state``, which may be left out where there is only one.

    Attributes
    ----------
    frequencies : array, shape (n_frequencies,)
        In Hz.
    bands : dict
        Each band's ends.
    sections : list of tuple
        Each condition and state. The state is None if there are none.
    durations : array, shape (n_sections,)
        Their clean time, in seconds.
    power : array, shape (n_sections, n_sources, n_frequencies)
        Summed over free orientations. It has steps where two bands' fits meet.
    unbroken : array, shape (n_sections, n_regions, n_frequencies)
        The regions' power through one fit of all the bands, which has no steps.
    sources, regions, sfreq
        The sources, each region's indices among them, and the data's sampling rate.
    """

    frequencies: Array
    bands: dict[str, tuple[float, float]]
    sections: list[tuple[str, int | None]]
    durations: Array
    power: Array
    unbroken: Array
    sources: Sources
    regions: dict[str, Array]
    sfreq: float

    def __repr__(self) -> str:
        low, high = self.frequencies[[0, -1]]
        return (
            f"<Spectra | {len(self.regions)} regions, {low:g} to {high:g} Hz, "
            f"{len(self.sections)} conditions or states>"
        )

    def _of_regions(self, index: int) -> Array:
        return _region_means(self.power[index], self.regions)

    def _band_power(self, power: Array, band: str, relative: bool) -> Array:
        check_option("band", band, self.bands)
        inside = in_band(self.frequencies, self.bands[band])
        within = power[:, inside].sum(axis=1, dtype=float)
        if relative:
            return within / np.maximum(power.sum(axis=1, dtype=float), 1e-300)
        return within * (self.frequencies[1] - self.frequencies[0])

    def _table(self, tables: list[pd.DataFrame]) -> pd.DataFrame:
        """Join the sections' tables, and say whose each row is."""
        keys = pd.DataFrame(self.sections, columns=["condition", "state"])
        keys = keys.dropna(axis=1).assign(duration=self.durations)
        whole = pd.concat(tables, keys=keys.index).droplevel(1)
        return whole.join(keys).reset_index(drop=True)

    def of_regions(
        self, condition: str | None = None, state: int | None = None
    ) -> mne.time_frequency.SpectrumArray:
        """Give the regions' spectra as MNE's object, with a "misc" channel for each.

        Parameters
        ----------
        condition, state : str | None, int | None
            Whose.

        Returns
        -------
        spectrum : mne.time_frequency.SpectrumArray
            Plot it with ``picks="all"``.
        """
        power = self._of_regions(find_section(self.sections, condition, state))
        # MNE makes a spectrum only of data channels, but lets their type change then.
        info = mne.create_info(list(self.regions), self.sfreq, "eeg")
        spectrum = mne.time_frequency.SpectrumArray(power, info, self.frequencies)
        types = dict.fromkeys(self.regions, "misc")
        spectrum.info.set_channel_types(types, on_unit_change="ignore")
        return spectrum

    def of_sources(
        self, condition: str | None = None, state: int | None = None
    ) -> Estimate:
        """Give the sources' spectra.

        Parameters
        ----------
        condition, state : str | None, int | None
            Whose.

        Returns
        -------
        stc : SourceEstimate
            Its times are the frequencies, as in MNE's ``compute_source_psd``.
        """
        power = self.power[find_section(self.sections, condition, state)]
        first, second = self.frequencies[:2]
        values = power[:, None].astype(float)
        return make_estimate(self.sources, values, first, second - first)

    def band_map(
        self,
        band: str,
        condition: str | None = None,
        state: int | None = None,
        *,
        relative: bool = False,
    ) -> Estimate:
        """Map the power in a band.

        Parameters
        ----------
        band : str
            Its name.
        condition, state : str | None, int | None
            Whose.
        relative : bool
            Give its share of each source's power at all the frequencies. Each band has
            its own fit, which overstates a strong rhythm's share where it peaks.

        Returns
        -------
        stc : SourceEstimate
            One column, in (A m)² or as a share.
        """
        power = self.power[find_section(self.sections, condition, state)]
        return make_map(self.sources, self._band_power(power, band, relative)[:, None])

    def to_data_frame(self) -> pd.DataFrame:
        """Tabulate the regions' spectra, as ``spectra-table.tsv`` does.

        Returns
        -------
        table : pandas.DataFrame
            The ``power`` of each ``region`` and ``frequency``, for each ``condition`` and
            ``state``, with that one's ``duration``. Fit peaks and slopes to ``unbroken``.
        """
        levels = dict(region=list(self.regions), frequency=self.frequencies)
        rows = pd.MultiIndex.from_product(levels.values(), names=levels).to_frame(False)
        sections = range(len(self.sections))
        return self._table(
            [
                rows.assign(
                    power=self._of_regions(i).ravel(), unbroken=self.unbroken[i].ravel()
                )
                for i in sections
            ]
        )

    def band_powers(self) -> pd.DataFrame:
        """Tabulate the regions' power in each band.

        Returns
        -------
        table : pandas.DataFrame
            The ``power`` in (A m)² of each ``region`` and ``band``, and its ``relative``
            share of the region's ``unbroken`` spectrum. The band goes from ``low`` to
            ``high`` Hz. The other columns are those of :meth:`to_data_frame`.
        """

        def table(index: int, band: str) -> pd.DataFrame:
            return pd.DataFrame(
                dict(
                    region=list(self.regions),
                    band=band,
                    power=self._band_power(self._of_regions(index), band, False),
                    relative=self._band_power(self.unbroken[index], band, True),
                    low=self.bands[band][0],
                    high=self.bands[band][1],
                )
            )

        sections = range(len(self.sections))
        return self._table(
            [pd.concat(table(i, band) for band in self.bands) for i in sections]
        )

    def currents(self) -> pd.DataFrame:
        """Tabulate each region's total current, over all the frequencies.

        Returns
        -------
        table : pandas.DataFrame
            The ``current`` of each ``region`` in A m: the sum of its sources' root mean
            squares. The other columns are those of :meth:`to_data_frame`.
        """
        sizes = np.sqrt(
            self.power.sum(axis=2) * (self.frequencies[1] - self.frequencies[0])
        )
        rows = pd.DataFrame(dict(region=list(self.regions)))
        return self._table(
            [
                rows.assign(current=[each[own].sum() for own in self.regions.values()])
                for each in sizes
            ]
        )

    def peaks(self) -> pd.DataFrame:
        """Split each region's unbroken spectrum into a power law and peaks, by specparam.

        Returns
        -------
        table : pandas.DataFrame
            For each ``region``: the ``peak_frequency`` and the ``peak_height``, in log10
            of power, of its highest peak, or NaN; the power law's ``exponent``, which is
            minus its slope; and the fit's ``r_squared``.
        """
        tables = []
        for spectra in self.unbroken:
            rows = [fit_peak_and_slope(self.frequencies, power) for power in spectra]
            tables.append(pd.DataFrame(rows, pd.Index(self.regions, name="region")))
        return self._table([table.reset_index() for table in tables])

    def save(self, fname: PathLike, overwrite: bool = False) -> None:
        """Save all of it, for :func:`mne_peb.read_estimator`.

        Parameters
        ----------
        fname : path-like
            The HDF5 file, usually ending in ``.h5``.
        overwrite : bool
            Whether to replace an existing file.
        """
        write_object(fname, self, overwrite)


def in_band(frequencies: Array, band: tuple[float, float]) -> Array:
    """Tell which frequencies a band has. One on its upper end belongs to the next."""
    return (frequencies > band[0] - 1e-9) & (frequencies < band[1] - 1e-9)


def _cross_spectra(
    section: Section, ch_names: list[str], length: int, kept: Array
) -> Array:
    """Give the real part of the channels' cross-spectral density at some frequencies."""
    total, weight = np.zeros((len(kept), len(ch_names), len(ch_names))), 0.0
    for batch, squares in section.coefficients(ch_names, None, length):
        own = batch[..., kept]
        parts = np.concatenate([own.real, own.imag]).transpose(2, 1, 0).copy()
        total += parts @ parts.mT
        weight += squares
    return total * (2 / max(weight, 1e-300) / section.recording.sfreq)


def _source_power(kernel: Array, whitener: Array, cross_spectra: Array) -> Array:
    """Give ``tr(K S Kᵀ)`` for each source and frequency."""
    whitened = whitener @ cross_spectra @ whitener.T
    # On axes that make the data's size even, single precision is enough.
    root = Moment(whitened.mean(axis=0), 1).root
    to_axes = np.linalg.pinv(root)
    flat = kernel.reshape(-1, kernel.shape[2]) @ root
    unit = np.abs(flat).max() or 1.0
    flat = (flat / unit).astype(np.float32)
    even = (to_axes @ whitened @ to_axes.T).astype(np.float32)
    power = np.array([np.vecdot(flat @ each, flat) for each in even], float)
    return unit**2 * np.maximum(power.T.reshape(len(kernel), -1, len(even)).sum(1), 0)


def _nearest_bands(frequencies: Array, bands: Bands) -> Array:
    """Give the position of the band that has each frequency, or else of the nearest."""
    ends = np.array(list(bands.values()))
    above = frequencies + 1e-6  # one on an upper end belongs to the next
    return np.maximum(ends[:, :1] - above, above - ends[:, 1:]).argmin(axis=0)


def _region_means(power: Array, regions: Mapping[str, Array]) -> Array:
    return np.array([power[own].mean(0, float) for own in regions.values()])


def source_spectra(
    estimator: LinearEstimator,
    inst: RhythmData,
    states: RhythmStates = None,
    *,
    conditions: str | Sequence[str] | None = None,
    regions: Mapping[str, Region] | None = None,
    bands: Bands | None = None,
    refit: bool = True,
    segment: float = SEGMENT,
    tmin: float | None = None,
    tmax: float | None = None,
    verbose: Verbose = None,
) -> Spectra:
    """Give the power spectrum of each source and region, by condition and by state.

    They come from the sensors' cross-spectra, so no source's time course is made.

    Parameters
    ----------
    estimator : PEBInverse | HMMBeamformer
        With a linear prior. It is not changed, and with ``refit`` it need not be fitted.
    inst : Raw | Epochs | dict
        The data, or each condition's own by its name. Conditions share their fits.
    states : StateSequence | dict | None
        Give each state its own spectra, and with ``refit`` its own priors.
    conditions : str | list of str | None
        Event types of the Epochs, or annotations of the Raw that have a duration. None
        takes all the data as one.
    regions : dict | None
        Labels or source indices by name. None takes :attr:`mne_peb.Atlas.regions`.
    bands : dict | None
        Each band's ends in Hz, by its name. The spectra span them all. None is delta (1 to
        4), theta (to 8), alpha (to 13), beta (to 30) and gamma (to 45), as far as the data
        hold them.
    refit : bool
        Learn the prior anew in each band, so that alpha does not decide where beta lies.
        Peaks and slopes then come from one more fit, of all the bands. False uses the
        estimator's own fit for all.
    segment : float
        The length of Welch's segments in seconds, which is one over the resolution. It is
        cut to that of short epochs.
    tmin, tmax : float | None
        The time window, in seconds.
    verbose : bool | str | int | None
        MNE's log level.

    Returns
    -------
    spectra : Spectra
        With tables, maps and MNE's own objects.

    See Also
    --------
    mne_peb.region_connectivity : Coupling between the regions.
    mne_peb.region_tfr : Power over time, in trials.

    Examples
    --------
    >>> unfitted = mne_peb.PEBInverse(head.make_forward())
    >>> spectra = mne_peb.source_spectra(unfitted, rest.data, bands=dict(alpha=(8, 13)))
    >>> list(spectra.to_data_frame())[:3]
    ['region', 'frequency', 'power']
    """
    check_estimator(estimator)
    check_number("segment, in seconds,", segment, 0.05, 60)
    regions = read_regions(estimator, regions)
    with mne.use_log_level(verbose):
        sections = Sections.of(inst, states, conditions, Selection(tmin, tmax))
        length = segment_length(sections.parts, segment)
        held = held_bands(bands, BANDS, sections, length)
        span = min(low for low, _ in held.values()), max(hi for _, hi in held.values())
        frequencies = fft.rfftfreq(length, 1 / sections.sfreq)
        kept = np.flatnonzero(in_band(frequencies, (span[0], span[1] + 2e-9)))
        if len(kept) < 2:
            raise ValueError("A spectrum needs two frequencies. Widen the bands.")

        whole = BandFit.of(estimator, sections, span, refit)
        names = whole.space.ch_names
        cross_spectra = [
            _cross_spectra(each.within(_with_margin(span)), names, length, kept)
            for each in sections.parts
        ]
        power = _power_by(whole, sections, cross_spectra)
        indices = region_indices(whole.sources, regions)
        unbroken = np.array([_region_means(each, indices) for each in power])
        if refit and len(held) > 1:
            # No band's power may rest on another's data, or alpha would raise them all.
            nearest = _nearest_bands(frequencies[kept], held)
            for position, band in enumerate(held.values()):
                if (is_own := nearest == position).any():
                    fit = BandFit.of(estimator, sections, band, True)
                    own = [each[is_own] for each in cross_spectra]
                    power[..., is_own] = _power_by(fit, sections, own)
    return Spectra(
        frequencies[kept],
        held,
        [(each.condition, each.state) for each in sections.parts],
        np.array([each.duration for each in sections.parts]),
        power,
        unbroken,
        whole.sources,
        indices,
        sections.sfreq,
    )


def _with_margin(span: tuple[float, float]) -> Band:
    """Widen a span, so that a filter does not take power from its ends."""
    return span[0] / 2, span[1] + _MARGIN


def _power_by(fit: BandFit, sections: Sections, cross_spectra: list[Array]) -> Array:
    """Give the power (n_sections, n_sources, n_frequencies) that one fit sees."""
    return np.array(
        [
            _source_power(fit.kernels[fit.index(section)], fit.space.whitener, own)
            for section, own in zip(sections.parts, cross_spectra, strict=True)
        ]
    )
