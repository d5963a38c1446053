"""Figures of a head-position search."""

import itertools
from typing import Any

import numpy as np
from scipy.spatial import ConvexHull
from sklearn.utils.validation import check_is_fitted

from ..coreg.pose import AXES, move, pose_matrix
from ._style import VIEWS, label_view, panels


def _unit(name: str) -> tuple[float, str]:
    """Give an axis's factor from SI units, and its label."""
    if name not in AXES:
        return 1.0, name
    return (1e3, f"{name} (mm)") if name in AXES[:3] else (1.0, f"{name} (degrees)")


def plot_pose_profiles(search: Any) -> Any:
    """Plot the evidence along each axis.

    Parameters
    ----------
    search : CoregSearch
        A fitted search.

    Returns
    -------
    figure : matplotlib.figure.Figure
        Lines through the pose that was found, or a grid's log marginals.
    """
    check_is_fitted(search)
    curves, grid = search.profiles_, search.grid_
    if grid is not None:
        curves = {
            name: (values, grid.log_marginal(name))
            for name, values in grid.axes.items()
        }
    figure, axes = panels(
        -(-len(curves) // 3), min(len(curves), 3), (3.1, 2.3), sharey=True
    )
    for ax, (name, (values, evidence)) in zip(axes, curves.items(), strict=False):
        factor, label = _unit(name)
        ax.plot(values * factor, evidence - evidence.max(), "o-")
        ax.axvline(0, color="0.6", ls=":", label="given pose")
        ax.set(xlabel=label)
    for ax in axes[len(curves) :]:
        ax.set_axis_off()
    axes[0].legend()
    figure.supylabel("Evidence below the best (nats)", size="medium")
    return figure


def plot_pose_posterior(search: Any) -> Any:
    """Plot the posterior of the pose, two axes at a time.

    Parameters
    ----------
    search : CoregSearch
        A fitted search.

    Returns
    -------
    figure : matplotlib.figure.Figure
        The samples and replicates, or a grid's raw marginal maps and 95% regions.
    """
    check_is_fitted(search)
    names, grid = list(search.profiles_), search.grid_
    pairs = [
        p
        for p in itertools.combinations(names, 2)
        if len(names) < 4 or len(p[0]) == len(p[1])
    ]
    if not pairs:
        figure, (ax,) = panels(1, 1)
        factor, label = _unit(names[0])
        ax.hist(search.samples_[:, AXES.index(names[0])] * factor, 40, density=True)
        ax.set(xlabel=label, ylabel="Posterior density")
        return figure
    figure, axes = panels(-(-len(pairs) // 3), min(len(pairs), 3), (3.3, 2.8))
    for ax, pair in zip(axes, pairs, strict=False):
        factors, labels = zip(*map(_unit, pair), strict=True)
        columns = [AXES.index(name) for name in pair]
        if grid is None:
            ax.plot(
                *(search.samples_[:, columns] * factors).T,
                ".",
                ms=2,
                alpha=0.3,
                label="posterior",
            )
            ax.plot(
                *(search.replicates_[:, columns] * factors).T,
                "o",
                mfc="none",
                label="replicates",
            )
        else:
            across, up = (
                grid.axes[name] * f for name, f in zip(pair, factors, strict=True)
            )
            values = grid.log_marginal(*pair).T
            image = ax.pcolormesh(across, up, np.ma.masked_invalid(values))
            figure.colorbar(image, label="Log probability")
            inside = np.nonzero(grid.region(*pair))
            ax.plot(
                across[inside[0]],
                up[inside[1]],
                "s",
                c="tab:red",
                mfc="none",
                ms=12,
                label="95% region",
            )
        ax.plot(0, 0, "k+", ms=10, label="given pose")
        ax.set(xlabel=labels[0], ylabel=labels[1])
    for ax in axes[len(pairs) :]:
        ax.set_axis_off()
    figure.legend(
        *axes[0].get_legend_handles_labels(),
        loc="outside upper center",
        ncols=min(len(pairs) + 1, 3),
    )
    return figure


def plot_chains(search: Any) -> Any:
    """Plot each Metropolis chain after its burn-in.

    Parameters
    ----------
    search : CoregSearch | ParameterSearch
        Fitted with the sampler.

    Returns
    -------
    figure : matplotlib.figure.Figure
        One panel per parameter.
    """
    check_is_fitted(search)
    if search.chains_ is None:
        raise ValueError('This search has no chains. Fit it with method="metropolis".')
    figure, axes = panels(len(search.chains_), 1, (7, 2), sharex=True)
    for ax, (name, draws) in zip(axes, search.chains_.items(), strict=True):
        factor, label = _unit(name) if hasattr(search, "pose_") else (1.0, name)
        ax.plot(draws.T * factor, lw=0.8)
        title = (
            f"R-hat {search.rhat_[name]:.2f}, {search.ess_[name]:.0f} effective samples"
        )
        ax.set(ylabel=label, title=title)
    ax.set(xlabel="Step after burn-in")
    return figure


def plot_head_move(search: Any) -> Any:
    """Show the outline of the cortex among the sensors, before and after.

    Parameters
    ----------
    search : CoregSearch
        A fitted search.

    Returns
    -------
    figure : matplotlib.figure.Figure
        Three views, in the given head frame.
    """
    check_is_fitted(search)
    before = search._average.sources.positions
    clouds = {"given": before, "found": move(pose_matrix(search.pose_), before)}
    figure, axes = panels(1, 3, (3.3, 3.3))
    for ax, view in zip(axes, VIEWS, strict=True):
        pick = list(view[1:])
        ax.plot(*search._sensors[:, pick].T * 1e3, ".", c="0.7", ms=3, label="sensors")
        for name, cloud in clouds.items():
            corners = ConvexHull(cloud[:, pick]).vertices
            ax.plot(*cloud[[*corners, corners[0]]][:, pick].T * 1e3, label=name)
        label_view(ax, view)
    figure.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=3)
    return figure
