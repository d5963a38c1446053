"""Find the most probable pose: gradient ascent from many starts."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import approx_fprime, minimize
from scipy.spatial import KDTree

from .._logging import progress
from .._parallel import parallel_map
from .._typing import Array
from ..evidence.sparse import group_power
from .objective import Objective
from .pose import displacement, displacement_metrics, move, pose_matrix

# Turning a head about its centre changes the evidence this much less than shifting it.
_TANGENTIAL = 0.01
# All in metres of source displacement.
_FIRST_STEP = 0.003
_SAME_OPTIMUM, _SAME_HILL = 0.0015, 0.005
_REACH = 0.012  # how far from a strong source a start looks for vertices
_ROUND = 4  # starts between updates of the best pose


@dataclass(frozen=True)
class Optimum:
    """Where a climb ended, its log posterior, and whether it stopped by itself."""

    pose: Array
    value: float
    converged: bool


class _Stop(Exception):
    """Ends SciPy's optimiser from within the objective."""


def climb(
    objective: Objective, start: Array, max_iter: int, precision: float
) -> Optimum:
    """Go uphill from an allowed pose, until steps are shorter than ``precision``.

    The prior's limits and the sensors are soft walls, and only allowed poses count.
    """
    prior, field = objective.prior, objective.field
    whole, radial = displacement_metrics(field.sources.positions)
    curvature = (radial + _TANGENTIAL * whole)[np.ix_(prior.free, prior.free)]
    steps = prior.embed(np.linalg.inv(np.linalg.cholesky(curvature)))
    first = objective.with_gradient(start)
    # Scale so that the optimiser's first step, of length one, is a cautious one.
    uphill = steps @ first[1] + 1e-300
    direction = uphill / np.abs(uphill).max()
    direction = direction / np.linalg.norm(direction) @ steps
    steps *= _FIRST_STEP / np.sqrt(direction @ whole @ direction)
    unit = float(np.linalg.norm(steps @ first[1])) or 1.0
    points, best = [], Optimum(start, first[0], False)

    def wall(point: Array) -> float:
        pose = start + point @ steps
        beyond = np.append(
            np.abs(pose) / prior.limits - 0.98, 0.02 - field.clearance(pose) / 0.03
        )
        return float(np.sum((50 * np.maximum(beyond, 0)) ** 2))

    def descend(point: Array) -> tuple[float, Array]:
        nonlocal best
        points.append(pose := start + point @ steps)
        moves = np.diff(points[-3:], axis=0)
        settled = (
            len(moves) == 2 and np.vecdot(moves @ whole, moves).max() < precision**2
        )
        if settled or len(points) > max_iter:
            raise _Stop
        value, gradient = objective.with_gradient(pose) if point.any() else first
        if value > best.value and objective.allows(pose):
            best = Optimum(pose, value, False)
        push = approx_fprime(point, wall, 1e-4) if (penalty := wall(point)) else 0
        return penalty + (first[0] - value) / unit, push - steps @ gradient / unit

    with suppress(_Stop):
        options = dict(maxls=6, ftol=0, gtol=1e-6)
        minimize(
            descend, np.zeros(len(steps)), jac=True, method="L-BFGS-B", options=options
        )
    return replace(best, converged=len(points) <= max_iter)


def draw_allowed(
    objective: Objective, centre: Array, std: Array, rng: np.random.Generator
) -> Array:
    """Draw a Gaussian pose that is allowed."""
    for attempt in range(1000):
        pose = centre + rng.normal(0, std * (1 + attempt / 200))
        if objective.allows(pose):
            return pose
    raise ValueError(
        "Sensors lie inside the head at every pose near the given one. Check that trans "
        "and the BEM belong to this recording."
    )


def _strong_sources(objective: Objective, pose: Array) -> Array:
    """Give the sources behind 95% of the modelled field, placed as the pose has them."""
    lead, solutions = objective.solve(pose)
    power = sum(solution.fit.variances for solution in solutions) * group_power(
        lead.gain
    )
    order = np.argsort(-power)
    count = np.searchsorted(np.cumsum(power[order]), 0.95 * power.sum()) + 1
    return move(pose_matrix(pose), objective.field.sources.positions[order[:count]])


def _near(objective: Objective, pose: Array, strong: Array) -> Array:
    placed = move(pose_matrix(pose), objective.field.sources.positions)
    distance = KDTree(strong).query(placed)[0]
    return np.flatnonzero(distance <= distance.min() + _REACH)


def _explore(
    objective: Objective, start: Array, strong: Array | None, max_iter: int
) -> Optimum:
    """Climb cheaply: only vertices near where the sensors see activity take part."""
    if strong is None:
        return climb(objective, start, max_iter, 3e-4)
    picks = _near(objective, start, strong)
    found = climb(replace(objective, picks=picks), start, max_iter, 3e-4)
    return replace(found, value=objective(found.pose))


def distinct(
    optima: list[Optimum], points: Array, apart: float = _SAME_OPTIMUM
) -> list[Optimum]:
    """Sort optima, best first, and drop those that repeat a better one."""
    kept: list[Optimum] = []
    for each in sorted(optima, key=lambda optimum: -optimum.value):
        if all(displacement(each.pose, k.pose, points) > apart for k in kept):
            kept.append(each)
    return kept


def global_search(
    objective: Objective,
    rng: np.random.Generator,
    *,
    n_starts: int,
    max_iter: int,
    screen: bool,
    n_jobs: int | None,
) -> list[Optimum]:
    """Give the distinct optima that some starts lead to, best first.

    A few sources give a funnel with many dents. So the first starts come from the
    prior, and later ones from ever nearer the best pose. Activity all over the cortex
    gives a smooth hill, which the first round of starts will find. The search also
    ends if all of those agree. With ``screen``, which needs a variance per
    source, each climb uses only the vertices that can matter.
    """
    std, points, zero = (
        objective.prior.std,
        objective.field.sources.positions,
        np.zeros(6),
    )
    first = (
        zero if objective.allows(zero) else draw_allowed(objective, zero, std / 2, rng)
    )
    strong = _strong_sources(objective, first) if screen else None
    apart = _SAME_OPTIMUM
    if strong is not None and len(_near(objective, first, strong)) > len(points) / 2:
        strong, apart, n_starts = None, _SAME_HILL, min(n_starts, _ROUND)
    optima: list[Optimum] = []
    with progress(None, "Searching poses", n_starts) as bar:
        for done in range(0, n_starts, _ROUND):
            late = done >= max(n_starts / 3, _ROUND)
            centre = distinct(optima, points)[0].pose if late else zero
            width = 0.55 - 0.4 * done / n_starts if late else 0.6
            starts = [first] * (done == 0)
            while len(starts) < min(_ROUND, n_starts - done):
                starts.append(draw_allowed(objective, centre, std * width, rng))
            tasks = [(objective, start, strong, max_iter) for start in starts]
            for optimum in parallel_map(_explore, tasks, n_jobs):
                optima.append(optimum)
                bar.update()
            if len(distinct(optima, points, apart)) == 1:
                break
    return distinct(optima, points, apart)
