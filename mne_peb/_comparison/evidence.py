"""Compare fits by their evidence, but only if they saw the same data."""

from collections.abc import Iterable, Mapping, Sequence

import pandas as pd
from scipy.special import softmax
from sklearn.utils.validation import check_is_fitted

from .._common.checks import name_list
from .._common.logging import warn
from .._inverse import PEBInverse
from .._inverse.priors import PRIORS
from ..exceptions import StatisticsWarning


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
        ``variance_explained``. If every fit has a ``predictive_evidence``, that is a
        last column, and ``delta`` and ``probability`` come from it.

    See Also
    --------
    mne_peb.select_models : The same over subjects.
    mne_peb.evidence_over_time : The same in a sliding window.

    Notes
    -----
    A prior that is built from the data, such as "ebb" or a sparse one, has too high a free
    energy. Ranking different priors by that gives a warning;
    fit with ``predictive=True`` instead.

    Spatial modes come from the forward. To compare forwards, leave
    ``n_spatial_modes=None``.

    Examples
    --------
    >>> fits = [
    ...     mne_peb.PEBInverse(forward, noise_cov, prior=prior).fit(evoked)
    ...     for prior in ("iid", "loreta")
    ... ]
    >>> table = mne_peb.compare_models(fits)
    >>> print(round(table["probability"].sum(), 6))
    1.0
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
    scores = table["free_energy"]
    if all(fit.predictive_evidence_ is not None for fit in fits):
        table["predictive_evidence"] = [fit.predictive_evidence_ for fit in fits]
        scores = table["predictive_evidence"]
    elif len({fit.record_.prior for fit in fits}) > 1:  # or all gain alike
        _warn_if_unfair(names, fits)
    table.insert(3, "delta", scores - scores.max())
    table.insert(4, "probability", softmax(table["delta"].to_numpy()))
    return table


def _warn_if_unfair(names: list[str], fits: list[PEBInverse]) -> None:
    """Warn of priors whose free energy does not pay for what they took from the data."""
    favoured = []
    for name, fit in zip(names, fits, strict=True):
        built_from_data = fit.record_.built_from_data
        if built_from_data is None and fit.record_.prior in PRIORS:  # an older file
            built_from_data = PRIORS[fit.record_.prior].built_from_data
        if built_from_data:
            favoured.append(str(name))
    if favoured:
        warn(
            f"The free energy favours {name_list(favoured)}, whose prior is built from "
            "the same data. Fit every model with predictive=True for a fair ranking.",
            StatisticsWarning,
        )
