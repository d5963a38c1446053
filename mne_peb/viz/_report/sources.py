"""Numbered sources: where each lies, and what it does in time or in frequency."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.patches import Circle
from matplotlib.patheffects import withStroke
from scipy import ndimage
from scipy.spatial.distance import cdist

from ..._base.typing import Array

# In mm: the cells of a brain's outline, and how far a number stands from its dot.
_CELL = 3.0
_LABEL_STEPS = 9.0, 18.0
# Each view's title, and its axes across and up.
_VIEWS = {"From the right": [1, 2], "From behind": [0, 2], "From above": [0, 1]}
RISE, FALL = "tab:red", "tab:blue"
_CLUSTERS = [
    f"C{index}" for index in (0, 1, 2, 3, 4, 5, 6, 8, 9)
]  # grey is for the rest


def source_numbers(peaks: pd.DataFrame) -> pd.Series:
    """Give each row's number: its ``source``, or else its index plus one."""
    return peaks.get("source", pd.Series(peaks.index + 1, peaks.index))


def source_colours(peaks: pd.DataFrame) -> list[str]:
    """Give blue for a fall of power, and red for all else."""
    return [
        FALL if change < 0 else RISE for change in peaks.get("change", [0] * len(peaks))
    ]


def write_numbers(ax: Axes, points: Array, numbers: Sequence[object]) -> None:
    """Write a number beside each point (n, 2) in mm, where it hides least of the others."""
    turns = np.exp(2j * np.pi * (np.arange(8) + 1) / 8)
    steps = np.outer(_LABEL_STEPS, turns).ravel()
    taken = points
    for point, number in zip(points, numbers, strict=True):
        tried = point + np.column_stack([steps.real, steps.imag])
        room = np.minimum(cdist(tried, taken).min(axis=1), _LABEL_STEPS[0])
        best = tried[np.argmax(room > room.max() - 1e-6)]
        taken = np.vstack([taken, best])
        ax.annotate(
            str(number),
            tuple(point),
            tuple(best),
            ha="center",
            va="center",
            weight="bold",
            zorder=2002,
            annotation_clip=False,
            arrowprops=dict(arrowstyle="-", lw=0.6, shrinkA=0, shrinkB=0),
            path_effects=[withStroke(linewidth=2.5, foreground="white")],
        )


def draw_locations(
    axes: Sequence[Axes], brain: Array, centres: Array, peaks: pd.DataFrame, rings: bool
) -> None:
    """Show numbered sources within the outline of a brain's points, from three sides.

    ``brain`` and ``centres`` are in mm. With ``rings``, each has its 95% radius.
    """
    colours = list(peaks.get("colour", source_colours(peaks)))
    for ax, (title, plane) in zip(axes, _VIEWS.items(), strict=True):
        flat, points = brain[:, plane], centres[:, plane]
        edges = [
            np.arange(c.min() - 5 * _CELL, c.max() + 6 * _CELL, _CELL) for c in flat.T
        ]
        density = ndimage.gaussian_filter(np.histogramdd(flat, edges)[0], 1.5).T
        level = np.median(density[density > 0.05 * density.max()]) / 3
        grid = [each[:-1] + _CELL / 2 for each in edges]
        ax.contourf(*grid, density, [level, np.inf], colors="0.9")
        ax.scatter(*points.T, 30, colours, zorder=3)
        radii = peaks["radius"].fillna(0) * 1e3 * rings
        for point, radius, colour in zip(points, radii, colours, strict=True):
            ax.add_patch(Circle(point, radius, fill=False, color=colour))
        write_numbers(ax, points, list(source_numbers(peaks)))
        if plane[0] == 0:
            ax.text(0.02, 0.95, "L", transform=ax.transAxes, va="top")
        ax.set_title(title, fontsize="medium")
        ax.set_aspect("equal")
        ax.set_axis_off()


def draw_trials(
    axes: Sequence[Axes],
    brain: Array,
    points: Array,
    rows: pd.DataFrame,
    clustered: list[int],
) -> None:
    """Show the trials' sources at ``points`` from three sides, and then their latencies."""
    palette = {n: _CLUSTERS[rank % len(_CLUSTERS)] for rank, n in enumerate(clustered)}
    colours = [palette.get(number, "0.5") for number in rows["source"]]
    centres = [
        np.median(points[rows["source"] == number], axis=0) for number in clustered
    ]
    marks = pd.DataFrame(dict(source=clustered, radius=0.0, colour="none"))
    *views, raster = axes
    draw_locations(views, brain, np.reshape(centres, (-1, 3)), marks, False)
    for ax, plane in zip(views, _VIEWS.values(), strict=True):
        ax.scatter(*points[:, plane].T, 14, colours, alpha=0.7, lw=0, zorder=3)
    raster.scatter(rows["time"] * 1e3, rows["trial"].astype(int), 14, colours, lw=0)
    for number, colour in list(palette.items())[: len(_CLUSTERS)]:
        raster.scatter([], [], 14, colour, label=str(number))
    if palette:
        raster.legend(
            title="Source", loc="upper left", bbox_to_anchor=(1, 1), frameon=False
        )
    raster.set(xlabel="Latency of the peak (ms)", ylabel="Trial")
    raster.yaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]


def draw_time_courses(
    ax: Axes, curves: Mapping[str, pd.DataFrame], styles: Mapping[str, str]
) -> None:
    """Draw one source's ``mean`` and 95% band over ``time``, for each condition."""
    ax.axhline(0, color="0.6", lw=0.8)
    for name, own in curves.items():
        times, mean, half = own["time"] * 1e3, own["mean"] * 1e9, 1.96e9 * own["std"]
        ax.fill_between(
            times, mean - half, mean + half, color=styles[name], alpha=0.2, lw=0
        )
        ax.plot(times, mean, color=styles[name], label=name)
    ax.set(xlabel="Time (ms)", ylabel="Moment (nAm)")
    ax.margins(x=0)


def draw_power_map(
    ax: Axes, times: Array, frequencies: Array, change: Array, box: Array
) -> None:
    """Draw a change of power in dB over time and frequency, and frame what was fitted."""
    top = max(np.quantile(np.abs(change), 0.99), 1.0)
    mesh = ax.pcolormesh(
        times, frequencies, change, cmap="RdBu_r", vmin=-top, vmax=top, rasterized=True
    )
    limits = ax.get_xlim(), ax.get_ylim()
    (start, end), (low, high) = box
    ax.plot([start, end, end, start, start], [low, low, high, high, low], "k", lw=0.8)
    ax.set(xlabel="Time (s)", ylabel="Frequency (Hz)", xlim=limits[0], ylim=limits[1])
    ax.figure.colorbar(mesh, ax=ax, label="Change (dB)", pad=0.02)


def draw_amplitudes(
    ax: Axes,
    frequencies: Array,
    spectra: Mapping[str, Array],
    styles: Mapping[str, str],
    marked: Array,
) -> None:
    """Draw one source's amplitude spectrum in each condition, and mark what was fitted."""
    for frequency in marked:
        ax.axvline(frequency, color="0.88", lw=4, zorder=0)
    for name, own in spectra.items():
        ax.plot(frequencies, own * 1e9, color=styles[name], lw=1, label=name)
    # Drift would dwarf the response.
    is_near = frequencies > 0.8 * marked.min()
    top = max(own[is_near].max() for own in spectra.values()) * 1e9
    ax.set(xlabel="Frequency (Hz)", ylabel="Amplitude (nAm)", ylim=(0, 1.1 * top or 1))
    ax.margins(x=0)
