"""The figures that a state sequence and a segmenter draw of themselves."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from .._common.figures import panels
from .record import SegmenterFit
from .visits import Visits

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def state_colours(n_states: int) -> list[str]:
    """Give each state the colour that it has in every figure."""
    return [f"C{state % 10}" for state in range(n_states)]


def draw_path(
    visits: Visits, sfreq: float, tmin: float, tmax: float, axes: "Axes | None"
) -> "Figure":
    """Draw each visit as a bar in its state's row."""
    start = visits.start / sfreq
    stop = visits.stop / sfreq
    figure, (ax,) = panels(1, 1, (9, 1.2 + 0.22 * visits.n_states), axes)
    for state, colour in enumerate(state_colours(visits.n_states)):
        shown = (visits.state == state) & (stop > tmin) & (start < tmax)
        bars = np.column_stack([start[shown], (stop - start)[shown]])
        ax.broken_barh(bars, (state - 0.4, 0.8), facecolor=colour)
    ax.set(
        xlim=(tmin, tmax),
        xlabel="Time (s)",
        ylabel="State",
        yticks=range(visits.n_states),
    )
    ax.set_ylim(visits.n_states - 0.5, -0.5)
    return figure


def draw_selection(
    fit: SegmenterFit, min_occupancy: float, given: "Sequence[Axes] | None"
) -> "Figure":
    """Draw the singular values, the convergence and any search over state counts."""
    curves = fit.selection
    figure, axes = panels(1, 4 if len(curves["n_states"]) > 1 else 2, (3.2, 2.6), given)
    values = fit.singular_values[:40]
    history = fit.free_energy_history
    axes[0].semilogy(np.arange(1, len(values) + 1), values, ".-")
    axes[0].axvline(fit.n_states + 0.5, color="0.5", ls=":", label="states used")
    axes[0].set(xlabel="Component", ylabel="Singular value / first")
    axes[0].legend()
    axes[1].plot(np.arange(1, len(history) + 1), history - history[0], ".-")
    axes[1].set(xlabel="Iteration on all the data", ylabel="Free energy gained (nats)")
    if len(axes) > 2:
        axes[2].plot(
            curves["n_states"], curves["free_energy"] - curves["free_energy"][0], ".-"
        )
        axes[2].set(xlabel="States", ylabel="Free energy over one state (nats)")
        axes[3].plot(curves["n_states"], curves["min_occupancy"], ".-")
        axes[3].axhline(min_occupancy, color="tab:red")
        axes[3].set(xlabel="States", ylabel="Least occupancy (s)")
    for ax in axes:
        ax.locator_params(axis="x", integer=True)
    return figure
