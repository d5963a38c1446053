"""Find the most probable pose: gradient ascent from many starts."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import approx_fprime, minimize
from scipy.spatial import KDTree

from .._common.logging import progress
from .._common.parallel import parallel_map
from .._common.typing import Array
from .._evidence.groups import group_power
from .._inverse.priors import SBL
from .objective import Objective
from .pose import displacement, displacement_metrics, move, pose_matrix

# Turning a head about its centre changes the evidence this much less than shifting it.
_TANGENTIAL = 0.01
# In metres of source displacement: the first step, the last, and the distances within
# which two searches count as having found the same optimum or the same broad hill.
_FIRST_STEP = 0.003
_COARSE_PRECISION = 3e-4
_SAME_OPTIMUM = 0.0015
_SAME_HILL = 0.005
# The barrier begins at this share of the prior's limits, or of the distance below from
# the sensors, and rises with this slope.
_BARRIER_MARGIN = 0.02
_BARRIER_DISTANCE = 0.03
_BARRIER_SLOPE = 50
# The strong sources make this share of the field, and a screened search uses the
# vertices within this many metres of them.
_STRONG_SHARE = 0.95
_REACH = 0.012
_ROUND = 4  # starts between updates of the best pose
# How far starts scatter, in the prior's standard deviations: about the given pose at
# first, and later about the best pose so far, ever more narrowly.
_EARLY_SCATTER = 0.6
_LATE_SCATTER = 0.55
_NARROWING = 0.4
_SHRINKING = 0.97  # for each draw that has sensors in the head
# One hill needs no more starts than this.
_STARTS_ON_A_HILL = 2


@dataclass(frozen=True)
class Optimum:
    """Where a local search ended, its log posterior, and whether it stopped by itself."""

    pose: Array
    value: float
    converged: bool


class _Stop(Exception):
    """Ends SciPy's optimiser from within the objective."""


class _LocalSearch:
    """One run of L-BFGS, which minimises over a ``point`` of scaled steps from a start.

    The prior's limits and the sensors are soft barriers, and only allowed poses count.
    """

    def __init__(
        self, objective: Objective, start: Array, max_iter: int, precision: float
    ) -> None:
        self.objective = objective
        self.start = start
        self.max_iter = max_iter
        self.precision = precision
        self.start_value, self.start_gradient = objective.with_gradient(start)
        self.metric, radial = displacement_metrics(objective.field.sources.positions)
        self.steps = self._scaled_steps(radial + _TANGENTIAL * self.metric)
        # In this unit the first gradient has a length of one.
        self.unit = float(np.linalg.norm(self.steps @ self.start_gradient)) or 1.0
        self.visited: list[Array] = []
        self.best = Optimum(start, self.start_value, False)

    def _scaled_steps(self, curvature: Array) -> Array:
        """Give steps (n_free, 6) along which the expected curvature is the identity.

        Their size makes the optimiser's first step, of length one, a cautious one.
        """
        prior = self.objective.prior
        factor = np.linalg.cholesky(curvature[np.ix_(prior.free, prior.free)])
        steps = prior.embed(np.linalg.inv(factor))
        uphill = steps @ self.start_gradient + 1e-300  # never exactly zero
        uphill = uphill / np.abs(uphill).max()
        first_step = uphill / np.linalg.norm(uphill) @ steps
        return steps * (_FIRST_STEP / np.sqrt(first_step @ self.metric @ first_step))

    def _barrier(self, point: Array) -> float:
        pose = self.start + point @ self.steps
        past_limits = np.abs(pose) / self.objective.prior.limits - (1 - _BARRIER_MARGIN)
        clearance = self.objective.field.clearance(pose)
        past_sensors = _BARRIER_MARGIN - clearance / _BARRIER_DISTANCE
        excess = np.maximum(np.append(past_limits, past_sensors), 0)
        return float(np.sum((_BARRIER_SLOPE * excess) ** 2))

    def _has_settled(self) -> bool:
        """Tell whether the last two moves were both shorter than the precision."""
        moves = np.diff(self.visited[-3:], axis=0)
        if len(moves) < 2:
            return False
        return np.vecdot(moves @ self.metric, moves).max() < self.precision**2

    def _cost(self, point: Array) -> tuple[float, Array]:
        """Give what is minimised, and its gradient."""
        pose = self.start + point @ self.steps
        self.visited.append(pose)
        if self._has_settled() or len(self.visited) > self.max_iter:
            raise _Stop
        value = self.start_value
        gradient = self.start_gradient
        if point.any():
            value, gradient = self.objective.with_gradient(pose)
        if value > self.best.value and self.objective.allows(pose):
            self.best = Optimum(pose, value, False)
        barrier = self._barrier(point)
        barrier_gradient = approx_fprime(point, self._barrier, 1e-4) if barrier else 0
        cost = barrier + (self.start_value - value) / self.unit
        return cost, barrier_gradient - self.steps @ gradient / self.unit

    def run(self) -> Optimum:
        origin = np.zeros(len(self.steps))
        options = dict(maxls=6, ftol=0, gtol=1e-6)
        with suppress(_Stop):
            minimize(self._cost, origin, jac=True, method="L-BFGS-B", options=options)
        return replace(self.best, converged=len(self.visited) <= self.max_iter)


