"""Compare fits by their evidence, but only if they saw the same data."""

from collections.abc import Iterable, Mapping, Sequence

import pandas as pd
from scipy.special import softmax
from sklearn.utils.validation import check_is_fitted

from ..inverse import PEBInverse


def compare_models(
    models: Sequence[PEBInverse] | Mapping[str, PEBInverse],
) -> pd.DataFrame:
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
    given = models.values() if isinstance(models, Mapping) else models
    fits = list(given) if isinstance(given, Iterable) else []
    if not fits or not all(isinstance(fit, PEBInverse) for fit in fits):
        raise TypeError("models must be a list or dict of fitted PEBInverse objects.")
    for fit in fits:
        check_is_fitted(fit)
    names = [fit.record_.prior for fit in fits]
    if isinstance(models, Mapping):
        names = list(models)
    elif len(set(names)) < len(names):
        names = [f"{index}: {name}" for index, name in enumerate(names)]
    for name, fit in zip(names, fits, strict=True):
        if what := fits[0].record_.signature.difference(fit.record_.signature):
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
