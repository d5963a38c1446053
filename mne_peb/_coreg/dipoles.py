"""Fit the pose and a few free dipoles together.

Free dipoles can go anywhere, so unlike a mesh's evidence their fit has no local maxima a
few millimetres apart. It knows the pose only through the conductor, and so only roughly.
But it knows well where the dipoles are for each pose.

The parameters are the free axes of the pose, and then five for each dipole: its position,
and how far it tilts along two axes from a first orientation.
"""

from dataclasses import dataclass

import numpy as np

from .._common.typing import Array
from .._conductor.meg import Elements
from .objective import Objective
from .signals import Signals, best_sources

PER_DIPOLE = 5
_MOST_STEPS = 30
_MOST_HALVINGS = 6
_LEAST_GAIN = 0.1  # in the sum of squares, over the noise's variance
_POSE_STEPS = np.repeat([2e-4, 0.15], 3)  # for finite differences: metres and degrees
_POSITION_STEP = 2e-4
# Wide priors, which hold what the data cannot see: a position in metres, and two tilts.
_DIPOLE_STD = np.array([0.02, 0.02, 0.02, 1.0, 1.0])


@dataclass(frozen=True)
class DipoleFit:
    """A Gaussian posterior of the parameters.

    Attributes
    ----------
    mean : array, shape (n_free + 5 * n_dipoles,)
        Its peak.
    covariance : array
        Its covariance, widened by what the fit leaves unexplained.
    frames : array, shape (n_dipoles, 3, 3)
        The rows are each dipole's first orientation, and the two axes of its tilts.
    """

    mean: Array
    covariance: Array
    frames: Array


class _Problem:
    """Least squares for the signals, with the dipoles' amplitudes projected out."""

    def __init__(self, objective: Objective, signals: Signals, pose: Array) -> None:
        self.field = objective.field
        self.prior = objective.prior
        self.whitener = signals.whitener
        self.data = signals.root / np.sqrt(signals.sampling_errors)
        sources = self.field.sources
        chosen = best_sources(signals, self.field.gain(pose))
        positions = sources.positions[chosen]
        self.frames = self._frames(pose, positions)
        dipoles = np.column_stack([positions, np.zeros((len(chosen), 2))])
        free = self.prior.free
        self.start = np.concatenate([pose[free], dipoles.ravel()])
        self.prior_mean = np.concatenate([np.zeros(len(free)), dipoles.ravel()])
        self.prior_std = np.concatenate(
            [self.prior.std[free], np.tile(_DIPOLE_STD, len(chosen))]
        )

    def _fields(self, pose: Array, positions: Array) -> Array:
        """Give the whitened fields (n_dipoles, 3, n_modes) along x, y and z."""
        gain = self.field.gain_of(Elements.at(positions, None), pose)
        return (gain @ self.whitener).reshape(len(positions), 3, -1)

    def _frames(self, pose: Array, positions: Array) -> Array:
        """Start each dipole along the visible orientation that the signals hold best."""
        span = np.linalg.qr(self.data)[0]
        frames = []
        for fields in self._fields(pose, positions):
            axes, sizes, patterns = np.linalg.svd(fields, full_matrices=False)
            best = np.linalg.svd(patterns[:2] @ span)[0][:, 0]
            first = axes[:, :2] @ (best / sizes[:2])
            first /= np.linalg.norm(first)
            frames.append([first, np.cross(first, axes[:, 2]), axes[:, 2]])
        return np.array(frames)

    def _split(self, values: Array) -> tuple[Array, Array, Array]:
        """Give the pose, the positions and the moments."""
        n_free = len(self.prior.free)
        dipoles = values[n_free:].reshape(-1, PER_DIPOLE)
        tilts = np.einsum("di,dij->dj", dipoles[:, 3:], self.frames[:, 1:])
        pose = self.prior.embed(values[:n_free])
        return pose, dipoles[:, :3], self.frames[:, 0] + tilts

    def _patterns(self, pose: Array, positions: Array, moments: Array) -> Array:
        return self.field.gain_of(Elements(positions, moments), pose) @ self.whitener

    def residuals(self, values: Array) -> Array:
        """Give what the dipoles leave of the signals, and then the priors' terms."""
        span = np.linalg.qr(self._patterns(*self._split(values)).T)[0]
        left = self.data - span @ (span.T @ self.data)
        return np.concatenate(
            [left.ravel(), (values - self.prior_mean) / self.prior_std]
        )

    def jacobian(self, values: Array) -> Array:
        """Give the derivatives of :meth:`residuals`, with the amplitudes held."""
        pose, positions, moments = self._split(values)
        patterns = self._patterns(pose, positions, moments)
        amplitudes = np.linalg.lstsq(patterns.T, self.data)[0]
        changes = []
        for step in np.diag(_POSE_STEPS)[self.prior.free]:
            moved = self._patterns(pose + step, positions, moments)
            changes.append((moved - patterns).T @ amplitudes / step.sum())
        shifted = [
            (self._patterns(pose, positions + step, moments) - patterns) / step.sum()
            for step in np.eye(3) * _POSITION_STEP
        ]
        tilted = self.frames[:, 1:] @ self._fields(pose, positions)
        by_dipole = np.concatenate([np.stack(shifted, axis=1), tilted], axis=1)
        for slopes, amplitude in zip(by_dipole, amplitudes, strict=True):
            changes.extend(slopes[:, :, None] * amplitude)
        span = np.linalg.qr(patterns.T)[0]
        unexplained = span @ (span.T @ changes) - changes
        flat = unexplained.reshape(len(values), -1).T
        return np.vstack([flat, np.diag(1 / self.prior_std)])


def fit_dipoles(objective: Objective, signals: Signals, pose: Array) -> DipoleFit:
    """Fit a dipole for each signal by Gauss-Newton steps, from the mesh at a pose."""
    problem = _Problem(objective, signals, pose)
    std = problem.prior_std
    values = problem.start
    residuals = problem.residuals(values)
    for _ in range(_MOST_STEPS):
        jacobian = problem.jacobian(values) * std
        step = -np.linalg.lstsq(jacobian, residuals)[0] * std
        cost = residuals @ residuals
        for share in 0.5 ** np.arange(_MOST_HALVINGS):
            tried = problem.residuals(values + share * step)
            if tried @ tried < cost:
                values = values + share * step
                residuals = tried
                break
        if cost - residuals @ residuals < _LEAST_GAIN:
            break
    excess = max(1.0, float(np.mean(residuals**2)))
    covariance = np.linalg.inv(jacobian.T @ jacobian) * np.outer(std, std) * excess
    return DipoleFit(values, covariance, problem.frames)
