"""Figures of source estimates and of their evidence."""

from collections.abc import Sequence

import mne
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from mne.io.constants import FIFF

from .._base.checks import check_type
from .._base.figures import finish, legend, panels
from .._base.mne_types import Estimate
from .._base.typing import Array, Json
from .._forward.estimates import check_estimate
from .._inverse.reml import CLEAR_EVIDENCE
from ._cortex import SIGNED_COLOURS, has_signs
from ._views import VIEWS, label_view

_MOST_COLUMNS = 3


def _to_mri(anatomy: mne.Forward | mne.SourceSpaces, points: Array) -> Array:
    """Take points from the frame of a forward or a source space to MRI millimetres."""
    if isinstance(anatomy, mne.Forward):
        move = mne.transforms.invert_transform(anatomy["mri_head_t"])
        points = mne.transforms.apply_trans(move, points)
    elif anatomy[0]["coord_frame"] == FIFF.FIFFV_COORD_HEAD:
        raise ValueError("This source space is in head coordinates. Pass its forward.")
    return points * 1e3


def _positions(
    anatomy: mne.Forward | mne.SourceSpaces, vertices: list[Array] | None = None
) -> Array:
    """Give the locations of some sources, or of all, in MRI millimetres."""
    src = anatomy["src"] if isinstance(anatomy, mne.Forward) else anatomy
    used = [space["vertno"] for space in src]
    vertices = used if vertices is None else vertices
    if len(vertices) == len(src) + 1:  # an estimate has both hemispheres, if empty
        absent = int(src[0]["id"] == FIFF.FIFFV_MNE_SURF_LEFT_HEMI)
        vertices = vertices[:absent] + vertices[absent + 1 :]
    if len(vertices) != len(used) or not all(
        np.isin(*pair).all() for pair in zip(vertices, used, strict=True)
    ):
        raise ValueError("The estimate has sources that are not in this source space.")
    pairs = zip(src, vertices, strict=True)
    return _to_mri(
        anatomy, np.concatenate([space["rr"][vertno] for space, vertno in pairs])
    )


def _rms(stc: Estimate) -> Array:
    data = stc.data.reshape(len(stc.data), -1)
    return np.sqrt(np.einsum("ij,ij->i", data, data) / stc.data.shape[-1])


def plot_glass_brain(
    stc: Estimate,
    anatomy: mne.Forward | mne.SourceSpaces,
    *,
    column: int | None = None,
    truth: Array | None = None,
    unit: str | None = None,
    title: str | None = None,
    axes: Sequence[Axes] | None = None,
    show: bool = False,
) -> Figure:
    """Show an estimate's magnitude through the brain, from three sides.

    Parameters
    ----------
    stc : SourceEstimate
        Of any kind of source space.
    anatomy : mne.Forward | mne.SourceSpaces
        Where its sources are.
    column : int | None
        The sample or state to show. None is the root mean square over all.
    truth : array, shape (n_points, 3) | None
        Points to ring, in metres: in head coordinates with a forward, else in MRI ones.
    unit : str | None
        The colour bar's label. "nAm" also converts from A m. None is "nAm", or
        "Magnitude" for values that are too large to be currents, such as t values.
        One column of those keeps its signs.
    title : str | None
        The figure's title.
    axes : list of matplotlib.axes.Axes | None
        Where to draw: three. None makes a new figure.
    show : bool
        Whether to show the figure.

    Returns
    -------
    figure : matplotlib.figure.Figure
        Projections in the MRI frame, with the strongest source on top.

    See Also
    --------
    mne_peb.viz.plot_cortex : On the inflated cortex.

    Examples
    --------
    >>> figure = viz.plot_glass_brain(inverse.apply(evoked), forward)
    """
    check_estimate(stc)
    points = _positions(anatomy, stc.vertices)
    outline = _positions(anatomy)
    if column is None:
        values = _rms(stc)
    else:
        values = np.linalg.norm(stc.data[..., column].reshape(len(points), -1), axis=1)
    signed = has_signs(stc) and (column is not None or stc.data.shape[1] == 1)
    unit = unit or (
        "Value" if signed else "nAm" if values.max() < 1e-3 else "Magnitude"
    )
    values = values * (1e9 if unit == "nAm" else 1)
    order = np.argsort(values)
    order = order[values[order] >= 0.1 * values.max()]
    scale: Json = dict(cmap="magma_r", vmin=0)
    if signed:
        scale = dict(cmap=SIGNED_COLOURS, vmin=-values.max(), vmax=values.max())
        values = values * np.sign(stc.data[:, column or 0])
    size = np.clip(8e4 / len(outline), 10, 45)
    figure, axs = panels(1, 3, (3.4, 3.2), axes)
    if axes is None:
        # Views of fixed proportions would push the colour bar's label off the figure.
        figure.set_layout_engine("constrained", rect=(0, 0, 0.98, 1))
    for ax, view in zip(axs, VIEWS, strict=True):
        pick = list(view[1:])
        ax.scatter(*outline[:, pick].T, size, "0.88", lw=0, rasterized=True)
        dots = ax.scatter(*points[order][:, pick].T, size, values[order], lw=0, **scale)
        if truth is not None:
            rings = _to_mri(anatomy, truth)[:, pick].T
            ax.scatter(*rings, 150, "none", edgecolors="limegreen", label="true source")
        label_view(ax, view)
    if truth is not None:
        legend(ax, axes is None, "lower right")
    figure.colorbar(dots, ax=axs, label=unit, shrink=0.7)
    if title and axes is None:
        figure.suptitle(title, parse_math=False)
    elif title:
        axs[1].set_title(title, parse_math=False)
    return finish(figure, show)


