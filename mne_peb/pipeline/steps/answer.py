"""The answer of an inversion: its peaks by name, and the pictures that go with them."""

from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

import mne
import nibabel
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from ... import viz
from ..._mne_types import Estimate
from ...atlas import Atlas
from ...inverse import PEBInverse
from ...sensors import Recording
from ...sensors.selection import band_limit
from ..output import Output, write_tsv
from ..work import Work
from .estimates import fits_on_disk, show_map, write_images

_Series = TypeVar("_Series", bound=mne.Evoked | Estimate)

_N_PEAKS = 5  # for each prior and condition
_COLUMNS = "prior condition mni_x mni_y mni_z region time amplitude probability radius"
# The seconds of continuous data that the butterfly plot shows, and their filter's margin.
_EXCERPT = 2.0
_MARGIN = 4.0
_POWER = "Root mean square current over the fitted data."


@dataclass(frozen=True)
class Result:
    """One prior's estimate of one response, or of the power of ongoing data.

    Attributes
    ----------
    condition : str
        The response's name, or "all".
    inverse : PEBInverse
        The fit that it comes from.
    map : SourceEstimate
        Each source's largest current in the fitted window, or its root mean square.
    evoked : Evoked | None
        The response, if the fit can take it as it is.
    """

    condition: str
    inverse: PEBInverse
    map: Estimate
    evoked: mne.Evoked | None = None

    def peaks(self, work: Work, atlas: Atlas) -> pd.DataFrame:
        """List its peaks, with a template's own error in their radii."""
        error = work.inputs.head.source_error(atlas)
        found = self.inverse.peaks(self.evoked, n_peaks=_N_PEAKS, coreg_error=error)
        table = atlas.locate(found)
        return table.assign(prior=self.inverse.prior, condition=self.condition)


def in_window(work: Work, series: _Series) -> _Series:
    """Give the part of a response or of its estimate that the fit used."""
    times = series.times
    tmin, tmax = work.settings.tmin, work.settings.tmax
    first = times[0] if tmin is None else max(tmin, times[0])
    last = times[-1] if tmax is None else min(tmax, times[-1])
    return series.copy().crop(first, last)


def peak_table(tables: list[pd.DataFrame]) -> pd.DataFrame:
    """Join one prior's tables, strongest first."""
    table = pd.concat([each for each in tables if len(each)] or tables[:1])
    table = table.sort_values("amplitude", ascending=False, kind="stable")
    first = _COLUMNS.split()
    return table[first + [name for name in table if name not in first]]


def readable(table: pd.DataFrame, atlas: Atlas) -> pd.DataFrame:
    """Give the peaks in the units of a paper, without the columns that are empty."""
    frame = "MNI" if atlas.has_mni else "head"
    places = (
        table[["mni_x", "mni_y", "mni_z"]]
        if atlas.has_mni
        else table[list("xyz")] * 1e3
    )
    columns = {
        "prior": table["prior"],
        "condition": table["condition"],
        "state": table.get("state"),
        "region": table["region"],
        f"{frame} x, y, z (mm)": [
            "{:z.0f}, {:z.0f}, {:z.0f}".format(*place) for place in places.to_numpy()
        ],
        "latency (ms)": (table["time"] * 1e3).round().astype("Int64"),
        "amplitude (nAm)": table["amplitude"] * 1e9,
        "probability": table["probability"].round(2),
        "95% radius (mm)": (table["radius"] * 1e3).round(),
    }
    shown = pd.DataFrame(columns).dropna(axis=1, how="all" if len(table) else "any")
    return shown.assign(**{"#": np.arange(1, len(table) + 1)})[["#", *shown]]


def report_peaks(out: Output, tables: dict[str, pd.DataFrame], atlas: Atlas) -> None:
    """Write every prior's peaks, and open the report with the first one's."""
    (prior, leading), *others = tables.items()
    filled = [table for table in tables.values() if len(table)] or [leading]
    write_tsv(out.path("peaks", "table.tsv"), pd.concat(filled))
    with out.at_the_top():
        if not len(leading):
            out.text("Peaks", f"The {prior} prior finds no source in these data.")
        else:
            out.table("Peaks", readable(leading.reset_index(drop=True), atlas), None)
        if len(leading) and atlas.has_mni:
            caption = "The numbers are the table's. Circles are 95% radii, where known."
            out.figure("Where they are", partial(viz.plot_peaks, leading), caption)
        if not atlas.has_mni:
            out.text("Coordinates", "For MNI coordinates, pass --surf or --talairach.")
    for prior, table in others:
        if len(table):
            shown = readable(table.reset_index(drop=True), atlas)
            out.table(f"Peaks of {prior}", shown, None)


