"""The waves of focal sources."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._common.checks import check_type
from .._common.figures import finish, panels

_MOST_COLUMNS = 3


def plot_waves(
    waves: pd.DataFrame,
    peaks: pd.DataFrame | None = None,
    *,
    axes: Sequence[Axes] | None = None,
    show: bool = False,
) -> Figure:
    """Show each source's posterior wave, with its 95% band.

    Parameters
    ----------
    waves : pandas.DataFrame
        From :meth:`mne_peb.PEBInverse.waves`.
    peaks : pandas.DataFrame | None
        Rows of the same fit's table. Only those sources are drawn, in that order, each
        with its index plus one, its region if it has one, and its active span in grey.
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
    places = waves.groupby("source")[["x", "y", "z"]].first()
    rows = places if peaks is None else peaks
    if not len(places) or not len(rows):
        raise ValueError("There is no source to draw.")
    n_columns = min(len(rows), _MOST_COLUMNS)
    n_rows = -(-len(rows) // n_columns)
    figure, axs = panels(
        n_rows, n_columns, (3.6, 2.3), axes, count=len(rows), sharey=True
    )
    for ax, (index, row) in zip(axs, rows.iterrows(), strict=True):
        distances = np.linalg.norm(places - row[["x", "y", "z"]].astype(float), axis=1)
        if distances.min() > 1e-6:
            raise ValueError("peaks and waves must be of the same fit.")
        own = waves[waves["source"] == places.index[distances.argmin()]]
        times, mean, half = own["time"] * 1e3, own["mean"] * 1e9, 1.96e9 * own["std"]
        if "onset" in row:
            ax.axvspan(row["onset"] * 1e3, row["offset"] * 1e3, color="0.92")
        ax.axhline(0, color="0.6", lw=0.8)
        ax.fill_between(times, mean - half, mean + half, alpha=0.3, lw=0)
        ax.plot(times, mean)
        region = row.get("region")
        title = f"{index + 1}: {region}" if isinstance(region, str) else f"{index + 1}"
        ax.set(title=title, xlabel="Time (ms)", xlim=(times.min(), times.max()))
    for ax in axs[::n_columns]:
        ax.set_ylabel("Moment (nAm)")
    return finish(figure, show)
