"""Maps on the inflated cortex, from six sides."""

from collections.abc import Callable, Sequence

import mne
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection, TriMesh
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke
from matplotlib.tri import Triangulation

from .._base.figures import finish, panels
from .._base.mne_types import Estimate
from .._base.typing import Array
from .._forward.atlas import Atlas
from .._forward.estimates import check_estimate
from .._forward.spaces import split_values
from ._report.sources import source_numbers
from ._sheets import Sheet, make_sheets

COLOURS = "YlOrRd"
SIGNED_COLOURS = "RdBu_r"
RING = "tab:blue"
# A map is drawn where it reaches this share of its largest value.
SHOWN = 0.2
# In metres: a point this near the cortex is numbered on it, unless cortex within the second
# distance of the line of sight hides it.
_ON_CORTEX = 0.012
_SIGHT = 0.005
_MARGIN = 0.004  # metres around each view
_NUMBER = dict(
    weight="bold",
    size="large",
    va="bottom",
    zorder=100,
    path_effects=[withStroke(linewidth=3, foreground="white")],
)
# Each view's sheet, and where it is seen from: elevation and azimuth in degrees.
_VIEWS = {
    "Left, lateral": ("lh", 0, 180),
    "Right, lateral": ("rh", 0, 0),
    "From above": ("both", 90, -90),
    "Left, medial": ("lh", 0, 0),
    "Right, medial": ("rh", 0, 180),
    "From below (L on the right)": ("both", -90, 90),
}


def as_atlas(anatomy: Atlas | mne.Forward) -> Atlas:
    return anatomy if isinstance(anatomy, Atlas) else Atlas(anatomy)


def has_signs(stc: Estimate) -> bool:
    """Tell whether a map has negative values that are too large for currents, as t has."""
    check_estimate(stc)
    return bool(
        stc.data.ndim == 2 and np.isrealobj(stc.data) and stc.data.min() < -1e-3
    )


def one_map(
    stc: Estimate, column: int | None, signed: bool = False
) -> tuple[Estimate, str]:
    """Give the magnitude or the value in one column or its largest of all, and its unit."""
    check_estimate(stc)
    stc = stc.magnitude() if stc.data.ndim == 3 else stc if signed else abs(stc)
    largest = np.abs(stc.data).argmax(axis=1) if column is None else column
    values = stc.data[np.arange(len(stc.data)), largest]
    is_current = np.abs(values).max() < 1e-3
    values = values[:, None] * (1e9 if is_current else 1)
    unit = "nAm" if is_current else "Value" if signed else "Magnitude"
    return type(stc)(values, stc.vertices, 0, 1), unit


def with_radius(peaks: pd.DataFrame | None) -> pd.DataFrame:
    if peaks is None:
        return pd.DataFrame(columns=["x", "y", "z", "radius"], dtype=float)
    return peaks[peaks["radius"].notna()]


def _towards(angles: tuple[int, int]) -> Array:
    """Give the direction to the viewer."""
    elevation, azimuth = np.radians(angles)
    level = np.cos(elevation) * np.array([np.cos(azimuth), np.sin(azimuth)])
    return np.array([*level, np.sin(elevation)])


def _on_the_page(angles: tuple[int, int]) -> Array:
    """Give the directions (3, 2) that a view has to the right and up."""
    azimuth = np.radians(angles[1])
    right = np.array([-np.sin(azimuth), np.cos(azimuth), 0])
    return np.column_stack([right, np.cross(_towards(angles), right)])


def _facing(sheet: Sheet, angles: tuple[int, int]) -> Array:
    """Give the triangles that face the viewer, the farthest first."""
    first, second, third = sheet.inflated[sheet.triangles].transpose(1, 0, 2)
    normals = np.cross(second - first, third - first)
    normals *= np.sign(np.sum(normals * first))  # outwards
    towards = normals @ _towards(angles)
    seen = towards > -0.05 * np.linalg.norm(normals, axis=1)
    depths = (first + second + third)[seen] @ _towards(angles)
    return sheet.triangles[seen][np.argsort(depths)]


