"""The stages of a head-position fit that come before and after the search."""

import copy
from dataclasses import dataclass, replace

import mne
import numpy as np
from mne.io.constants import FIFF
from scipy.linalg import eigvalsh

from .._logging import logger, progress
from .._mne_types import Conductor
from .._parallel import parallel_map
from .._typing import Array, Rank
from ..averaging import ModelAverage
from ..conductor.model import HeadModel
from ..evidence.gaussian import total_std
from ..evidence.grid import GridPosterior
from ..inverse.model import PriorSettings, SourceModel, usable_moments
from ..inverse.posterior import make_posterior
from ..sensors import (
    Recording,
    Selection,
    SensorSpace,
    data_moments,
    make_sensor_space,
    spatial_modes,
)
from ..sensors.placeholder import placeholder_forward
from ..states import StateSequences
from .moving_head import MovingField
from .objective import Objective
from .polish import polish, principal_axes
from .pose import AXES, move, pose_matrix
from .prior import PosePrior

_FIXED_STEPS = 40
_PROFILE_STEPS = (-6, -2, 2, 6)  # in millimetres or degrees
# The pose is undetermined if its 95% radius is more than this, in metres.
LARGEST_RADIUS = 0.010


@dataclass(frozen=True)
class Setup:
    """The data and the model of one search.

    Attributes
    ----------
    whole : Objective
        In the whole whitened space.
    objective : Objective
        In the spatial modes of the given pose, which then stay fixed.
    space : SensorSpace
        The space of those modes.
    totals : array, shape (n_states, n_modes, n_modes)
        The data before any reduction to temporal modes.
    """

    whole: Objective
    objective: Objective
    space: SensorSpace
    totals: Array


@dataclass(frozen=True)
class SensorSettings:
    """The settings of :class:`mne_peb.CoregSearch` that shape its data and lead field."""

    noise_cov: mne.Covariance | None
    rank: Rank
    orientation: str
    n_spatial_modes: int | None


def set_up(
    recording: Recording,
    states: StateSequences | None,
    head: HeadModel,
    selection: Selection,
    sensors: SensorSettings,
    source_prior: PriorSettings,
    pose_prior: PosePrior,
) -> Setup:
    """Whiten the data, and build the moving lead field and the objective."""
    placeholder = placeholder_forward(
        recording, "EEG electrodes move with the head, so CoregSearch"
    )
    space, data = make_sensor_space(
        recording, sensors.noise_cov, placeholder, rank=sensors.rank
    )
    moments = data_moments(recording, space, data, selection, states)
    logger.info("Preparing the moving lead field.")
    field = MovingField(
        head,
        recording.info,
        space.ch_names,
        source_prior.orientation(sensors.orientation),
    )
    model = SourceModel.on(field.sources, source_prior)
    whole = Objective(
        field.through(space.whitener),
        usable_moments(moments.fitted, moments.pooled),
        model.noise(space),
        model,
        pose_prior,
    ).in_fixed_steps(_FIXED_STEPS)
    count = min(sensors.n_spatial_modes or space.n_modes, space.n_modes)
    modes = spatial_modes(whole.field.gain(np.zeros(6)), count)
    totals = modes.T @ moments.total @ modes
    return Setup(whole, whole.within(modes), space.reduce(modes), totals)


def with_exact_field(setup: Setup) -> Setup:
    """Have MNE compute every lead field."""
    objectives = [
        replace(o, field=o.field.through(o.field.operator))
        for o in (setup.whole, setup.objective)
    ]
    for objective in objectives:
        objective.field.exact = True
    return replace(setup, whole=objectives[0], objective=objectives[1])


def settle(setup: Setup, pose: Array) -> tuple[Objective, Array]:
    """Find the peak once more, in the spatial modes of the pose itself.

    The search has the modes of the given pose, which leave a trace of it in the answer.
    """
    objective = setup.whole.reduced(setup.space.n_modes, pose)
    return objective, polish(objective, pose, principal_axes(objective, pose))[0]


