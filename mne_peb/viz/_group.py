"""The result of a test over subjects."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._atlas import Atlas
from .._common.checks import check_type
from .._common.figures import finish
from .._common.typing import Array
from .._group import ClusterTest
from .._group.design import ALPHA
from .._head.parcellation import without_medial_wall
from .._head.template import template_cortex
from ._brain import draw_cortex
from ._sheets import Sheet


def plot_clusters(
    result: ClusterTest,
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
        Red is a positive effect. Colour outside the black outlines is no finding.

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
    check_type("result", result, ClusterTest, "the result of cluster_test")
    effect = result.effect.data
    values = np.take_along_axis(effect, np.abs(effect).argmax(axis=1)[:, None], 1)[:, 0]
    is_current = np.abs(values).max() < 1e-3
    significant = result.significant(alpha).data.any(axis=1)

    def rings(sheet: Sheet) -> list[Array]:
        return [sheet.spread(significant * 1.0) > 0.5]

    atlas = Atlas(without_medial_wall(template_cortex("ico4")))
    unit = "Effect (nAm)" if is_current else "Effect"
    values = values * (1e9 if is_current else 1)
    figure = draw_cortex(atlas, values, unit, rings, axes, signed=True)
    if axes is None:
        found = "Outlined:" if significant.any() else "No cluster has"
        figure.suptitle(f"{found} p < {alpha:g}, corrected")
    return finish(figure, show)
