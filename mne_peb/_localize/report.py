"""The report of an analysis: its peaks by name, and the pictures that go with them."""

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from .. import viz
from .._base.checks import check_number, check_option
from .._base.logging import in_one_line, warn
from .._forward.atlas import Atlas
from ..exceptions import IgnoredWarning
from ..viz._report.maps import show_map
from ..viz._report.page import Page
from ..viz._report.tables import readable
from .answer import answer, describe_source
from .findings import Finding, readable_alternatives
from .panels import draw_clusters, draw_overview, draw_source, first_rows, title_of
from .record import LocalizationRecord
from .second_opinion import readable_opinions, second_opinions, unsupported
from .table import numbered_peaks

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_POWER = "Root mean square current over the fitted data."
_SHOWN_ALTERNATIVE = 0.05
_MOST_OPINIONS = 3
_CLEAR = 3.0  # nats


def _peaks_of(finding: Finding, peaks: pd.DataFrame, state: int | None) -> pd.DataFrame:
    own = peaks[peaks["condition"] == finding.condition]
    return own if state is None else own[own["state"] == state]


def draw_finding(
    finding: Finding,
    atlas: Atlas,
    peaks: pd.DataFrame,
    state: int | None,
    time: float | None,
    axes: "Axes | Sequence[Axes] | None",
) -> "Figure":
    """Draw one map, on the cortex if it has any sources there."""
    fit = finding.inverse.record_
    if state is not None:
        check_option("state", state, range(fit.n_states) if fit.has_states else [None])
    draw = viz.plot_cortex if atlas.has_surfaces else viz.plot_slices
    own = _peaks_of(finding, peaks, state)
    stc, title = finding.map, finding.condition if state is None else f"State {state}"
    if time is not None:
        if finding.evoked is None:
            raise ValueError("These sources are of power, which has no time.")
        stc = finding.estimate
        check_number(
            "time, in seconds,",
            time,
            stc.times[0] - stc.tstep / 2,
            stc.times[-1] + stc.tstep / 2,
        )
        time = stc.times[np.abs(stc.times - time).argmin()]
        stc, title = stc.copy().crop(time, time), f"{title}, {time * 1e3:z.0f} ms"
        if "onset" in own:
            own = own[(own["onset"] <= time + 1e-9) & (time - 1e-9 <= own["offset"])]
    figure = draw(
        stc, atlas, column=state, peaks=own, signed=finding.is_signed, axes=axes
    )
    if axes is None:
        figure.suptitle(title, parse_math=False)
    return figure


def _add_answer(page: Page, result: LocalizationRecord, doubts: list[str]) -> None:
    """Open the report with the answer, its figure, and what makes it doubtful."""
    peaks, has_mni = result._leading_peaks(), result.atlas.has_mni
    with page.at_the_top():
        page.text("In short", " ".join(answer(result._leading, peaks)))
        if len(peaks):
            caption = (
                "The numbers are the table's. Circles, if any, are 95% credible radii, and "
                "bands are 95% intervals."
            )
            page.figure("Where and when", partial(draw_overview, result), caption)
        if len(result._trial_rows()):
            caption = "Each dot is a source of one trial. One in no cluster is grey."
            page.figure("Single trials", partial(draw_clusters, result), caption)
        page.listing("How sure this is", doubts)
        if not has_mni:
            page.text(
                "Coordinates",
                "For MNI coordinates, give the subject's FreeSurfer folder or its "
                "talairach.xfm: subject_folder or talairach, and --surf or --talairach.",
            )


def _add_each_source(page: Page, result: LocalizationRecord) -> None:
    peaks = result._leading_peaks()
    with page.at_the_top("sources"):
        if len(peaks):
            table = numbered_peaks(peaks, result.atlas.has_mni)
            page.table("Peaks", table.drop(columns="prior"))
        if result.clusters is not None and len(result.clusters):
            clusters = result.clusters.drop(columns=["x", "y", "z"]).astype(
                dict(follows=float)
            )
            page.table("Clusters of single trials", readable(clusters))
        for _, row in first_rows(peaks).iterrows():
            number = row["source"]
            caption = describe_source(peaks[peaks["source"] == number])
            page.figure(
                f"Source {title_of(row)}", partial(draw_source, result, number), caption
            )


def _add_second_opinion(page: Page, result: LocalizationRecord) -> list[str]:
    """Ask MNE's methods about the first few sources. Give the doubts that they raise."""
    largest = result._leading_peaks().sort_values(
        ["source", "amplitude"], ascending=[True, False]
    )
    rows = first_rows(largest)[:_MOST_OPINIONS]
    if not page.draws or rows.empty or rows["time"].isna().any():
        return []
    try:
        table = second_opinions(result, rows, quickly=True)
    except (ValueError, RuntimeError) as error:  # the result still stands
        warn(f"Could not draw 'Second opinion': {in_one_line(error)}", IgnoredWarning)
        return []
    with page.at_the_top("sources"):
        title = (
            "Second opinion: how far off other methods peak, at the source's latency"
        )
        page.table(title, readable_opinions(table))
    return unsupported(table, rows)


