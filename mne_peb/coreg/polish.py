"""Settle on a peak by the evidence's values alone.

The gradient assumes that the source variances have converged. After a fixed number of
updates they have not quite, which misplaces the peak by a degree or so in the directions
where the evidence is flat. The values themselves have no such bias.
"""

import numpy as np
from scipy.linalg import eigh

from .._typing import Array
from .objective import Objective
from .pose import displacement_metrics

_STEP = 0.002  # metres of source displacement
_MOST_STEPS = 5


def principal_axes(objective: Objective, pose: Array) -> Array:
    """Give steps (n_free, 6) along which the evidence varies independently."""
    prior = objective.prior
    free = objective.prior.free
    metric = displacement_metrics(objective.field.sources.positions)[0][
        np.ix_(free, free)
    ]
    steps = prior.embed(np.linalg.inv(np.linalg.cholesky(metric)) * _STEP)
    if len(steps) == 1:
        return steps
    gradient = objective.with_gradient(pose)[1]
    changes = np.array(
        [objective.with_gradient(pose + step)[1] - gradient for step in steps]
    )
    curvature = changes @ steps.T
    return eigh(curvature + curvature.T)[1].T @ steps


def _line_search(
    objective: Objective, pose: Array, value: float, axis: Array
) -> tuple[float, float, float, int]:
    """Walk uphill along an axis, in whole steps, and fit a parabola at the top.

    Gives the parabola's peak and curvature, and the best step's value and number.
    """
    seen = {0: value}
    best = 0
    for _ in range(_MOST_STEPS):
        for step in best - 1, best + 1:
            if step not in seen:
                seen[step] = objective(pose + step * axis)
        if (top := max(seen, key=seen.__getitem__)) == best:
            left, middle, right = (seen[best + offset] for offset in (-1, 0, 1))
            curvature = 2 * middle - left - right
            if 0 < curvature < np.inf:
                return best + (right - left) / (2 * curvature), curvature, middle, best
            break
        best = top
    return best, 0.0, seen[best], best


def polish(objective: Objective, pose: Array, axes: Array) -> tuple[Array, Array]:
    """Give the peak near an allowed pose, and the raw posterior's width on each axis.

    The widths are standard deviations in units of ``axes``, and at most the prior's.
    """
    value = objective(pose)
    lines = np.array([_line_search(objective, pose, value, axis) for axis in axes])
    peaks, curvatures, values, steps = lines.T
    free = objective.prior.free
    flattest = np.sum((axes[:, free] / objective.prior.std[free]) ** 2, axis=1)
    widths = np.maximum(curvatures, flattest) ** -0.5
    together = pose + peaks @ axes
    best = values.argmax()
    # On rough ground, the moves along different axes may not add up.
    if objective(together) >= values[best]:
        return together, widths
    return pose + steps[best] * axes[best], widths
