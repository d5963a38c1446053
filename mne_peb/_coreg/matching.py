"""Find the poses at which a few fitted dipoles all fall on sources of the mesh.

Where the mesh has the very sources, the evidence has one needle of a peak among many lower
ones, which a search from far away misses. But to say which source a dipole is tells much of
the pose, and so narrows the choice for the next dipole. A beam search follows the most
probable of those choices.
"""

import numpy as np
from scipy.spatial import KDTree

from .._common.typing import Array
from .dipoles import PER_DIPOLE, DipoleFit, fit_dipoles
from .objective import Objective
from .optimise import Optimum, distinct
from .pose import displacement
from .signals import Signals, find_signals, is_on_the_mesh, mesh_misfit

_BEAM = 300
_N_NEAR = 400  # the sources that are tried for a dipole
_N_POSES = 4
_N_SIGNALS = range(3, 25)
_MOST_ROUNDS = 6
_NEW = 0.002  # metres from any pose that a round has started from
# The fit is linear only near its peak. This allows for that, in metres and in tilts.
_SLACK = np.array([5e-4, 5e-4, 5e-4, 0.05, 0.1])


def _as_parameters(positions: Array, normals: Array, frame: Array) -> Array:
    """Describe sources as a dipole with this frame is described, shape (n_sources, 5)."""
    along, *across = frame @ normals.T
    along = np.where(np.abs(along) < 1e-6, 1e-6, along)
    return np.column_stack([positions, *(across / along)])


def _beam_search(fit: DipoleFit, positions: Array, normals: Array) -> Array:
    """Give the parameters after each dipole is put on a source, most probable first."""
    n_dipoles = len(fit.frames)
    indices = np.arange(len(fit.mean))[-PER_DIPOLE * n_dipoles :].reshape(n_dipoles, -1)
    tree = KDTree(positions)
    means = fit.mean[None]
    costs = np.zeros(1)
    covariance = fit.covariance
    left = list(range(n_dipoles))
    while left:
        blocks = {each: covariance[np.ix_(*[indices[each]] * 2)] for each in left}
        surest = min(left, key=lambda each: np.trace(blocks[each][:3, :3]))
        left.remove(surest)
        own = indices[surest]
        precision = np.linalg.inv(blocks[surest] + np.diag(_SLACK**2))
        near = tree.query(means[:, own[:3]], range(1, min(_N_NEAR, tree.n) + 1))[1]
        sources = _as_parameters(positions, normals, fit.frames[surest])
        misses = sources[near] - means[:, None, own]
        totals = costs[:, None] + np.vecdot(misses @ precision, misses)
        best = np.argsort(totals, axis=None)[:_BEAM]
        beams, choices = np.unravel_index(best, totals.shape)
        # Condition the Gaussian on each of those choices.
        gain = covariance[:, own] @ precision
        means = means[beams] + misses[beams, choices] @ gain.T
        costs = totals[beams, choices]
        covariance = covariance - gain @ covariance[own]
    return means


def matched_poses(objective: Objective, signals: Signals, start: Array) -> list[Array]:
    """Give a few allowed poses at which the mesh seems to have the signals' sources."""
    sources = objective.field.sources
    prior = objective.prior
    assert sources.normals is not None
    fit = fit_dipoles(objective, signals, start)
    means = _beam_search(fit, sources.positions, sources.normals)
    poses = prior.embed(means[:, : len(prior.free)])
    return [pose for pose in poses[:_N_POSES] if objective.allows(pose)]


def with_matches(
    objective: Objective, coarse: Objective, optima: list[Optimum]
) -> list[Optimum]:
    """Add matched poses to the optima of the ``coarse`` model, best first.

    A fit from a far pose has some dipoles wrong, but mostly ends nearer. So each round
    starts from the best pose that has not been tried, until the mesh has the very sources.
    """
    sources = objective.field.sources
    if objective.has_listed_sources or sources.normals is None:
        return optima
    signals = find_signals(objective.moments, objective.noise)
    if len(signals) not in _N_SIGNALS or len(signals) >= objective.noise.n_modes / 2:
        return optima
    tried: list[Array] = []

    def is_new(pose: Array) -> bool:
        return all(displacement(pose, old, sources.positions) > _NEW for old in tried)

    for _ in range(_MOST_ROUNDS):
        if is_on_the_mesh(mesh_misfit(signals, objective.field.gain(optima[0].pose))):
            break
        start = next((each.pose for each in optima if is_new(each.pose)), None)
        if start is None:
            break
        tried.append(start)
        poses = matched_poses(objective, signals, start)
        matches = [Optimum(pose, coarse(pose), True) for pose in poses]
        optima = sorted([*optima, *matches], key=lambda each: -each.value)
    return distinct(optima, sources.positions)
