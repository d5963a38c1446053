"""Spectra, edges between regions, and the portrait of a state."""

import functools
from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.spatial import ConvexHull

from .._base.checks import check_int, check_option, check_type
from .._base.figures import finish, panels
from .._forward.atlas import Atlas
from .._forward.template import template_cortex, without_medial_wall
from .._ongoing.rhythms.bands import in_band
from .._ongoing.rhythms.connectivity import Connections
from .._ongoing.rhythms.portraits import StatePortraits
from .._ongoing.rhythms.spectra import Spectra
from ._cortex import draw_cortex

_WHICH_REGIONS = (
    "For other regions than Desikan-Killiany's, give their atlas as anatomy."
)
_MEASURES = dict(
    envelope="Envelope correlation", imcoh="Imaginary coherence", wpli="wPLI"
)
_PORTRAIT_VIEWS = "Left, lateral", "Right, lateral", "From above"


def plot_spectra(
    spectra: Spectra,
    condition: str | None = None,
    state: int | None = None,
    *,
    axes: Axes | None = None,
    show: bool = False,
) -> Figure:
    """Show the regions' spectra, and name the strongest region of each band.

    Parameters
    ----------
    spectra : Spectra
        From :func:`mne_peb.source_spectra`.
    condition, state : str | None, int | None
        Whose. They may be left out where there is only one.
    axes : matplotlib.axes.Axes | None
        Where to draw. None makes a new figure.
    show : bool
        Whether to show the figure.

    Returns
    -------
    figure : matplotlib.figure.Figure
        Dotted lines are the bands' ends.

    See Also
    --------
    mne_peb.viz.plot_cortex : For a band's map.

    Examples
    --------
    >>> unfitted = mne_peb.PEBInverse(head.make_forward())
    >>> spectra = mne_peb.source_spectra(unfitted, rest.data, bands=dict(alpha=(8, 13)))
    >>> figure = viz.plot_spectra(spectra)
    """
    check_type("spectra", spectra, Spectra, "the result of source_spectra")
    frequencies, names = spectra.frequencies, list(spectra.regions)
    power = spectra.of_regions(condition, state).get_data("all") * 1e18
    figure, (ax,) = panels(1, 1, (7.5, 4.0), axes)
    ax.semilogy(frequencies, power.T, color="0.8", lw=0.7)
    strongest: dict[int, list[str]] = {}
    for name, band in spectra.bands.items():
        region = int(power[:, in_band(frequencies, band)].sum(axis=1).argmax())
        strongest.setdefault(region, []).append(name)
        ax.axvline(band[1], color="0.6", ls=":", lw=0.8)
    for region, bands in strongest.items():
        ax.plot(
            frequencies, power[region], label=f"{names[region]} ({', '.join(bands)})"
        )
    ax.set(xlabel="Frequency (Hz)", ylabel="Power of a source (nAm² / Hz)")
    ax.set_xlim(frequencies[[0, -1]])
    ax.legend(fontsize="small")
    return finish(figure, show)


def _draw_edges(
    ax: Axes, edges: pd.DataFrame, is_solid: Sequence[bool], atlas: Atlas
) -> None:
    """Draw edges from above, each in its band's colour and the first one thickest."""
    points = atlas.positions[:, :2] * 1e3
    centres = {name: points[own].mean(axis=0) for name, own in atlas.regions.items()}
    if unknown := {*edges["region_1"], *edges["region_2"]} - set(centres):
        raise ValueError(f"{min(unknown)} has no place. {_WHICH_REGIONS}")
    ax.fill(*points[ConvexHull(points).vertices].T, color="0.94")
    ax.plot(*np.transpose(list(centres.values())), ".", color="0.7", ms=3)
    bands = sorted(set(edges["band"]))
    widths = np.linspace(3, 1, len(edges))
    labelled = set()
    for row, width, solid in zip(edges.itertuples(), widths, is_solid, strict=True):
        ax.plot(
            *np.transpose([centres[row.region_1], centres[row.region_2]]),
            "o-" if solid else "o:",
            color=f"C{bands.index(row.band)}",
            lw=width,
            ms=4,
            label=None if row.band in labelled else row.band,
        )
        labelled.add(row.band)
    if bands:
        ax.legend(
            fontsize="x-small",
            loc="upper center",
            bbox_to_anchor=(0.5, 0.02),
            ncols=3,
            frameon=False,
            columnspacing=0.8,
            handlelength=1.2,
        )
    ax.set_aspect("equal")
    ax.set_axis_off()


