"""Maps on the inflated cortex and on slices, and peaks in MNI space, drawn by nilearn."""

from collections.abc import Callable, Sequence

import mne
import nibabel
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.patches import Circle
from matplotlib.patheffects import withStroke
from mpl_toolkits.mplot3d.art3d import Line3DCollection
from nilearn import plotting
from nilearn.plotting.displays import BaseSlicer
from nilearn.plotting.surface.html_surface import SurfaceView

from .._atlas import Atlas
from .._atlas.atlas import MNI_COLUMNS
from .._atlas.spaces import split_values
from .._common.checks import check_type
from .._common.figures import finish, panels
from .._common.mne_types import Estimate
from .._common.typing import Array
from .._cortex.estimates import check_estimate
from ._sheets import Sheet, make_sheets

_COLOURS = "YlOrRd"
_SIGNED_COLOURS = "RdBu_r"
_RING = "tab:blue"
# A map is drawn where it reaches this share of its largest value.
_SHOWN = 0.2
# In metres: a place this near the cortex is numbered on it, unless cortex within the second
# distance of the line of sight hides it.
_ON_CORTEX = 0.012
_SIGHT = 0.005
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
    "From below (left is right)": ("both", -90, 90),
}
# The axes of MNI space that each of nilearn's views has across and up.
_PLANES = dict(x=[1, 2], l=[1, 2], r=[1, 2], y=[0, 2], z=[0, 1])


def _atlas(anatomy: Atlas | mne.Forward) -> Atlas:
    return anatomy if isinstance(anatomy, Atlas) else Atlas(anatomy)


def _one_map(stc: Estimate, column: int | None) -> tuple[Estimate, str]:
    """Give the magnitude in one column or its largest over all, and its unit."""
    check_estimate(stc)
    stc = stc.magnitude() if stc.data.ndim == 3 else abs(stc)
    values = stc.data.max(axis=1) if column is None else stc.data[:, column]
    is_current = values.max() < 1e-3
    values = values[:, None] * (1e9 if is_current else 1)
    return type(stc)(values, stc.vertices, 0, 1), "nAm" if is_current else "Magnitude"


def _with_radius(peaks: pd.DataFrame | None) -> pd.DataFrame:
    if peaks is None:
        return pd.DataFrame(columns=["x", "y", "z", "radius"], dtype=float)
    return peaks[peaks["radius"].notna()]


def _towards(angles: tuple[int, int]) -> Array:
    """Give the direction to the viewer."""
    elevation, azimuth = np.radians(angles)
    level = np.cos(elevation) * np.array([np.cos(azimuth), np.sin(azimuth)])
    return np.array([*level, np.sin(elevation)])


def _facing(sheet: Sheet, angles: tuple[int, int]) -> Array:
    """Give the triangles that a view sees. The others would only cost time."""
    first, second, third = sheet.inflated[sheet.triangles].transpose(1, 0, 2)
    normals = np.cross(second - first, third - first)
    normals *= np.sign(np.sum(normals * first))  # outwards
    towards = normals @ _towards(angles)
    return sheet.triangles[towards > -0.05 * np.linalg.norm(normals, axis=1)]


def _outline(sheet: Sheet, triangles: Array, inside: Array) -> Array:
    """Give the segments (n_segments, 2, 3) around some vertices."""
    crossed = triangles[np.isin(inside[triangles].sum(axis=1), [1, 2])]
    ends = np.stack([crossed, np.roll(crossed, 1, axis=1)], axis=2)
    cut = ends[inside[ends[..., 0]] != inside[ends[..., 1]]]
    return sheet.inflated[cut].mean(axis=1).reshape(-1, 2, 3)