def _estimators(
    objective: Objective, pose: Array, totals: Array
) -> tuple[Array, Array]:
    lead, solutions = objective.solve(pose)
    ones = np.ones(len(lead.gain))
    kernels = []
    variances = []
    for solution, moment, total in zip(
        solutions, objective.moments, totals, strict=True
    ):
        total = total if total.any() else moment.matrix
        problem = objective.model.problem(lead, moment, objective.noise)
        posterior = make_posterior(solution, problem, ones, moment.matrix, total)
        kernels.append(posterior.kernel.astype("f4"))
        variances.append(total_std(posterior.covariance(lead.green)) ** 2)
    return np.array(kernels), np.array(variances)


def average_over(
    setup: Setup, poses: Array, has_states: bool, n_jobs: int | None
) -> ModelAverage:
    """Fit the source prior at each pose."""
    tasks = [(setup.objective, pose, setup.totals) for pose in poses]
    running = progress(
        parallel_map(_estimators, tasks, n_jobs), "Averaging", len(tasks)
    )
    kernels, variances = map(np.array, zip(*running, strict=True))
    return ModelAverage(
        setup.objective.field.sources, setup.space, kernels, variances, has_states
    )


def count_signals(objective: Objective, pose: Array) -> int:
    """Count the directions in which the pooled data rise above the learned noise."""
    counts = [moment.n_samples for moment in objective.moments]
    matrix = np.average([moment.matrix for moment in objective.moments], 0, counts)
    solutions = objective.solve(pose)[1]
    size = len(objective.noise)
    levels = np.average([each.fit.weights[:size] for each in solutions], 0, counts)
    values = eigvalsh(matrix, objective.noise.covariance(levels))
    # Noise alone reaches the edge of the Marchenko-Pastur law.
    return int(np.sum(values > 1.2 * (1 + np.sqrt(len(values) / sum(counts))) ** 2))


def evidence_profiles(
    objective: Objective, pose: Array, peak: float
) -> dict[str, Array]:
    """Give values and the evidence at them, along each free axis through a pose."""
    profiles = {}
    for axis in progress(objective.prior.free, "Evidence along each axis"):
        steps = np.outer(_PROFILE_STEPS, np.eye(6)[axis]) * (1e-3 if axis < 3 else 1)
        allowed = [each for each in pose + steps if objective.allows(each)]
        points = [(each[axis], objective.free_energy(each)) for each in allowed]
        profiles[AXES[axis]] = np.array(sorted([*points, (pose[axis], peak)])).T
    return profiles


def moved_conductor(bem: Conductor, pose: Array) -> Conductor | None:
    """Move a sphere, which is given in head coordinates. A BEM needs no change."""
    if not bem["is_sphere"]:
        return None
    moved = copy.deepcopy(bem)
    moved["r0"] = move(pose_matrix(pose), bem["r0"])
    return moved


def find_problems(
    objective: Objective, pose: Array, radius: float, grid: GridPosterior | None
) -> list[str]:
    """List the reasons not to trust a pose."""
    edge = grid is not None and any(
        grid.log_marginal(name).argmax() in (0, len(values) - 1)
        for name, values in grid.axes.items()
    )
    # With a few sources, some wrong pose fits the mesh to them better than the true one.
    found = count_signals(objective, pose)
    needed = max(1, 2 * len(objective.prior.free) - 2)
    checks = {
        f"{found} signals rise above the noise, and {needed} are needed": found
        < needed,
        f"its 95% radius is {radius * 1e3:.0f} mm": radius > LARGEST_RADIUS,
        "it lies at the edge of what the prior allows": objective.prior.is_extreme(
            pose
        ),
        "it presses the head against the sensors": objective.field.clearance(pose)
        < 1e-3,
        "it lies at the edge of the grid": edge,
    }
    return [reason for reason, applies in checks.items() if applies]


def fiducial_shifts(info: mne.Info, pose: Array) -> dict[str, Array]:
    """Give how far the pose moves each digitised fiducial, in head coordinates."""
    names = {
        FIFF.FIFFV_POINT_LPA: "lpa",
        FIFF.FIFFV_POINT_NASION: "nasion",
        FIFF.FIFFV_POINT_RPA: "rpa",
    }
    return {
        names[point["ident"]]: move(pose_matrix(pose), point["r"]) - point["r"]
        for point in info["dig"] or []
        if point["kind"] == FIFF.FIFFV_POINT_CARDINAL and point["ident"] in names
    }
