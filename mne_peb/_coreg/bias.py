"""The shift of the peak that the mesh causes, by a parametric bootstrap.

A mesh lacks the cortex's sharpest fields, and makes up for them by coming nearer to the
sensors. To measure by how much, the fitted activity is spread over the full surface, off
the mesh, and the pose of those data is found in the same way.
"""

from dataclasses import replace

import numpy as np

from .._common.typing import Array
from .._evidence.reml import Moment
from .objective import Objective
from .polish import polish

_N_TWINS = 2  # dipoles off the mesh for each source
_N_AXES = 3
# A BEM's fields fail near the skull, so dipoles stay this far below where sensors may be.
_DEPTH = 0.006


def mesh_bias(objective: Objective, pose: Array, axes: Array) -> Array:
    """Give how far the peak lies from the truth, for activity like that at a pose.

    ``axes`` are the principal ones, flattest first. Only the steepest are measured: along
    the others the mesh's error is a matter of chance, and correcting it adds more.
    """
    field = objective.field
    if field.patches is None or field.sources.normals is None:
        return np.zeros(6)
    dipoles, owners = field.patches.twins(_N_TWINS)
    if not field.head.bem["is_sphere"]:
        is_deep = field.constraints.validity(dipoles.positions) < -_DEPTH
        dipoles = dipoles[is_deep]
        owners = owners[is_deep]
    gain = field.gain_of(dipoles, pose)
    moments = []
    for solution, moment in zip(
        objective.solve(pose)[1], objective.moments, strict=True
    ):
        variances = solution.fit.variances[owners] / np.bincount(owners)[owners]
        matrix = objective.noise.covariance(solution.fit.weights)
        moments.append(Moment(matrix + gain.T * variances @ gain, moment.n_samples))
    simulated = replace(objective, moments=moments)
    return polish(simulated, pose, axes[-_N_AXES:])[0] - pose