def _number(
    space: Axes, sheet: Sheet, angles: tuple[int, int], numbers: dict[str, Array]
) -> None:
    """Write each number beside its place, in the views that show that place."""
    towards = _towards(angles)
    depths = sheet.inflated @ towards
    flat = sheet.inflated - np.outer(depths, towards)
    for text, place in numbers.items():
        distances = np.linalg.norm(sheet.folded - place, axis=1)
        vertex = distances.argmin()
        in_line = np.linalg.norm(flat - flat[vertex], axis=1) < _SIGHT
        if (
            distances[vertex] < _ON_CORTEX
            and depths[in_line].max() < depths[vertex] + 3 * _SIGHT
        ):
            space.text3D(*sheet.inflated[vertex], f"    {text}", **_NUMBER)  # type: ignore[attr-defined]


def _each_source(
    values: Array, points: Array, centres: Array, peaks: pd.DataFrame
) -> Array:
    """Keep a map where it is large, or large for a listed source that is weak or wide."""
    is_shown = values > _SHOWN * values.max()
    for centre, row in zip(centres, peaks.itertuples(), strict=True):
        reach = row.radius + np.sqrt(np.nan_to_num(row.area) / np.pi)
        distances = np.linalg.norm(points - centre, axis=1)
        own = values[distances <= reach / 2].max(initial=0)
        is_shown |= (distances <= reach) & (values > _SHOWN * own) & (own > 0)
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
    space = ax.inset_axes(
        (0, 0, 1, 1), projection="3d", proj_type="ortho", computed_zorder=False
    )
    triangles = _facing(sheet, angles)
    plotting.plot_surf(
        (sheet.inflated.copy(), triangles),
        values,
        sheet.shading,
        view=angles,
        avg_method="median" if signed else "max",
        cmap=_SIGNED_COLOURS if signed else _COLOURS,
        threshold=least * top,
        vmin=-top if signed else 0,
        vmax=top,
        alpha=1.0,
        colorbar=False,
        axes=space,
    )
    for inside in rings:
        if len(segments := _outline(sheet, triangles, inside)):
            space.add_collection(
                Line3DCollection(segments, colors="k" if signed else _RING, lw=1.2)
            )
    _number(space, sheet, angles, numbers)
    low = sheet.inflated.min(axis=0)
    high = sheet.inflated.max(axis=0)
    space.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), zlim=(low[2], high[2]))
    space.set_box_aspect(high - low, zoom=1.1 if sheet.hemi == "both" else 1.4)
    space.set_facecolor("none")
    space.set_in_layout(False)
    for collection in space.collections:
        collection.set_clip_on(False)


