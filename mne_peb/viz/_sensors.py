"""The sensors on the head, and the fields that they measure."""

from collections.abc import Sequence

import mne
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from mne.transforms import apply_trans
from scipy.spatial import ConvexHull

from .._base.checks import check_type
from .._base.figures import finish, legend, panels
from .._base.mne_types import Conductor
from .._base.typing import Array
from .._data.channels.geometry import unlocated
from .._data.channels.kinds import channel_types
from .._forward.atlas import Atlas
from .._forward.template import template_scalp
from ._views import VIEWS, label_view

# Each type's unit, and its factor from SI.
_UNITS = dict(mag=("fT", 1e15), grad=("fT/cm", 1e13), eeg=("µV", 1e6))
# The template's neck is cut off below this MNI z, in metres.
_NECK = -0.09


def _outer_surface(atlas: Atlas, bem: Conductor | None) -> tuple[Array | None, str]:
    """Give the outermost known surface in the MRI frame, and its name."""
    surfaces = [] if bem is None or bem["is_sphere"] else bem["surfs"]
    if len(surfaces) > 1:
        return surfaces[0]["rr"], "scalp"
    if atlas.is_template:
        points = template_scalp().points
        return atlas.to_mri(atlas.from_mni(points[points[:, 2] > _NECK] * 1e3)), "scalp"
    return (surfaces[0]["rr"] if surfaces else None), "inner skull"


def _sensor_points(info: mne.Info) -> dict[str, Array]:
    """Give the good sensors and the digitised points, in head coordinates."""
    types = channel_types(info)
    left_out = {*info["bads"], *unlocated(info)}
    good = [ch for ch in info["chs"] if ch["ch_name"] in set(types) - left_out]
    meg = [ch["loc"][:3] for ch in good if types[ch["ch_name"]] != "eeg"]
    eeg = [ch["loc"][:3] for ch in good if types[ch["ch_name"]] == "eeg"]
    kinds = mne.io.constants.FIFF
    digitised = {
        name: [point["r"] for point in info["dig"] or [] if point["kind"] == kind]
        for name, kind in (
            ("head shape", kinds.FIFFV_POINT_EXTRA),
            ("fiducials", kinds.FIFFV_POINT_CARDINAL),
        )
    }
    found = {
        "MEG": meg and apply_trans(info["dev_head_t"], meg),
        "EEG": eeg,
        **digitised,
    }
    return {name: np.array(points) for name, points in found.items() if len(points)}


def plot_sensors(
    info: mne.Info,
    anatomy: Atlas | mne.Forward,
    bem: Conductor | None = None,
    *,
    axes: Sequence[Axes] | None = None,
    show: bool = False,
) -> Figure:
    """Show where the sensors and the digitised points are on the head, from three sides.

    Parameters
    ----------
    info : mne.Info
        The sensors.
    anatomy : Atlas | mne.Forward
        The sources, and the coregistration.
    bem : mne.bem.ConductorModel | None
        Its outer surface is drawn. The template needs none.
    axes : list of matplotlib.axes.Axes | None
        Where to draw: three. None makes a new figure.
    show : bool
        Whether to show the figure.

    Returns
    -------
    figure : matplotlib.figure.Figure
        Projections in the MRI frame.

    See Also
    --------
    mne_peb.template_head : The fit to check.

    Examples
    --------
    >>> figure = viz.plot_sensors(evoked.info, forward)
    """
    atlas = anatomy if isinstance(anatomy, Atlas) else Atlas(anatomy)
    surface, name = _outer_surface(atlas, bem)
    sources = atlas.positions * 1e3
    styles = {
        "MEG": dict(marker="s", s=9, color="tab:blue", alpha=0.5),
        "EEG": dict(s=14, color="tab:red"),
        "head shape": dict(s=5, color="0.2"),
        "fiducials": dict(marker="^", s=45, color="tab:green"),
    }
    figure, axs = panels(1, 3, (3.5, 3.5), axes)
    for ax, view in zip(axs, VIEWS, strict=True):
        pick = list(view[1:])
        if surface is not None:
            flat = surface[:, pick] * 1e3
            ax.fill(*flat[ConvexHull(flat).vertices].T, color="#f3e6d8", label=name)
        ax.scatter(
            *sources[:, pick].T, 6, "0.7", lw=0, rasterized=True, label="sources"
        )
        for kind, points in _sensor_points(info).items():
            flat = atlas.to_mri(points)[:, pick] * 1e3
            ax.scatter(*flat.T, lw=0, label=kind, **styles[kind])
        label_view(ax, view)
    legend(ax, axes is None, "lower center", ncols=6, frameon=False)
    return finish(figure, show)


