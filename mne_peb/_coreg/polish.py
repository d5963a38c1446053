"""Settle on a peak by the evidence's values alone.

The gradient assumes that the source variances have converged. After a fixed number of
updates they have not quite, which misplaces the peak by a degree or so in the directions
where the evidence is flat. The values themselves have no such bias.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigh

from .._common.typing import Array
from .._evidence.reml import pair_traces
from .objective import Objective
from .pose import displacement, displacement_metrics

STEP = 0.002  # metres of source displacement
# Widespread activity gives a broad hill, on which longer steps pass over local maxima.
BROAD_STEP = 0.003
_MOST_STEPS = 5
_MOST_ROUNDS = 5
_AT_REST = 0.2  # of a step
_NUDGE = 0.1  # of a step, for finite differences


def principal_axes(objective: Objective, pose: Array, step: float) -> Array:
    """Give steps (n_free, 6) along which the evidence varies independently.

    They are those of the Fisher information, ``N/2 tr(Σ⁻¹ ∂Σ Σ⁻¹ ∂Σ)``, with the sources'
    variances held.
    """
    prior = objective.prior
    metric = displacement_metrics(objective.field.sources.positions)[0]
    factor = np.linalg.cholesky(metric[np.ix_(prior.free, prior.free)])
    steps = prior.embed(np.linalg.inv(factor) * step)
    if len(steps) == 1:
        return steps
    lead, solutions = objective.solve(pose)
    n_modes = objective.noise.n_modes
    spreads = np.array([solution.spread(lead) for solution in solutions])
    active = np.flatnonzero(spreads.any(axis=(0, 2, 3)))
    spreads = spreads[:, active].reshape(len(solutions), -1, n_modes)
    rough = objective.field.rough()
    here = rough.gain(pose, active)
    changes = []
    for each in steps:
        change = rough.gain(pose + _NUDGE * each, active) - here
        changes.append(change.reshape(-1, n_modes).T @ spreads)
    halves = np.array(changes).swapaxes(0, 1)
    information = np.zeros((len(steps), len(steps)))
    for half, solution, moment in zip(
        halves, solutions, objective.moments, strict=True
    ):
        relative = np.linalg.inv(solution.fit.covariance) @ (half + half.mT)
        information += moment.n_samples * pair_traces(relative)
    return eigh(information)[1].T @ steps


def neighbours(pose: Array, axes: Array) -> list[Array]:
    """List the poses that :func:`polish` looks at first."""
    return [pose, *(pose + step * axis for axis in axes for step in (-1, 1))]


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


@dataclass(frozen=True)
class Settled:
    """A peak, in the objective of its own modes, with its principal axes and widths."""

    objective: Objective
    pose: Array
    axes: Array
    widths: Array


def settle(whole: Objective, n_modes: int, pose: Array, step: float) -> Settled:
    """Polish until the pose rests, each time in the spatial modes of the pose itself.

    Modes of another pose would leave a trace of it in the answer.
    """
    points = whole.field.sources.positions
    for _ in range(_MOST_ROUNDS):
        objective = whole.reduced(n_modes, pose)
        axes = principal_axes(objective, pose, step)
        earlier = pose
        pose, widths = polish(objective, earlier, axes)
        if displacement(pose, earlier, points) < _AT_REST * step:
            break
    return Settled(objective, pose, axes, widths)
