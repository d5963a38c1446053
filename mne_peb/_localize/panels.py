"""The pictures of a result's numbered sources: one for all, and one for each."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from .._base.figures import panels
from .._base.mne_types import Estimate
from .._base.typing import Array
from .findings import Finding
from .likeness import Placed, field_cosine, posterior_course
from .record import LocalizationRecord

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure, SubFigure

_XYZ = ["x", "y", "z"]
# The overview has the time courses of so many sources, in rows of so many.
MOST_COURSES = 8
_COLUMNS = 4


def first_rows(peaks: pd.DataFrame) -> pd.DataFrame:
    """Give each source's first row."""
    return peaks.drop_duplicates("source")


def _position(
    finding: Finding, result: LocalizationRecord, number: int
) -> Array | None:
    """Give a source's position in a finding's fit, if any row of that fit has it."""
    peaks = result._leading_peaks()
    alike = [
        each.condition for each in result._leading if each.inverse is finding.inverse
    ]
    rows = peaks[(peaks["source"] == number) & peaks["condition"].isin(alike)]
    return rows[_XYZ].to_numpy(float)[:1] if len(rows) else None


def _time_course(finding: Finding, position: Array) -> pd.DataFrame | None:
    """Give a source's posterior time course, or the current at a map's peak."""
    inverse, evoked = finding.inverse, finding.evoked
    if evoked is None:
        return None
    if inverse.count_probabilities_ is None:
        index = cdist(position, inverse.record_.sources.positions).argmin()
        stc: Estimate = inverse.apply(evoked, label=np.array([index]))
        stc = finding.in_window(stc)
        return pd.DataFrame(dict(time=stc.times, mean=stc.data[0], std=0.0))
    return posterior_course(finding, evoked, position[0])


def _activities(result: LocalizationRecord, number: int) -> dict[str, object]:
    """Give a source's time course, spectrum or map in each condition that has one."""
    found: dict[str, object] = {}
    first: Placed | None = None
    for finding in result._leading:
        if (position := _position(finding, result, number)) is None:
            continue
        if (measures := finding.measures) is not None:
            index = cdist(position, measures.table[_XYZ]).argmin()
            found[finding.condition] = measures.spectra[index]
        elif (course := _time_course(finding, position)) is not None:
            first = first or (finding, position[0])
            # Another fit may have put the source on the opposite wall of its fold.
            if (field_cosine(first, (finding, position[0])) or 0) < 0:
                course = course.assign(mean=-course["mean"])
            found[finding.condition] = course
    return found


def _styles(result: LocalizationRecord) -> dict[str, str]:
    """Give each condition its colour. A difference is black."""
    names = [each.condition for each in result._leading if not each.is_difference]
    colours = {name: f"C{index}" for index, name in enumerate(names)}
    return {
        each.condition: colours.get(each.condition, "k") for each in result._leading
    }


def _draw_activity(
    ax: "Axes", result: LocalizationRecord, found: dict, title: str
) -> None:
    """Draw all conditions' time courses or spectra, or the first one's map."""
    from ..viz._report import sources

    first = next(each for each in result._leading if each.condition in found)
    if (measures := first.measures) is None:
        sources.draw_time_courses(ax, found, _styles(result))
    elif measures.times is None:
        sources.draw_amplitudes(
            ax, measures.frequencies, found, _styles(result), measures.marked
        )
    else:
        change = found[first.condition]
        sources.draw_power_map(
            ax, measures.times, measures.frequencies, change, measures.marked
        )
        title = ", ".join(
            filter(None, [title, first.condition * (len(result._leading) > 1)])
        )
    ax.set_title(title, fontsize="medium", parse_math=False)


def _add_legend(figure: "Figure", result: LocalizationRecord) -> None:
    handles = {line.get_label(): line for ax in figure.axes for line in ax.get_lines()}
    names = [each.condition for each in result._leading if each.condition in handles]
    if names and len(result._leading) > 1:
        legend = figure.legend(
            [handles[name] for name in names],
            names,
            loc="outside lower center",
            ncols=min(len(names), 5),
            frameon=False,
        )
        for text in legend.get_texts():
            text.set_parse_math(False)