def plot_connections(
    connections: Connections,
    *,
    count: int = 10,
    anatomy: Atlas | None = None,
    axes: Sequence[Axes] | None = None,
    show: bool = False,
) -> Figure:
    """Show each measure's strongest edges that are significant and no ghosts, from above.

    Parameters
    ----------
    connections : Connections
        From :func:`mne_peb.region_connectivity`.
    count : int
        The most edges of a measure.
    anatomy : Atlas | None
        Where the regions are. None is Desikan-Killiany's on the template.
    axes : list of matplotlib.axes.Axes | None
        Where to draw: one for each measure. None makes a new figure.
    show : bool
        Whether to show the figure.

    Returns
    -------
    figure : matplotlib.figure.Figure
        The nose is up and left is left. Stronger edges are thicker.

    See Also
    --------
    mne_peb.viz.plot_portrait : Those of a state.

    Examples
    --------
    >>> unfitted = mne_peb.PEBInverse(head.make_forward())
    >>> found = mne_peb.region_connectivity(unfitted, rest.data, bands=dict(alpha=(8, 13)))
    >>> figure = viz.plot_connections(found)
    """
    check_type("connections", connections, Connections, "region_connectivity's result")
    check_int("count", count)
    measures, found = connections.table["measure"].unique(), connections.significant()
    figure, axs = panels(1, len(measures), (3.0, 3.8), axes)
    for ax, measure in zip(axs, measures, strict=True):
        own = found[found["measure"] == measure]
        own = own.sort_values("value", ascending=False, key=np.abs).head(count)
        _draw_edges(ax, own, [True] * len(own), anatomy or _template())
        ax.set_title(_MEASURES[measure], fontsize="medium")
    return finish(figure, show)


@functools.cache
def _template() -> Atlas:
    return Atlas(without_medial_wall(template_cortex("ico4")))


def _draw_timing(ax: Axes, table: pd.DataFrame, state: int) -> None:
    for is_own, style in (False, dict(color="0.8", ms=4)), (True, dict(color="C3")):
        some = table[(table["state"] == state) == is_own]
        ax.plot(some["occupancy"] * 100, some["full_lifetime"] * 1e3, "o", **style)
    ax.margins(0.3)
    ax.set(xlabel="Occupancy (%)", ylabel="Lifetime (ms)", xlim=0, ylim=0)
    ax.set_title("Each subject", fontsize="medium")


def plot_portrait(
    portraits: StatePortraits,
    state: int,
    *,
    anatomy: Atlas | None = None,
    axes: Sequence[Axes] | None = None,
    show: bool = False,
) -> Figure:
    """Show a state's map, spectrum, strongest connections, occupancy and lifetime.

    Parameters
    ----------
    portraits : StatePortraits
        The states.
    state : int
        Which.
    anatomy : Atlas | None
        As for :func:`plot_connections`.
    axes : list of matplotlib.axes.Axes | None
        Where to draw: six. None makes a new figure.
    show : bool
        Whether to show the figure.

    Returns
    -------
    figure : matplotlib.figure.Figure
        An edge is dotted unless it is significant in most subjects. Grey dots are the other
        states'.

    See Also
    --------
    mne_peb.StatePortraits : The numbers.

    Examples
    --------
    >>> halves = mne_peb.StateSequence.from_windows(rest.data, 2)
    >>> unfitted, alpha = mne_peb.PEBInverse(head.make_forward()), dict(alpha=(8, 13))
    >>> spectra = mne_peb.source_spectra(unfitted, rest.data, halves, bands=alpha)
    >>> figure = viz.plot_portrait(mne_peb.StatePortraits(spectra, halves), 0)
    """
    check_type("portraits", portraits, StatePortraits, "StatePortraits")
    check_option("state", state, portraits.states)
    figure, (*cortex, spectrum, network, timing) = panels(1, 6, (2.8, 2.2), axes)
    atlas = anatomy or _template()
    changes, regions = portraits.maps()[state].dropna(), atlas.regions
    if not (known := changes.index.intersection(list(regions))).size:
        raise ValueError(f"No region of the portrait has a place. {_WHICH_REGIONS}")
    values = np.zeros(len(atlas.names))
    for name in known:
        values[regions[name]] = changes[name]
    unit = "Current minus the mean"
    draw_cortex(atlas, values, unit, lambda _: [], cortex, True, views=_PORTRAIT_VIEWS)

    own = portraits.spectra().query("state == @state")
    spectrum.semilogy(own["frequency"], own["mean"], color="0.6", label="Mean")
    spectrum.semilogy(
        own["frequency"], own["power"], color="C3", label=f"State {state}"
    )
    spectrum.set(xlabel="Frequency (Hz)", ylabel="Power")
    spectrum.legend(fontsize="x-small")
    edges = portraits.connections().query("state == @state")
    _draw_edges(network, edges, list(edges["significant"] > 0.5), atlas)
    network.set_title(
        "Lagged coupling" if len(edges) else "No edges given", fontsize="medium"
    )
    _draw_timing(timing, portraits.statistics(), state)
    return finish(figure, show)