def plot_time_courses(
    stc: Estimate,
    *,
    n_sources: int = 5,
    std: Estimate | None = None,
    axes: Axes | None = None,
    show: bool = False,
) -> Figure:
    """Plot the strongest sources over time.

    Parameters
    ----------
    stc : SourceEstimate
        An estimate in A m. Vectors are drawn by their magnitude.
    n_sources : int
        How many to draw.
    std : SourceEstimate | None
        A posterior standard deviation, drawn around the strongest source.
    axes : matplotlib.axes.Axes | None
        Where to draw. None makes a new figure.
    show : bool
        Whether to show the figure.

    Returns
    -------
    figure : matplotlib.figure.Figure
        The figure.

    See Also
    --------
    mne_peb.viz.plot_regions : By region.

    Examples
    --------
    >>> std = inverse.source_std(evoked)
    >>> figure = viz.plot_time_courses(inverse.apply(evoked), std=std)
    """
    check_estimate(stc)
    stc = stc.magnitude() if stc.data.ndim == 3 else stc
    figure, (ax,) = panels(1, 1, (8, 2.8), axes)
    strongest = np.argsort(-_rms(stc))[:n_sources]
    numbers = np.concatenate(stc.vertices)
    for index in strongest:
        ax.plot(
            stc.times, stc.data[index] * 1e9, lw=1, label=f"vertex {numbers[index]}"
        )
    if std is not None:
        mean = stc.data[strongest[0]] * 1e9
        spread = std.data[strongest[0]] * 1e9
        ax.fill_between(
            stc.times, mean - spread, mean + spread, alpha=0.2, label="± 1 SD"
        )
    ax.set(xlabel="Time (s)", ylabel="Current (nAm)")
    ax.margins(x=0)
    legend(ax, axes is None, "right upper", fontsize="small")
    return finish(figure, show)


def plot_regions(
    signals: mne.Evoked,
    *,
    n_regions: int = 5,
    axes: Axes | None = None,
    show: bool = False,
) -> Figure:
    """Plot the strongest regions over time.

    Parameters
    ----------
    signals : Evoked
        From :meth:`mne_peb.PEBInverse.region_time_courses`.
    n_regions : int
        The most to draw. Those below a tenth of the strongest are left out.
    axes : matplotlib.axes.Axes | None
        Where to draw. None makes a new figure.
    show : bool
        Whether to show the figure.

    Returns
    -------
    figure : matplotlib.figure.Figure
        The figure.

    See Also
    --------
    mne_peb.PEBInverse.region_time_courses : The signals.

    Examples
    --------
    >>> regions = mne_peb.Atlas(forward).regions
    >>> figure = viz.plot_regions(inverse.region_time_courses(evoked, regions))
    """
    check_type("signals", signals, mne.Evoked, "an Evoked of region_time_courses")
    figure, (ax,) = panels(1, 1, (9, 2.6), axes)
    largest = np.abs(signals.data).max(axis=1)
    for index in np.argsort(-largest)[:n_regions]:
        if largest[index] >= 0.1 * largest.max():
            ax.plot(
                signals.times, signals.data[index] * 1e9, label=signals.ch_names[index]
            )
    ax.set(xlabel="Time (s)", ylabel="Current (nAm)")
    ax.margins(x=0)
    legend(ax, axes is None, "right upper", fontsize="small")
    return finish(figure, show)


def plot_evidence(
    table: pd.DataFrame, *, axes: Axes | None = None, show: bool = False
) -> Figure:
    """Plot the evidence that each model is ranked by, relative to the worst.

    Parameters
    ----------
    table : pandas.DataFrame
        From :func:`mne_peb.compare_models`.
    axes : matplotlib.axes.Axes | None
        Where to draw. None makes a new figure.
    show : bool
        Whether to show the figure.

    Returns
    -------
    figure : matplotlib.figure.Figure
        A bar chart, with each model's posterior probability.

    See Also
    --------
    mne_peb.compare_models : The table.

    Examples
    --------
    >>> fits = [
    ...     mne_peb.PEBInverse(forward, noise_cov, prior=prior).fit(evoked)
    ...     for prior in ("iid", "loreta")
    ... ]
    >>> table = mne_peb.compare_models(fits)
    >>> figure = viz.plot_evidence(table)
    """
    check_type("table", table, pd.DataFrame, "the result of compare_models")
    score = "predictive_evidence" if "predictive_evidence" in table else "free_energy"
    table = table.sort_values(score)
    figure, (ax,) = panels(1, 1, (6, 1.2 + 0.3 * len(table)), axes)
    gained = table[score] - table[score].min()
    bars = ax.barh([str(name) for name in table.index], gained)
    ax.bar_label(bars, [f"p = {p:.2f}" for p in table["probability"]], padding=3)
    ax.margins(x=0.2)
    ax.set(
        xlabel=f"{score.replace('_', ' ').capitalize()} above the worst model (nats)",
        ylabel="Model",
    )
    return finish(figure, show)


