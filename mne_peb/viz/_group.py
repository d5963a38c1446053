"""The result of a test over subjects."""

from collections.abc import Sequence
from typing import Protocol, runtime_checkable

import mne
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import stats

from .._base.checks import check_type
from .._base.figures import finish, panels
from .._base.significance import ALPHA
from .._base.typing import Array
from .._forward.atlas import Atlas
from .._forward.template import template_cortex, without_medial_wall
from ._cortex import draw_cortex
from ._sheets import Sheet


@runtime_checkable
class ClusterMaps(Protocol):
    """What a figure needs of the result of a cluster test."""

    @property
    def effect(self) -> mne.SourceEstimate:
        """The effect, on fsaverage's ico4 vertices."""

    def significant(self, alpha: float) -> mne.SourceEstimate:
        """Give that effect, and zero outside the significant clusters."""


def plot_clusters(
    result: ClusterMaps,
    *,
    alpha: float = ALPHA,
    axes: Sequence[Axes] | None = None,
    show: bool = False,
) -> Figure:
    """Show a group's effect on fsaverage, with the significant clusters outlined.

    Parameters
    ----------
    result : ClusterTest
        From :func:`mne_peb.cluster_test`. Each vertex shows its largest effect over time,
        where that exceeds a fifth of the largest of all.
    alpha : float
        The level of significance.
    axes : list of matplotlib.axes.Axes | None
        Where to draw: six. None makes a new figure.
    show : bool
        Whether to show the figure.

    Returns
    -------
    figure : matplotlib.figure.Figure
        Blue, if any, is a negative effect. Colour outside the black outlines is no finding.

    See Also
    --------
    mne_peb.cluster_test : The test.

    Examples
    --------
    >>> morph = mne_peb.FsaverageMorph(forward["src"])
    >>> rng = np.random.default_rng(0)
    >>> stc = morph.apply(inverse.source_rms_)
    >>> maps = [stc * rng.normal(1, 0.1) - 1e-12 for subject in range(6)]  # stand-ins
    >>> result = mne_peb.cluster_test(maps, rng=0)
    >>> figure = viz.plot_clusters(result)
    """
    check_type("result", result, ClusterMaps, "the result of cluster_test")
    effect = result.effect.data
    values = np.take_along_axis(effect, np.abs(effect).argmax(axis=1)[:, None], 1)[:, 0]
    is_current = np.abs(values).max() < 1e-3
    significant = result.significant(alpha).data.any(axis=1)

    def rings(sheet: Sheet) -> list[Array]:
        return [sheet.spread(significant * 1.0) > 0.5]

    atlas = Atlas(without_medial_wall(template_cortex("ico4")))
    unit = "Effect (nAm)" if is_current else "Effect"
    values = values * (1e9 if is_current else 1)
    is_signed = bool(np.any(effect < 0))  # the length of a vector is not
    figure = draw_cortex(atlas, values, unit, rings, axes, signed=is_signed)
    if axes is None:
        found = "Outlined:" if significant.any() else "No cluster has"
        figure.suptitle(f"{found} p < {alpha:g}, corrected")
    return finish(figure, show)


def plot_group_courses(
    courses: pd.DataFrame,
    window: tuple[float, float],
    *,
    axes: Sequence[Axes] | None = None,
    show: bool = False,
) -> Figure:
    """Show each condition's mean current with its 95% band, and each subject as a dot.

    Parameters
    ----------
    courses : pandas.DataFrame
        One cluster's rows of the ``courses`` that :meth:`mne_peb.Study.test` gives.
    window : tuple of float
        The span in seconds whose means the dots are. It is shaded.
    axes : list of matplotlib.axes.Axes | None
        Where to draw: two. None makes a new figure.
    show : bool
        Whether to show the figure.

    Returns
    -------
    figure : matplotlib.figure.Figure
        Grey lines join one subject's dots.

    See Also
    --------
    mne_peb.Study.test : The test.

    Examples
    --------
    >>> import pandas as pd
    >>> levels = dict(subject=range(6), condition=["a", "b"], time=np.arange(50) / 100)
    >>> courses = pd.MultiIndex.from_product(levels.values(), names=levels).to_frame()
    >>> courses["current"] = np.random.default_rng(0).normal(0, 1e-9, len(courses))
    >>> figure = viz.plot_group_courses(courses.reset_index(drop=True), (0.1, 0.2))
    """
    check_type("courses", courses, pd.DataFrame, "a StudyTest's courses")
    if courses.empty or courses.duplicated(["subject", "condition", "time"]).any():
        raise ValueError("courses must have the rows of one cluster.")
    figure, (curves, dots) = panels(1, 2, (5.0, 3.2), axes)
    means = {}
    for name, own in courses.groupby("condition", sort=False):
        table = own.pivot(index="subject", columns="time", values="current") * 1e9
        times, mean = table.columns.to_numpy(float), table.mean()
        half = stats.t.isf(0.025, max(len(table) - 1, 1)) * table.sem()
        curves.fill_between(times * 1e3, mean - half, mean + half, alpha=0.25, lw=0)
        curves.plot(times * 1e3, mean, label=name)
        outside = np.maximum(window[0] - times, times - window[1])
        means[name] = table.loc[:, outside <= max(outside.min(), 1e-9)].mean(axis=1)
    curves.axvspan(window[0] * 1e3, window[1] * 1e3, color="0.9", zorder=0)
    curves.axhline(0, color="0.6", lw=0.8)
    curves.set(xlabel="Time (ms)", ylabel="Current (nAm)", xlim=times[[0, -1]] * 1e3)
    curves.legend(fontsize="small")
    values = pd.DataFrame(means).T
    dots.plot(values.to_numpy(), color="0.8", lw=0.8)
    for index, (_, row) in enumerate(values.iterrows()):
        dots.plot(np.full(len(row), index), row, "o", ms=4)
    dots.set_xticks(range(len(values)), values.index)
    dots.set(xlim=(-0.5, len(values) - 0.5), ylabel="Mean in the shaded span (nAm)")
    return finish(figure, show)


def plot_group_changes(
    values: pd.DataFrame, *, axes: Axes | None = None, show: bool = False
) -> Figure:
    """Show each subject's change of power at each of a group's sources, and their mean.

    Parameters
    ----------
    values : pandas.DataFrame
        From :meth:`mne_peb.Study.sources`, in a study of induced power or steady responses.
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
    mne_peb.viz.plot_group_courses : For evoked responses.

    Examples
    --------
    >>> import pandas as pd
    >>> values = pd.DataFrame(dict(subject=["a", "b"], source=1, change=[-2.0, -3.5]))
    >>> figure = viz.plot_group_changes(values)
    """
    check_type("values", values, pd.DataFrame, "the values of Study.sources")
    table = values.pivot(index="subject", columns="source", values="change")
    figure, (ax,) = panels(1, 1, (2.5 + 0.7 * table.shape[1], 3.0), axes)
    ax.axhline(0, color="0.6", lw=0.8)
    offsets = np.linspace(-0.2, 0.2, len(table))
    for number, own in table.items():
        ax.plot(number + offsets, own, "o", ms=4, color="0.5")
    ax.hlines(table.mean(), table.columns - 0.3, table.columns + 0.3, "k")
    ax.set(xlabel="Source", ylabel="Change (dB)", xticks=table.columns)
    return finish(figure, show)
