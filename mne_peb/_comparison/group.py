"""Compare models over a group of subjects."""

from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import pandas as pd

from .._common.checks import check_int
from .._common.typing import Array
from .._evidence.selection import select


def select_models(
    log_evidence: pd.DataFrame | Array,
    families: Mapping[str, Sequence[Hashable]] | None = None,
) -> pd.DataFrame:
    """Compare models, or families of them, over a group of subjects.

    Parameters
    ----------
    log_evidence : pandas.DataFrame | array, shape (n_subjects, n_models)
        Free energies in nats. Only differences within a row matter.
    families : dict | None
        The columns in each family, by name. Each column must be in exactly one.

    Returns
    -------
    table : pandas.DataFrame
        By model or family. ``fixed_effects`` is the probability if all subjects share a
        model. If they may differ, ``frequency`` is its expected share of them,
        ``exceedance`` the probability that it is the commonest, and
        ``protected_exceedance`` that probability allowing for no difference at all.

    See Also
    --------
    mne_peb.compare_models : One subject's evidence.

    References
    ----------
    Stephan et al. (2009). NeuroImage 46:1004.

    Rigoux et al. (2014). NeuroImage 84:971.

    Examples
    --------
    >>> log_evidence = np.array([[0, 5.0], [0, 8.0], [1, 0.0]])  # subjects by models
    >>> print(mne_peb.select_models(log_evidence)["exceedance"].idxmax())
    1
    """
    table = pd.DataFrame(log_evidence)
    values = table.to_numpy(float)
    if not values.size or not np.isfinite(values).all():
        raise ValueError(
            "log_evidence must hold a finite value for every subject and model."
        )
    groups = {name: [name] for name in table} if families is None else dict(families)
    members = [
        (model, index)
        for index, models in enumerate(groups.values())
        for model in models
    ]
    owner = dict(members)
    if (
        len(members) != table.shape[1]
        or set(owner) != set(table)
        or not all(map(len, groups.values()))
    ):
        raise ValueError(f"families must hold each of {list(table)} exactly once.")
    check_int("The number of models or families", len(groups), 2)
    found = select(values, np.array([owner[name] for name in table]))
    return pd.DataFrame(found, pd.Index(list(groups), name="model"))