def _draw_type(
    axs: Array, fields: dict[str, mne.Evoked], kind: str, sample: int
) -> None:
    """Draw one type's butterfly plot, and its three maps on one scale."""
    unit, factor = _UNITS[kind]
    picked = {title: field.copy().pick(kind) for title, field in fields.items()}
    times = fields["Measured"].times
    axs[0].plot(times, picked["Measured"].data.T * factor, color="0.25", lw=0.4)
    residual = picked["Residual"].data * factor
    envelope = residual.min(axis=0), residual.max(axis=0)
    axs[0].fill_between(
        times,
        *envelope,
        color="tab:orange",
        alpha=0.45,
        lw=0,
        zorder=3,
        label="residual",
    )
    axs[0].axvline(times[sample], color="tab:blue", lw=1)
    axs[0].set(xlabel="Time (s)", ylabel=f"{kind.upper()} ({unit})")
    axs[0].margins(x=0)
    axs[0].legend(loc="upper right", fontsize="small")
    top = np.abs(picked["Measured"].data[:, sample]).max() * factor or 1.0
    for ax, (title, field) in zip(axs[1:], picked.items(), strict=True):
        image, _ = mne.viz.plot_topomap(
            field.data[:, sample] * factor,
            field.info,
            vlim=(0 if kind == "grad" else -top, top),
            contours=0,
            res=48,
            axes=ax,
            show=False,
        )
        ax.set_title(title, fontsize="medium")
    ax.figure.colorbar(image, ax=ax, label=unit, shrink=0.8)


def plot_fit(
    evoked: mne.Evoked,
    fitted: mne.Evoked,
    time: float | None = None,
    *,
    axes: Sequence[Axes] | None = None,
    show: bool = False,
) -> Figure:
    """Show the butterfly plot, and the measured, fitted and residual fields.

    Parameters
    ----------
    evoked : Evoked
        The response.
    fitted : Evoked
        From :meth:`mne_peb.PEBInverse.fitted_field`.
    time : float | None
        When to draw the maps, in seconds. None is when the fitted field is strongest.
    axes : list of matplotlib.axes.Axes | None
        Where to draw: four for MEG, and four for EEG. None makes a new figure.
    show : bool
        Whether to show the figure.

    Returns
    -------
    figure : matplotlib.figure.Figure
        A row for MEG, by its magnetometers if it has any, and one for EEG.

    See Also
    --------
    mne_peb.PEBInverse.fitted_field : The fitted field.

    Examples
    --------
    >>> figure = viz.plot_fit(evoked, inverse.fitted_field(evoked))
    """
    check_type("fitted", fitted, mne.Evoked, "the result of fitted_field")
    measured = evoked.copy().apply_proj(verbose=False).pick(fitted.ch_names)
    residual = fitted.copy()
    residual.data = measured.data - fitted.data
    types = np.array(fitted.get_channel_types())
    kinds = [kind for kind in ("mag", "grad") if kind in types][:1]
    kinds += ["eeg"] * ("eeg" in types)
    if time is None:
        powers = [np.mean(fitted.data[types == kind] ** 2, axis=0) for kind in kinds]
        sample = int(np.sum([p / (p.mean() or 1) for p in powers], axis=0).argmax())
    else:
        sample = int(np.abs(fitted.times - time).argmin())
    figure, axs = panels(len(kinds), 4, (2.7, 2.4), axes)
    if axes is None:
        axs[0].get_gridspec().set_width_ratios([2.4, 1, 1, 1])
    fields = dict(Measured=measured, Fitted=fitted, Residual=residual)
    for row, kind in zip(axs.reshape(-1, 4), kinds, strict=True):
        _draw_type(row, fields, kind, sample)
    return finish(figure, show)
