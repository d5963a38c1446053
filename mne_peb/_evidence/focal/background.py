"""Learn the noise together with the sources."""

import numpy as np

from ..._common.typing import Array
from ..inversion import invert
from ..noise import MODEL_ERROR
from .model import FocalModel, Source

_N_UPDATES = 8
_DAMPING = 0.8  # the plain fixed point can swing
# A component that was not needed beside some sources may return beside others.
_LEAST_SHARE = 1e-3
# The error of the conductor and the sensors' places, as a share of the field. It looks
# like the field of sources all over the head.
_SMOOTH_ERROR = 0.05
_LEAST_SIGNAL = 0.5


class Background:
    """All that is not one of the few sources: noise, faint activity and model error.

    The weights are kept between calls, so that each call starts from the last.
    """

    def __init__(self, model: FocalModel) -> None:
        self.model = model
        # Activity all over the head, which the noise covariance may not know of.
        self.components = np.array([*model.noise.components, model.gram])
        self.weights = np.full(len(self.components), 0.5 / len(self.components))
        self.weights[: model.noise.n_types] = 0.5
        self.source_power = 0.0

    def learn(self, sources: list[Source]) -> Array:
        """Give the most probable covariance beside some sources."""
        model = self.model
        signal = np.zeros_like(model.gram)
        for source in sources:
            field = model.field(source.vertex)
            signal += source.variance * field @ field.T
        self.source_power = float(np.mean(np.diag(signal)))
        model_error = self._model_error(sources, signal)
        for _ in range(_N_UPDATES):
            self._update(self._learned() + model_error, signal)
        covariance = self._learned() + model_error
        self.weights = np.maximum(self.weights, _LEAST_SHARE * self.weights.max())
        return covariance

    def widespread_share(self) -> float:
        """Give the share of the signal that goes to activity all over the head.

        The data have unit power. If they are mostly noise, the share is of a fixed part.
        """
        widespread = float(self.weights[-1])
        return widespread / max(widespread + self.source_power, _LEAST_SIGNAL)

    def _learned(self) -> Array:
        return np.tensordot(self.weights, self.components, 1)

    def _model_error(self, sources: list[Source], signal: Array) -> Array:
        """Give the covariance of what the forward model gets wrong about these data."""
        model = self.model
        error = MODEL_ERROR**2 * np.eye(len(signal)) + _SMOOTH_ERROR**2 * model.gram
        weighted_data = np.linalg.solve(self._learned() + error + signal, model.data)
        # MEG sees two of a dipole's three directions.
        n_seen = min(model.gain.shape[1], 2) * model.data.shape[1]
        for source in sources:
            moments = source.variance * model.field(source.vertex).T @ weighted_data
            error += np.sum(moments**2) / n_seen * model.mismatch(source.vertex)
        return error

    def _update(self, noise: Array, signal: Array) -> None:
        """Take one step of MacKay's fixed point, as in ``evidence.sparse``."""
        data = self.model.data
        precision = invert(noise + signal)[0]
        weighted = precision @ data
        observed = weighted @ weighted.T
        expected = data.shape[1] * precision

        # The later modes are weaker by their selection, so only their shape counts. This
        # is Tyler's estimator.
        noise_data = self.model.noise_data
        precision = invert(noise)[0]
        weighted = precision @ noise_data
        weighted *= np.sqrt(len(noise) / np.sum(weighted * noise_data, axis=0))
        observed += weighted @ weighted.T
        expected += noise_data.shape[1] * precision

        observed_power = np.maximum(np.tensordot(self.components, observed, 2), 0)
        ratio = observed_power / np.tensordot(self.components, expected, 2)
        self.weights = self.weights * ratio**_DAMPING