def plot_evidence_over_time(
    table: pd.DataFrame, *, axes: Axes | None = None, show: bool = False
) -> Figure:
    """Plot each model's evidence over time, relative to the first model's.

    Parameters
    ----------
    table : pandas.DataFrame
        From :func:`mne_peb.evidence_over_time`.
    axes : matplotlib.axes.Axes | None
        Where to draw. None makes a new figure.
    show : bool
        Whether to show the figure.

    Returns
    -------
    figure : matplotlib.figure.Figure
        Within the grey band of 3 nats, odds of 20 to 1, the data do not decide.

    See Also
    --------
    mne_peb.viz.plot_evidence : For one window.

    Examples
    --------
    >>> models = {
    ...     prior: mne_peb.PEBInverse(forward, noise_cov, prior=prior)
    ...     for prior in ("iid", "loreta")
    ... }
    >>> table = mne_peb.evidence_over_time(models, evoked, window=0.05, step=0.05)
    >>> figure = viz.plot_evidence_over_time(table)
    """
    check_type("table", table, pd.DataFrame, "the result of evidence_over_time")
    figure, (ax,) = panels(1, 1, (7, 3.2), axes)
    first, *others = table.columns
    ax.axhspan(-CLEAR_EVIDENCE, CLEAR_EVIDENCE, color="0.9")
    ax.axhline(0, color="0.4", linewidth=0.8)
    for name in others:
        gained = table[name] - table[first]
        ax.plot(table.index, gained, marker="o", label=f"{name} over {first}")
    ax.set(xlabel="Time (s)", ylabel="Log evidence (nats)")
    ax.legend()
    return finish(figure, show)


def plot_waves(
    waves: pd.DataFrame,
    peaks: pd.DataFrame | None = None,
    *,
    axes: Sequence[Axes] | None = None,
    show: bool = False,
) -> Figure:
    """Show each source's posterior time course, with its 95% band.

    Parameters
    ----------
    waves : pandas.DataFrame
        From :meth:`mne_peb.PEBInverse.waves`.
    peaks : pandas.DataFrame | None
        Rows of the same fit's table. Only those sources are drawn, in that order, each
        with its ``source`` or else its index plus one, its region if it has one, and its
        active span in grey.
    axes : list of matplotlib.axes.Axes | None
        Where to draw: one for each source. None makes a new figure.
    show : bool
        Whether to show the figure.

    Returns
    -------
    figure : matplotlib.figure.Figure
        The figure.

    See Also
    --------
    mne_peb.viz.plot_cortex : Where the sources are.

    Examples
    --------
    >>> focal = mne_peb.PEBInverse(forward, noise_cov, prior="focal").fit(evoked)
    >>> figure = viz.plot_waves(focal.waves(), focal.peaks(evoked))
    """
    check_type("waves", waves, pd.DataFrame, "the result of PEBInverse.waves")
    locations = waves.groupby("source")[["x", "y", "z"]].first()
    rows = locations if peaks is None else peaks
    if not len(locations) or not len(rows):
        raise ValueError("There is no source to draw.")
    n_columns = min(len(rows), _MOST_COLUMNS)
    n_rows = -(-len(rows) // n_columns)
    figure, axs = panels(
        n_rows, n_columns, (3.6, 2.3), axes, count=len(rows), sharey=True
    )
    for ax, (index, row) in zip(axs, rows.iterrows(), strict=True):
        distances = np.linalg.norm(
            locations - row[["x", "y", "z"]].astype(float), axis=1
        )
        if distances.min() > 1e-6:
            raise ValueError("peaks and waves must be of the same fit.")
        own = waves[waves["source"] == locations.index[distances.argmin()]]
        times, mean, half = own["time"] * 1e3, own["mean"] * 1e9, 1.96e9 * own["std"]
        if "onset" in row:
            ax.axvspan(row["onset"] * 1e3, row["offset"] * 1e3, color="0.92")
        ax.axhline(0, color="0.6", lw=0.8)
        ax.fill_between(times, mean - half, mean + half, alpha=0.3, lw=0)
        ax.plot(times, mean)
        region = row.get("region")
        number = row.get("source", index + 1)
        title = f"{number}: {region}" if isinstance(region, str) else f"{number:.0f}"
        ax.set(title=title, xlabel="Time (ms)", xlim=(times.min(), times.max()))
    for ax in axs[::n_columns]:
        ax.set_ylabel("Moment (nAm)")
    return finish(figure, show)