def _add_inputs(page: Page, result: LocalizationRecord) -> None:
    description = result.description
    page.text("Data", description.data)
    if description.head:
        page.text("The head", description.head)
    if description.trials:
        page.table("Conditions and their trials", description.conditions())
    page.listing("Decided for you", [str(each) for each in result.decisions])
    bem = None if result.head is None else result.head.bem
    draw = partial(viz.plot_sensors, result.info, result.atlas, bem)
    page.figure("The sensors on the head", draw)


def _add_rivals(
    page: Page, findings: list[Finding], alternatives: pd.DataFrame
) -> None:
    if len(alternatives) > len(findings):
        likely = alternatives[alternatives["probability"] >= _SHOWN_ALTERNATIVE]
        page.table("Rival sets of sources", readable_alternatives(likely))


def _add_finding(
    page: Page,
    result: LocalizationRecord,
    prior: str,
    finding: Finding,
    peaks: pd.DataFrame,
) -> None:
    """Show one condition's map, its fit at the sensors, and its regions."""
    atlas, inverse = result.atlas, finding.inverse
    if inverse.record_.has_states:
        for state in range(inverse.record_.n_states):
            own = _peaks_of(finding, peaks, state)
            title = f"{prior}: state {state}"
            show_map(page, title, finding.map, atlas, _POWER, column=state, peaks=own)
        return
    title = f"{prior}: {finding.condition}"
    evoked = finding.evoked
    caption = _POWER if evoked is None else "The largest current at each vertex."
    if finding.is_signed:
        caption = "The root of the change in mean square current, with its sign."
    own = _peaks_of(finding, peaks, None)
    show_map(
        page, title, finding.map, atlas, caption, peaks=own, signed=finding.is_signed
    )
    if finding.measures is not None:
        return
    shown = result.description.excerpt if evoked is None else finding.as_fitted()
    what = "An excerpt of the data" if evoked is None else "The response"
    page.figure(
        f"{title}, at the sensors",
        lambda: viz.plot_fit(shown, inverse.fitted_field(shown)),
        f"{what}, with the range of the residual. The maps are at the blue line.",
    )
    if evoked is not None and atlas.regions and inverse.count_probabilities_ is None:
        page.figure(
            f"{title}, strongest regions",
            lambda: viz.plot_regions(
                inverse.region_time_courses(evoked, atlas.regions)
            ),
        )


def add_sources(page: Page, result: LocalizationRecord) -> None:
    """Put all of a result on a page."""
    atlas = result.atlas
    tables = {prior: result._peaks_of(prior) for prior in result.pooled}
    leader, *others = result.pooled
    findings = {each.condition: each for each in result.findings[leader]}
    _add_inputs(page, result)
    _add_rivals(page, result.findings[leader], result.alternatives)
    for finding in findings.values():
        _add_finding(page, result, leader, finding, tables[leader])
    if atlas.has_surfaces:
        strongest = [*tables[leader]["condition"], *findings][0]
        page.embed(
            f"Interactive view: {strongest}",
            lambda: viz.view_cortex(findings[strongest].map, atlas).get_standalone(),
            "Drag to turn it.",
        )
    for prior in others:
        if len(tables[prior]):
            page.table(
                f"Peaks of {prior}", numbered_peaks(tables[prior], atlas.has_mni)
            )
        caption = "Root mean square current over all fitted data."
        show_map(
            page, f"{prior}: all data", result.pooled[prior].source_rms_, atlas, caption
        )
    title = "Priors ranked by evidence" if others else "The model's evidence"
    page.table(title, result.ranking.reset_index(names="prior"))
    best = result.ranking.index[0]
    gap = abs(result.ranking["delta"][leader])
    if gap > _CLEAR:  # auto leads, whatever its rank
        page.text(
            "Which to report",
            f"{best} predicts these data better than {leader}, by {gap:.0f} nats. The "
            "sources' probabilities hold within their own model, which may then leave out "
            f"weaker or wider activity. Report them with that gap and the map of {best}.",
        )
    if others:
        page.figure("Evidence", partial(viz.plot_evidence, result.ranking))
    _add_each_source(page, result)
    doubts = _add_second_opinion(page, result)
    _add_answer(page, result, [*doubts, *result.summary()])
    page.methods(result.description.methods)
