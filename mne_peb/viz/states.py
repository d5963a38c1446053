"""Figures of states."""

from typing import Any

import mne
import numpy as np

from .._checks import check_type
from .._typing import Array
from ..states import StateSequence
from ._style import panels


def _colours(n_states: int) -> list[str]:
    return [f"C{state % 10}" for state in range(n_states)]


def plot_state_path(states: Any, tmin: float, duration: float | None) -> Any:
    """Draw each visit as a bar in its state's row."""
    visits = states._visits()
    start, stop = visits.start / states.sfreq, visits.stop / states.sfreq
    tmax = min(states.labels.size / states.sfreq, tmin + (duration or np.inf))
    figure, (ax,) = panels(1, 1, (9, 1.2 + 0.22 * states.n_states))
    for state, colour in enumerate(_colours(states.n_states)):
        own = (visits.state == state) & (stop > tmin) & (start < tmax)
        bars = np.column_stack([start[own], (stop - start)[own]])
        ax.broken_barh(bars, (state - 0.4, 0.8), facecolor=colour)
    ax.set(
        xlim=(tmin, tmax),
        xlabel="Time (s)",
        ylabel="State",
        yticks=range(states.n_states),
    )
    ax.set_ylim(states.n_states - 0.5, -0.5)
    return figure


def plot_state_statistics(states: Any) -> Any:
    """Plot each state's occupancy and mean lifetime.

    Parameters
    ----------
    states : StateSequence
        The states.

    Returns
    -------
    figure : matplotlib.figure.Figure
        Two bar charts.
    """
    figure, axes = panels(1, 2, (3.6, 2.6))
    values = {
        "Occupancy (%)": states.occupancy() * 100,
        "Mean lifetime (ms)": states.lifetimes() * 1e3,
    }
    for ax, (name, heights) in zip(axes, values.items(), strict=True):
        ax.bar(range(states.n_states), heights, color=_colours(states.n_states))
        ax.set(xlabel="State", ylabel=name, xticks=range(states.n_states))
    return figure


def plot_state_maps(states: Any, inst: Any, ch_type: str | None = None) -> Any:
    """Plot where the amplitude rises and falls in each state.

    Parameters
    ----------
    states : StateSequence
        The states.
    inst : Raw | Epochs
        Their recording.
    ch_type : "mag" | "grad" | "eeg" | None
        The sensors to show. None is the first of those that there are.

    Returns
    -------
    figure : matplotlib.figure.Figure
        Topographies, or a row per state if the channels have no positions.
    """
    check_type("states", states, StateSequence, "a StateSequence, as predict gives")
    maps = states.sensor_maps(inst)
    info = inst.info
    types = np.array(info.get_channel_types(list(maps)))
    ch_type = ch_type or next(kind for kind in ("mag", "grad", "eeg") if kind in types)
    if ch_type not in types:
        raise ValueError(
            f"ch_type must be one of {sorted(set(types))}, got {ch_type!r}."
        )
    maps = maps.loc[:, types == ch_type]
    picks = [info["ch_names"].index(name) for name in maps]
    points = np.array([info["chs"][pick]["loc"][:3] for pick in picks])
    limit, count = max(np.abs(maps.to_numpy()).max(), 1e-6), len(maps)
    if np.isfinite(points).all() and points.any(axis=1).all():
        figure, axes = panels(-(-count // 5), min(count, 5), (1.9, 2.1))
        # Planar gradiometers come in pairs at one place.
        _, first, place = np.unique(points.round(3), True, True, axis=0)
        shown = mne.create_info(
            [maps.columns[i] for i in first], 1.0, "eeg" if ch_type == "eeg" else "mag"
        )
        for channel, index in zip(shown["chs"], first, strict=True):
            channel["loc"] = info["chs"][picks[index]]["loc"]
        for ax, (state, row) in zip(axes, maps.iterrows(), strict=False):
            values = np.bincount(place, row) / np.bincount(place)
            options = dict(
                vlim=(-limit, limit), cmap="RdBu_r", contours=0, sensors=False
            )
            image, _ = mne.viz.plot_topomap(
                values, shown, axes=ax, show=False, **options
            )
            ax.set_title(f"State {state}")
        for ax in axes[count:]:
            ax.set_axis_off()
    else:
        figure, axes = panels(1, 1, (8, 1.2 + 0.25 * count))
        image = axes[0].imshow(maps, "RdBu_r", aspect="auto", vmin=-limit, vmax=limit)
        axes[0].set(xlabel="Channel", ylabel="State", yticks=range(count))
    figure.colorbar(image, ax=axes, label="Correlation\nwith amplitude", shrink=0.7)
    return figure


def plot_divergence(divergence: Array) -> Any:
    """Plot the divergence between states.

    Parameters
    ----------
    divergence : array, shape (n_states, n_states)
        From :meth:`mne_peb.StateSequence.divergence`.

    Returns
    -------
    figure : matplotlib.figure.Figure
        The matrix.
    """
    figure, (ax,) = panels(1, 1, (4.2, 3.2))
    image, ticks = ax.imshow(divergence, vmin=0), range(len(divergence))
    ax.set(xlabel="State", ylabel="State", xticks=ticks, yticks=ticks)
    figure.colorbar(image, label="Symmetrised KL (nats)")
    return figure


def plot_selection(segmenter: Any) -> Any:
    """Draw the singular values, the convergence and any search over state counts."""
    curves = segmenter.selection_
    figure, axes = panels(1, 4 if len(curves["n_states"]) > 1 else 2, (3.2, 2.6))
    values, history = segmenter.singular_values_[:40], segmenter.free_energy_history_
    axes[0].semilogy(np.arange(1, len(values) + 1), values, ".-")
    axes[0].axvline(segmenter.n_states_ + 0.5, color="0.5", ls=":", label="states used")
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
        axes[3].axhline(segmenter.min_occupancy, color="tab:red")
        axes[3].set(xlabel="States", ylabel="Least occupancy (s)")
    for ax in axes:
        ax.locator_params(axis="x", integer=True)
    return figure
