"""What nilearn draws: an interactive cortex, maps on slices, and peaks in MNI space."""

import mne
import nibabel
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Circle
from nilearn import plotting
from nilearn.plotting.displays import BaseSlicer
from nilearn.plotting.surface.html_surface import SurfaceView

from .._base.checks import check_type
from .._base.figures import finish, panels
from .._base.mne_types import Estimate
from .._base.typing import Array
from .._forward.atlas import MNI_COLUMNS, Atlas
from .._forward.spaces import split_values
from ._cortex import (
    COLOURS,
    RING,
    SHOWN,
    SIGNED_COLOURS,
    as_atlas,
    has_signs,
    one_map,
    with_radius,
)
from ._report.sources import source_colours, write_numbers
from ._sheets import make_sheets

# The axes of MNI space that each of nilearn's views has across and up.
_PLANES = dict(x=[1, 2], l=[1, 2], r=[1, 2], y=[0, 2], z=[0, 1])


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
        It opens on the side of the largest value. It shows in a notebook, has
        ``save_as_html``, and needs no network.

    See Also
    --------
    mne_peb.viz.plot_cortex : A still figure.

    Examples
    --------
    >>> viz.view_cortex(inverse.source_rms_, forward).save_as_html("view.html")
    """
    atlas = as_atlas(anatomy)
    signed = has_signs(stc)
    single, unit = one_map(stc, column, signed)
    sheet = make_sheets(atlas)["both"]
    values = np.concatenate(split_values(atlas.spaces, single))[:, 0]
    top = np.abs(values).max() or 1.0
    on_vertices = sheet.spread(values)
    is_left = sheet.inflated[np.abs(on_vertices).argmax(), 0] < 0
    return plotting.view_surf(
        (sheet.inflated * 1e3, sheet.triangles),
        on_vertices,
        sheet.shading,
        threshold=SHOWN * top,
        cmap=SIGNED_COLOURS if signed else COLOURS,
        symmetric_cmap=False,
        vmin=-top * signed,
        vmax=top,
        title=unit,
        title_fontsize=14,
        colorbar_fontsize=14,
        view="left" if is_left else "right",
    )


def _circles(display: BaseSlicer, centres: Array, radii: Array) -> None:
    """Ring locations on each of nilearn's views, in mm."""
    for direction, panel in display.axes.items():
        for centre, radius in zip(centres, radii, strict=True):
            if panel.coord is not None:
                # A slice cuts a smaller circle out of the sphere.
                depth = centre["xyz".index(direction)] - panel.coord
                radius = np.sqrt(max(radius**2 - depth**2, 0))
            location = centre[_PLANES[direction]]
            panel.ax.add_patch(
                Circle(
                    location, radius, fill=False, color=RING, zorder=2000, clip_on=False
                )
            )


def plot_slices(
    stc: Estimate,
    anatomy: Atlas | mne.Forward,
    *,
    column: int | None = None,
    peaks: pd.DataFrame | None = None,
    signed: bool = False,
    axes: Axes | None = None,
    show: bool = False,
) -> Figure:
    """Show an estimate on three slices through its largest value.

    Parameters
    ----------
    stc, anatomy, column, peaks, signed
        As for :func:`plot_cortex`, with sources in a volume, or an atlas that has a T1.
    axes : matplotlib.axes.Axes | None
        Where to draw. None makes a new figure.
    show : bool
        Whether to show the figure.

    Returns
    -------
    figure : matplotlib.figure.Figure
        On that T1, or else on the MNI template, or else on the sources' extent.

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
    atlas = as_atlas(anatomy)
    signed = signed or has_signs(stc)
    single, unit = one_map(stc, column, signed)
    if (
        image := atlas.to_image(single) if atlas.t1 else atlas.to_nifti(single)
    ) is None:
        raise ValueError("These sources are all on surfaces. Use plot_cortex.")
    voxels = np.abs(image.get_fdata())
    highest = np.unravel_index(voxels.argmax(), voxels.shape)
    top = voxels.max() or 1.0
    background: dict[str, object] = {}
    if atlas.t1:
        t1 = nibabel.load(atlas.t1)
        t1 = nibabel.Nifti1Image(np.asarray(t1.dataobj, np.float32), t1.affine)
        background = dict(bg_img=t1, black_bg=True, dim=0)
    elif not atlas.has_mni:
        background = dict(bg_img=atlas.to_nifti(single * 0 + 1), black_bg=False)
    figure, (ax,) = panels(1, 1, (10, 3.2), axes)
    display = plotting.plot_stat_map(
        image,
        cut_coords=nibabel.affines.apply_affine(image.affine, highest).tolist(),
        threshold=SHOWN * top,
        cmap=SIGNED_COLOURS if signed else COLOURS,
        symmetric_cbar=signed,
        vmax=top,
        resampling_interpolation="nearest",
        title=unit,
        axes=ax,
        draw_cross=False,
        **background,
    )
    if not (atlas.has_mni or atlas.t1):
        display.add_contours(
            background["bg_img"], levels=[0.5], colors="0.5", linewidths=1
        )
    ringed = with_radius(peaks)
    points = ringed[["x", "y", "z"]]
    centres = atlas.to_mni(points) if atlas.has_mni else atlas.to_mri(points) * 1e3
    centres = atlas.to_scanner(points) if atlas.t1 else centres
    _circles(display, centres, ringed["radius"].to_numpy() * 1e3)
    return finish(figure, show)


def plot_peaks(
    peaks: pd.DataFrame,
    *,
    truth: Array | None = None,
    radii: bool = True,
    axes: Axes | None = None,
    show: bool = False,
) -> Figure:
    """Show peaks through the MNI brain, numbered, each with its 95% radius.

    Parameters
    ----------
    peaks : pandas.DataFrame
        From :meth:`mne_peb.Atlas.locate`.
    truth : array, shape (n_points, 3) | None
        Locations to mark with a cross, in MNI millimetres.
    radii : bool
        Whether to draw the radii. Those of many rows hide the brain.
    axes : matplotlib.axes.Axes | None
        Where to draw. None makes a new figure.
    show : bool
        Whether to show the figure.

    Returns
    -------
    figure : matplotlib.figure.Figure
        The numbers are the rows' ``source``, or else count them from one. A dot's area
        follows its amplitude, and a fall of power is blue.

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
    amplitudes = peaks.get("amplitude", pd.Series(1.0, peaks.index))
    sizes = 10 + 70 * (amplitudes / amplitudes.max()).to_numpy(float)
    numbers, colours = (
        peaks.get("source", range(1, len(peaks) + 1)),
        source_colours(peaks),
    )
    figure, (ax,) = panels(1, 1, (9, 3.2), axes)
    display = plotting.plot_glass_brain(None, axes=ax, colorbar=False)
    for direction, panel in display.axes.items():
        locations = centres[:, _PLANES[direction]]
        panel.ax.scatter(*locations.T, sizes, colours, zorder=2001, clip_on=False)
        if truth is not None:
            crosses = np.asarray(truth)[:, _PLANES[direction]].T
            panel.ax.scatter(*crosses, 110, "green", marker="+", zorder=2003)
        write_numbers(panel.ax, locations, list(numbers))
    if radii:
        _circles(display, centres, peaks["radius"].fillna(0).to_numpy(float) * 1e3)
    return finish(figure, show)