def _outline(sheet: Sheet, triangles: Array, inside: Array) -> Array:
    """Give the segments (n_segments, 2, 3) around some vertices."""
    crossed = triangles[np.isin(inside[triangles].sum(axis=1), [1, 2])]
    ends = np.stack([crossed, np.roll(crossed, 1, axis=1)], axis=2)
    cut = ends[inside[ends[..., 0]] != inside[ends[..., 1]]]
    return sheet.inflated[cut].mean(axis=1).reshape(-1, 2, 3)


def _number(
    space: Axes, sheet: Sheet, angles: tuple[int, int], numbers: dict[str, Array]
) -> None:
    """Write each number beside its location, in the views that show that location."""
    towards = _towards(angles)
    depths = sheet.inflated @ towards
    flat = sheet.inflated - np.outer(depths, towards)
    for text, location in numbers.items():
        distances = np.linalg.norm(sheet.folded - location, axis=1)
        vertex = distances.argmin()
        in_line = np.linalg.norm(flat - flat[vertex], axis=1) < _SIGHT
        if (
            distances[vertex] < _ON_CORTEX
            and depths[in_line].max() < depths[vertex] + 3 * _SIGHT
        ):
            x, y = sheet.inflated[vertex] @ _on_the_page(angles)
            space.text(x, y, f"    {text}", **_NUMBER)  # type: ignore[arg-type]


def _each_source(
    values: Array, points: Array, centres: Array, peaks: pd.DataFrame
) -> Array:
    """Keep a map where it is large, or large for a listed source that is weak or wide."""
    is_shown = values > SHOWN * values.max()
    for centre, row in zip(centres, peaks.itertuples(), strict=True):
        reach = row.radius + np.sqrt(np.nan_to_num(row.area) / np.pi)
        distances = np.linalg.norm(points - centre, axis=1)
        own = values[distances <= reach / 2].max(initial=0)
        is_shown |= (distances <= reach) & (values > SHOWN * own) & (own > 0)
    return values * is_shown


def _draw_view(
    ax: Axes,
    sheet: Sheet,
    angles: tuple[int, int],
    values: Array,
    top: float,
    rings: list[Array],
    signed: bool,
    least: float,
    numbers: dict[str, Array],
) -> None:
    page = _on_the_page(angles)
    points = sheet.inflated @ page
    triangles = _facing(sheet, angles)
    greys = 1 - sheet.shading
    colours = np.column_stack([greys, greys, greys, np.ones(len(greys))])
    is_shown = np.abs(values) >= least * top
    colours[is_shown] = _scale(top, signed).to_rgba(values[is_shown])
    mesh = TriMesh(
        Triangulation(*points.T, triangles), facecolors=colours, rasterized=True
    )
    mesh.set_in_layout(False)
    ax.add_collection(mesh, autolim=False)
    for inside in rings:
        if len(segments := _outline(sheet, triangles, inside)):
            colour = "k" if signed else RING
            ax.add_collection(
                LineCollection(list(segments @ page), colors=colour, lw=1.2)
            )
    _number(ax, sheet, angles, numbers)
    low, high = points.min(axis=0) - _MARGIN, points.max(axis=0) + _MARGIN
    ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect="equal")


def _scale(top: float, signed: bool) -> ScalarMappable:
    if signed:
        return ScalarMappable(Normalize(-top, top), SIGNED_COLOURS)
    return ScalarMappable(Normalize(0, top), COLOURS)