def local_search(
    objective: Objective, start: Array, max_iter: int, precision: float
) -> Optimum:
    """Go uphill from an allowed pose, until steps are shorter than ``precision``."""
    return _LocalSearch(objective, start, max_iter, precision).run()


def first_pose(objective: Objective) -> Array:
    """Give the zero pose, or if it has sensors in the head the nearest without."""
    pose = objective.field.pushed_out(np.zeros(6), objective.prior.free)
    if not objective.allows(pose):
        raise ValueError(
            "Sensors lie inside the head at every pose near the given one. Check that "
            "trans and the BEM belong to this recording."
        )
    return pose


def draw_allowed(
    objective: Objective, centre: Array, std: Array, rng: np.random.Generator
) -> Array:
    """Draw a Gaussian pose around an allowed one, ever nearer until it is allowed too."""
    for attempt in range(200):
        pose = centre + rng.normal(0, std * _SHRINKING**attempt)
        if objective.allows(pose):
            return pose
    return centre


def _strong_sources(objective: Objective, pose: Array) -> Array:
    """Give the sources behind most of the modelled field, placed as the pose has them."""
    lead, solutions = objective.solve(pose)
    variances = sum(solution.fit.variances for solution in solutions)
    power = variances * group_power(lead.gain)
    order = np.argsort(-power)
    count = np.searchsorted(np.cumsum(power[order]), _STRONG_SHARE * power.sum()) + 1
    return move(pose_matrix(pose), objective.field.sources.positions[order[:count]])


def _vertices_near(objective: Objective, pose: Array, strong: Array) -> Array:
    placed = move(pose_matrix(pose), objective.field.sources.positions)
    distance = KDTree(strong).query(placed)[0]
    return np.flatnonzero(distance <= distance.min() + _REACH)


def _explore(
    objective: Objective, start: Array, strong: Array | None, max_iter: int
) -> Optimum:
    """Search cheaply: only vertices near where the sensors see activity take part."""
    if strong is None:
        return local_search(objective, start, max_iter, _COARSE_PRECISION)
    picks = _vertices_near(objective, start, strong)
    found = local_search(
        replace(objective, picks=picks), start, max_iter, _COARSE_PRECISION
    )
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
    widespread: bool,
    n_starts: int,
    max_iter: int,
    n_jobs: int | None,
) -> list[Optimum]:
    """Give the distinct optima that some starts lead to, best first.

    Focal sources give a funnel with many local maxima. So the first starts come from the
    prior, and later ones from ever nearer the best pose. Activity all over the cortex
    gives a smooth hill, which two starts will find. The search also
    ends if all of those agree. With a variance per source, each local search uses
    only the vertices that can matter.
    """
    std = objective.prior.std
    points = objective.field.sources.positions
    first = first_pose(objective)
    strong = None
    apart = _SAME_OPTIMUM
    if widespread:
        apart = _SAME_HILL
        n_starts = min(n_starts, _STARTS_ON_A_HILL)
    elif isinstance(objective.model.prior, SBL) and not objective.has_listed_sources:
        strong = _strong_sources(objective, first)

    optima: list[Optimum] = []
    with progress(None, "Searching poses", n_starts) as bar:
        for done in range(0, n_starts, _ROUND):
            if done < max(n_starts / 3, _ROUND):
                centre = first
                scatter = _EARLY_SCATTER
            else:
                centre = distinct(optima, points)[0].pose
                scatter = _LATE_SCATTER - _NARROWING * done / n_starts
            starts = [first] if done == 0 else []
            while len(starts) < min(_ROUND, n_starts - done):
                starts.append(draw_allowed(objective, centre, std * scatter, rng))
            tasks = [(objective, start, strong, max_iter) for start in starts]
            for optimum in parallel_map(_explore, tasks, n_jobs):
                optima.append(optimum)
                bar.update()
            if len(distinct(optima, points, apart)) == 1:
                break
    return distinct(optima, points, apart)