def _excerpt(work: Work) -> mne.Evoked:
    """Give the middle seconds of the longest clean stretch, in the fit's band."""
    recording = Recording(work.inputs.data)
    longest = max(recording.stretches, key=len)
    middle = (longest.start + longest.stop) // 2
    reach = round((_EXCERPT / 2 + _MARGIN) * recording.sfreq)
    piece = replace(
        longest,
        start=max(longest.start, middle - reach),
        stop=min(longest.stop, middle + reach),
    )
    values = recording.read(piece, recording.info.ch_names, clean=False)
    values = values - values.mean(axis=1, keepdims=True)
    if work.settings.band is not None:
        values = band_limit(values, recording.sfreq, work.settings.band)
    spare = max(len(piece) - round(_EXCERPT * recording.sfreq), 0) // 2
    start = recording.time_of(piece) + spare / recording.sfreq
    return mne.EvokedArray(values[:, spare : len(piece) - spare], recording.info, start)


def _show_fit(work: Work, out: Output, title: str, result: Result) -> None:
    def draw() -> Figure:
        evoked = (
            _excerpt(work) if result.evoked is None else in_window(work, result.evoked)
        )
        return viz.plot_fit(evoked, result.inverse.fitted_field(evoked))

    what = "The response" if result.evoked is not None else "An excerpt of the data"
    caption = f"{what}, with the range of the residual. The maps are at the blue line."
    out.figure(f"{title}, at the sensors", draw, caption)


def show_results(
    work: Work, out: Output, results: list[Result], table: pd.DataFrame, atlas: Atlas
) -> None:
    """Draw the leading prior's maps and fits, and write the maps for other viewers."""
    for hemi, mesh in atlas.meshes().items():
        nibabel.save(mesh, out.path("cortex", f"{hemi}.surf.gii"))
    for result in results:
        prior = result.inverse.prior
        title = f"{prior}: {result.condition}"
        peaks = table[table["condition"] == result.condition]
        write_images(out, f"{prior} {result.condition}", result.map, atlas)
        if work.states() is not None:
            for state in range(result.map.data.shape[1]):
                own = peaks[peaks["state"] == state]
                name = f"{prior}: state {state}"
                show_map(out, name, result.map, atlas, _POWER, column=state, peaks=own)
            continue
        caption = _POWER if result.evoked is None else "Each source's largest current."
        show_map(out, title, result.map, atlas, caption, peaks=peaks)
        _show_fit(work, out, title, result)
    if any(space.hemi for space in atlas.spaces):
        name = table["condition"].iloc[0] if len(table) else results[0].condition
        strongest = next(each for each in results if each.condition == name)
        out.page(
            f"Interactive view: {name}",
            lambda: viz.view_cortex(strongest.map, atlas).get_standalone(),
            "Drag to turn it.",
        )


def write_regions(work: Work, out: Output, results: list[Result], atlas: Atlas) -> None:
    """Write each region's time course: a table for a response, and a Raw for a Raw."""
    inputs = work.inputs
    if not (regions := atlas.regions):
        return
    inverse = results[0].inverse
    prior = inverse.prior
    responses = {
        each.condition: each.inverse.region_time_courses(each.evoked, regions)
        for each in results
        if each.evoked is not None
    }
    if isinstance(inputs.data, mne.BaseEpochs) and not responses:
        trials = inverse.region_time_courses(inputs.data, regions, work.states())
        trials.save(out.path(f"{prior} regions", "epo.fif"), verbose="error")
    elif fits_on_disk(inputs, len(regions)):
        raw = inverse.region_time_courses(inputs.data, regions, work.states())
        raw.save(out.path(f"{prior} regions", "raw.fif"), verbose="error")
    for name, signals in responses.items():
        table = pd.DataFrame(signals.data.T, columns=signals.ch_names)
        table.insert(0, "time", signals.times)
        write_tsv(out.path(f"{prior} regions {name}", "table.tsv"), table)
        out.figure(
            f"{prior}: {name}, strongest regions", partial(viz.plot_regions, signals)
        )