def plot_cortex(
    stc: Estimate,
    anatomy: Atlas | mne.Forward,
    *,
    column: int | None = None,
    peaks: pd.DataFrame | None = None,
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
        the row's index plus one. A sampled source is drawn down to a fifth of its own peak.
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
    atlas = _atlas(anatomy)
    single, unit = _one_map(stc, column)
    values = np.concatenate(split_values(atlas.spaces, single))[:, 0]
    ringed = _with_radius(peaks)
    centres = atlas.to_mri(ringed[["x", "y", "z"]])

    on_cortex = ringed.get("area", ringed["radius"]).notna().to_numpy()

    def rings(sheet: Sheet) -> list[Array]:
        pairs = zip(centres[on_cortex], ringed["radius"][on_cortex], strict=True)
        return [
            np.linalg.norm(sheet.folded - at, axis=1) < radius for at, radius in pairs
        ]

    numbers = {
        str(index + 1): at for index, at in zip(ringed.index, centres, strict=True)
    }
    least = _SHOWN
    if "area" in ringed and len(ringed):
        points = np.concatenate([space.positions for space in atlas.spaces])
        values, least = _each_source(values, points, centres, ringed), 1e-6
    figure = draw_cortex(atlas, values, unit, rings, axes, least=least, numbers=numbers)
    if axes is None and (deep := _deep_rows(ringed)):
        figure.supxlabel(f"Not on the cortex: {'; '.join(deep)}", fontsize="medium")
    return finish(figure, show)


def _deep_rows(peaks: pd.DataFrame) -> list[str]:
    """List the sampled sources that have no area, and so are on no surface."""
    if "area" not in peaks:
        return []
    return [
        f"{index + 1}, {row.get('structure') or row.get('region') or 'in the volume'}"
        for index, row in peaks[peaks["area"].isna()].iterrows()
    ]


def draw_cortex(
    atlas: Atlas,
    values: Array,
    unit: str,
    rings: Callable[[Sheet], list[Array]],
    axes: Sequence[Axes] | None,
    signed: bool = False,
    least: float = _SHOWN,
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
    scale = ScalarMappable(Normalize(0, top), _COLOURS)
    if signed:
        scale = ScalarMappable(Normalize(-top, top), _SIGNED_COLOURS)
    bar = figure.colorbar(scale, ax=axs, label=unit, shrink=0.5, pad=0.01)
    bar.ax.set_ylim(-top if signed else least * top, top)
    return figure


def view_cortex(
    stc: Estimate, anatomy: Atlas | mne.Forward, *, column: int | None = None
) -> SurfaceView:
    """Give nilearn's interactive view of an estimate on the inflated cortex.

    Parameters
    ----------
    stc, anatomy, column
        As for :func:`plot_cortex`.

    Returns
    -------
    view : nilearn.plotting.surface.html_surface.SurfaceView
        It shows in a notebook, and has ``save_as_html``. It needs no network.

    See Also
    --------
    mne_peb.viz.plot_cortex : A still figure.

    Examples
    --------
    >>> viz.view_cortex(inverse.source_rms_, forward).save_as_html("view.html")
    """
    atlas = _atlas(anatomy)
    single, unit = _one_map(stc, column)
    sheet = make_sheets(atlas)["both"]
    values = np.concatenate(split_values(atlas.spaces, single))[:, 0]
    top = values.max() or 1.0
    return plotting.view_surf(
        (sheet.inflated * 1e3, sheet.triangles),
        sheet.spread(values),
        sheet.shading,
        threshold=_SHOWN * top,
        cmap=_COLOURS,
        symmetric_cmap=False,
        vmin=0,
        vmax=top,
        title=unit,
        title_fontsize=14,
        colorbar_fontsize=14,
    )


def _circles(display: BaseSlicer, centres: Array, radii: Array) -> None:
    """Ring places on each of nilearn's views, in mm."""
    for direction, panel in display.axes.items():
        for centre, radius in zip(centres, radii, strict=True):
            if panel.coord is not None:
                # A slice cuts a smaller circle out of the sphere.
                depth = centre["xyz".index(direction)] - panel.coord
                radius = np.sqrt(max(radius**2 - depth**2, 0))
            place = centre[_PLANES[direction]]
            panel.ax.add_patch(
                Circle(
                    place, radius, fill=False, color=_RING, zorder=2000, clip_on=False
                )
            )


def plot_slices(
    stc: Estimate,
    anatomy: Atlas | mne.Forward,
    *,
    column: int | None = None,
    peaks: pd.DataFrame | None = None,
    axes: Axes | None = None,
    show: bool = False,
) -> Figure:
    """Show a volume estimate on three slices through its largest value.

    Parameters
    ----------
    stc, anatomy, column, peaks
        As for :func:`plot_cortex`, with sources in a volume.
    axes : matplotlib.axes.Axes | None
        Where to draw. None makes a new figure.
    show : bool
        Whether to show the figure.

    Returns
    -------
    figure : matplotlib.figure.Figure
        On the MNI template, or without MNI coordinates on the sources' extent.

    See Also
    --------
    mne_peb.viz.plot_cortex : For surfaces.

    Examples
    --------
    >>> grid = mne.setup_volume_source_space(pos=15.0, sphere=(0, 0, 0.02, 0.07))
    >>> volume = sample.head.make_forward(grid)
    >>> stc = mne_peb.PEBInverse(volume, noise_cov).fit(evoked).source_rms_
    >>> figure = viz.plot_slices(stc, volume)
    """
    atlas = _atlas(anatomy)
    single, unit = _one_map(stc, column)
    if (image := atlas.to_nifti(single)) is None:
        raise ValueError("These sources are all on surfaces. Use plot_cortex.")
    voxels = image.get_fdata()
    highest = np.unravel_index(voxels.argmax(), voxels.shape)
    top = voxels.max() or 1.0
    extent = atlas.to_nifti(single * 0 + 1)
    background = {} if atlas.has_mni else dict(bg_img=extent, black_bg=False)
    figure, (ax,) = panels(1, 1, (10, 3.2), axes)
    display = plotting.plot_stat_map(
        image,
        cut_coords=nibabel.affines.apply_affine(image.affine, highest).tolist(),
        threshold=_SHOWN * top,
        cmap=_COLOURS,
        symmetric_cbar=False,
        vmax=top,
        resampling_interpolation="nearest",
        title=unit,
        axes=ax,
        draw_cross=False,
        **background,
    )
    if not atlas.has_mni:
        display.add_contours(extent, levels=[0.5], colors="0.5", linewidths=1)
    ringed = _with_radius(peaks)
    points = ringed[["x", "y", "z"]]
    centres = atlas.to_mni(points) if atlas.has_mni else atlas.to_mri(points) * 1e3
    _circles(display, centres, ringed["radius"].to_numpy() * 1e3)
    return finish(figure, show)


def plot_peaks(
    peaks: pd.DataFrame,
    *,
    truth: Array | None = None,
    axes: Axes | None = None,
    show: bool = False,
) -> Figure:
    """Show peaks through the MNI brain, numbered, each with its 95% radius.

    Parameters
    ----------
    peaks : pandas.DataFrame
        From :meth:`mne_peb.Atlas.locate`.
    truth : array, shape (n_points, 3) | None
        Places to mark with a cross, in MNI millimetres.
    axes : matplotlib.axes.Axes | None
        Where to draw. None makes a new figure.
    show : bool
        Whether to show the figure.

    Returns
    -------
    figure : matplotlib.figure.Figure
        The numbers count the rows from one. A dot's area follows its amplitude.

    See Also
    --------
    mne_peb.Atlas.locate : Give peaks their MNI coordinates.

    Examples
    --------
    >>> figure = viz.plot_peaks(mne_peb.Atlas(forward).locate(inverse.peaks(evoked)))
    """
    check_type("peaks", peaks, pd.DataFrame, "the result of Atlas.locate")
    if not set(MNI_COLUMNS) <= set(peaks) or peaks[MNI_COLUMNS].isna().any(axis=None):
        raise ValueError("These peaks have no MNI coordinates. See Atlas.locate.")
    centres = peaks[MNI_COLUMNS].to_numpy(float)
    sizes = 10 + 70 * (peaks["amplitude"] / peaks["amplitude"].max()).to_numpy(float)
    figure, (ax,) = panels(1, 1, (9, 3.2), axes)
    display = plotting.plot_glass_brain(None, axes=ax, colorbar=False)
    for direction, panel in display.axes.items():
        places = centres[:, _PLANES[direction]]
        panel.ax.scatter(*places.T, sizes, "tab:red", zorder=2001, clip_on=False)
        if truth is not None:
            crosses = np.asarray(truth)[:, _PLANES[direction]].T
            panel.ax.scatter(*crosses, 110, "green", marker="+", zorder=2003)
        for number, place in enumerate(places, 1):
            style = dict(
                textcoords="offset points",
                weight="bold",
                zorder=2002,
                annotation_clip=False,
            )
            panel.ax.annotate(str(number), place, (5, 4), **style)
    _circles(display, centres, peaks["radius"].fillna(0).to_numpy(float) * 1e3)
    return finish(figure, show)