def plot_cortex(
    stc: Estimate,
    anatomy: Atlas | mne.Forward,
    *,
    column: int | None = None,
    peaks: pd.DataFrame | None = None,
    signed: bool = False,
    axes: Sequence[Axes] | None = None,
    show: bool = False,
) -> Figure:
    """Show an estimate on the inflated cortex, from six sides.

    Parameters
    ----------
    stc : SourceEstimate
        Its magnitude is drawn where it exceeds a fifth of the largest.
    anatomy : Atlas | mne.Forward
        Where its sources are. A subject's own cortex is inflated here.
    column : int | None
        The sample or state to show. None is each source's largest value.
    peaks : pandas.DataFrame | None
        From ``peaks``. The cortex within each 95% radius is outlined, and numbered by
        the row's ``source``, or else its index plus one. A focal source is drawn down to a
        fifth of its own peak.
    signed : bool
        Keep the sign, and draw negative values in blue: for a change, or for t values.
    axes : list of matplotlib.axes.Axes | None
        Where to draw: six. None makes a new figure.
    show : bool
        Whether to show the figure.

    Returns
    -------
    figure : matplotlib.figure.Figure
        The figure. It needs no OpenGL.

    See Also
    --------
    mne_peb.viz.view_cortex : An interactive view.
    mne_peb.viz.plot_slices : For volumes.

    Examples
    --------
    >>> figure = viz.plot_cortex(inverse.apply(evoked), forward)
    """
    atlas = as_atlas(anatomy)
    signed = signed or has_signs(stc)
    single, unit = one_map(stc, column, signed)
    values = np.concatenate(split_values(atlas.spaces, single))[:, 0]
    ringed = with_radius(peaks)
    centres = atlas.to_mri(ringed[["x", "y", "z"]])

    on_cortex = ringed.get("area", ringed["radius"]).notna().to_numpy()

    def rings(sheet: Sheet) -> list[Array]:
        pairs = zip(centres[on_cortex], ringed["radius"][on_cortex], strict=True)
        return [
            np.linalg.norm(sheet.folded - at, axis=1) < radius for at, radius in pairs
        ]

    numbers = dict(zip(source_numbers(ringed).astype(str), centres, strict=True))
    least = SHOWN
    if "area" in ringed and len(ringed):
        points = atlas.positions
        values = np.sign(values) * _each_source(np.abs(values), points, centres, ringed)
        least = 1e-6
    figure = draw_cortex(atlas, values, unit, rings, axes, signed, least, numbers)
    if axes is None and (deep := _deep_rows(ringed)):
        figure.supxlabel(f"Not on the cortex: {'; '.join(deep)}", fontsize="medium")
    return finish(figure, show)


def _deep_rows(peaks: pd.DataFrame) -> list[str]:
    """List the focal sources that have no area, and so are on no surface."""
    if "area" not in peaks:
        return []
    deep = peaks[peaks["area"].isna()]
    return [
        f"{number}, {row.get('structure') or row.get('region') or 'in the volume'}"
        for number, (_, row) in zip(source_numbers(deep), deep.iterrows(), strict=True)
    ]


def draw_cortex(
    atlas: Atlas,
    values: Array,
    unit: str,
    rings: Callable[[Sheet], list[Array]],
    axes: Sequence[Axes] | None,
    signed: bool = False,
    least: float = SHOWN,
    numbers: dict[str, Array] | None = None,
    views: Sequence[str] = tuple(_VIEWS),
) -> Figure:
    """Draw a value for each source from some sides, and outline some sets of vertices."""
    sheets = make_sheets(atlas)
    top = np.abs(values).max() or 1.0
    figure, axs = panels(2, 3, (3.6, 2.6), axes, count=len(views))
    for ax, title in zip(axs, views, strict=True):
        hemi, *angles = _VIEWS[title]
        ax.set_axis_off()
        if sheet := sheets.get(hemi):
            ax.set_title(title, fontsize="medium", y=1.0)
            view = angles[0], angles[1]
            _draw_view(
                ax,
                sheet,
                view,
                sheet.spread(values),
                top,
                rings(sheet),
                signed,
                least,
                numbers or {},
            )
    scale = _scale(top, signed)
    bar = figure.colorbar(scale, ax=axs, label=unit, shrink=0.5, pad=0.01)
    bar.ax.set_ylim(-top if signed else least * top, top)
    return figure
