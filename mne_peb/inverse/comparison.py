"""Compare fits by their evidence, but only if they saw the same data."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import softmax
from sklearn.utils.validation import check_is_fitted

from .._typing import Array
from ..evidence.reml import Moment
from ..sensors import SensorSpace
from .priors import prior_name


@dataclass(frozen=True)
class Signature:
    """A fingerprint of the data as a fit saw them, whatever the channel order.

    Attributes
    ----------
    ch_names : list of str
        The channels, sorted.
    n_samples : float
        The independent samples.
    metric, power : array, shape (n_channels,)
        The diagonals of ``Wᵀ W`` and ``Wᵀ C W``, for the whitener ``W`` with its
        spatial modes and the whitened second moment ``C``.
    """

    ch_names: list[str]
    n_samples: float
    metric: Array
    power: Array

    @classmethod
    def of(cls, space: SensorSpace, moment: Moment) -> "Signature":
        """Take the fingerprint."""
        whitener = space.whitener[:, np.argsort(space.ch_names)]
        power = np.sum(whitener * (moment.matrix @ whitener), axis=0)
        metric = np.sum(whitener**2, axis=0)
        return cls(sorted(space.ch_names), moment.n_samples, metric, power)

    def difference(self, other: "Signature") -> str | None:
        """Say what differs, if anything does."""
        if self.ch_names != other.ch_names:
            return "channels"
        if not np.allclose(self.metric, other.metric, 1e-6, 0):
            return "data, whitener or spatial modes"
        if not np.isclose(self.n_samples, other.n_samples, 1e-9):
            return "number of samples or temporal modes"
        return None if np.allclose(self.power, other.power, 1e-6, 0) else "data"


def compare_models(models: Sequence[Any] | Mapping[str, Any]) -> Any:
    """Give the posterior probability of each of several fits of the same data.

    Parameters
    ----------
    models : list of PEBInverse | dict
        Fitted inversions, all equally likely beforehand. A dict names them;
        otherwise they are named after their priors.

    Returns
    -------
    table : pandas.DataFrame
        One row per model, in the order given: ``free_energy``, ``accuracy`` and
        ``complexity`` in nats, ``delta`` to the best, ``probability`` and
        ``variance_explained``.

    Notes
    -----
    Spatial modes come from the forward. To compare forwards, leave
    ``n_spatial_modes=None``.
    """
    import pandas as pd

    fits = list(models.values() if isinstance(models, Mapping) else models)
    if not fits or not all(hasattr(fit, "prior") for fit in fits):
        raise TypeError("models must be a list or dict of fitted PEBInverse objects.")
    names = [prior_name(fit.prior) for fit in fits]
    if isinstance(models, Mapping):
        names = list(models)
    elif len(set(names)) < len(names):
        names = [f"{index}: {name}" for index, name in enumerate(names)]
    for name, fit in zip(names, fits, strict=True):
        check_is_fitted(fit)
        if what := fits[0]._signature.difference(fit._signature):
            raise ValueError(
                f"Free energies compare only on the same data, but {names[0]!r} and "
                f"{name!r} differ in their {what}. Fit them to the same recording, with "
                "the same noise covariance, window and modes."
            )
    columns = "free_energy", "accuracy", "complexity", "variance_explained"
    table = pd.DataFrame(
        {column: [getattr(fit, f"{column}_") for fit in fits] for column in columns},
        index=pd.Index(names, name="model"),
    )
    table.insert(3, "delta", table["free_energy"] - table["free_energy"].max())
    table.insert(4, "probability", softmax(table["delta"].to_numpy()))
    return table