def _draw_locations(
    figure: "SubFigure", result: LocalizationRecord, rows: pd.DataFrame, rings: bool
) -> None:
    from ..viz._report.sources import draw_locations

    atlas = result.atlas
    brain = atlas.positions * 1e3
    centres = atlas.to_mri(rows[_XYZ]) * 1e3
    draw_locations(figure.subplots(1, 3), brain, centres, rows, rings)


def title_of(row: pd.Series) -> str:
    """Name a source by its number and its region."""
    region = row["region"]
    return (
        f"{row['source']}: {region}" if isinstance(region, str) else str(row["source"])
    )


def draw_overview(result: LocalizationRecord) -> "Figure":
    """Show where all sources lie, above what the first few do."""
    import matplotlib.pyplot as plt

    from .. import viz

    rows = first_rows(result._leading_peaks())
    if rows.empty:
        raise ValueError("There is no source to draw. plot() shows the map.")
    shown = [
        (title_of(row), found)
        for _, row in rows[:MOST_COURSES].iterrows()
        if (found := _activities(result, row["source"]))
    ]
    n_rows = -(-len(shown) // _COLUMNS)
    height = 3 + 2.2 * n_rows
    figure = plt.figure(figsize=(11, height), layout="constrained")
    above, below = figure.add_gridspec(2, 1, height_ratios=[3, 2.2 * n_rows + 0.01])
    rings = len(rows) <= _COLUMNS
    if result.atlas.has_mni:
        viz.plot_peaks(
            rows,
            radii=rings,
            axes=figure.add_axes((0.14, 1 - 2.65 / height, 0.72, 2.55 / height)),
        )
    else:
        _draw_locations(figure.add_subfigure(above), result, rows, rings)
    n_columns = max(2, -(-len(shown) // max(n_rows, 1)))
    courses = figure.add_subfigure(below)
    for index, (title, found) in enumerate(shown, 1):
        _draw_activity(
            courses.add_subplot(n_rows, n_columns, index), result, found, title
        )
    _add_legend(figure, result)
    return figure


def draw_activities(
    result: LocalizationRecord, axes: "Axes | Sequence[Axes]"
) -> "Figure":
    """Show what the first sources do, each on one of the user's axes."""
    rows = first_rows(result._leading_peaks())[: np.size(np.array(axes, object))]
    if rows.empty:
        raise ValueError("There is no source to draw. plot() shows the map.")
    figure, given = panels(1, len(rows), (0, 0), axes)
    for ax, (_, row) in zip(given, rows.iterrows(), strict=True):
        if found := _activities(result, row["source"]):
            _draw_activity(ax, result, found, title_of(row))
    return figure


def draw_source(result: LocalizationRecord, number: int) -> "Figure":
    """Show where one source lies, with its radius, beside what it does."""
    import matplotlib.pyplot as plt

    rows = first_rows(result._leading_peaks())
    found = _activities(result, number)
    # A map has room for one condition.
    is_map = any(
        each.measures and each.measures.times is not None for each in result._leading
    )
    parts = [{name: found[name]} for name in found] if is_map else [found] * bool(found)
    height = 2.5 * max(len(parts), 1)
    figure = plt.figure(figsize=(11, height), layout="constrained")
    left, right = figure.subfigures(1, 2, width_ratios=[1.3, 1])
    _draw_locations(left, result, rows[rows["source"] == number], True)
    for index, part in enumerate(parts, 1):
        _draw_activity(right.add_subplot(len(parts), 1, index), result, part, "")
    _add_legend(figure, result)
    return figure


def draw_clusters(
    result: LocalizationRecord, axes: "Sequence[Axes] | None" = None
) -> "Figure":
    """Show where and when the single trials' sources peak."""
    from ..viz._report.sources import draw_trials

    clusters, rows, atlas = result.clusters, result._trial_rows(), result.atlas
    if clusters is None or rows.empty:
        raise ValueError("No single trial has a source. They need each_trial=True.")
    figure, given = panels(1, 4, (2.9, 3), axes)
    brain = atlas.positions * 1e3
    points = atlas.to_mri(rows[_XYZ]) * 1e3
    draw_trials(list(given), brain, points, rows, clusters["source"].tolist())
    return figure
