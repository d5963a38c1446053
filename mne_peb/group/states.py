"""Tests of the states' occupancy and lifetime over subjects."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import stats

from .._checks import check_int, check_type, make_rng, name_list
from .._typing import Array, Seed
from .design import check_sizes

_MEASURES = ["occupancy", "lifetime"]


def _values(table: pd.DataFrame, condition: str | None, subject: int) -> pd.Series:
    """Give one subject's measures in a condition, by measure and state."""
    check_type("Each table", table, pd.DataFrame, "the result of to_data_frame")
    if condition is not None:
        present = list(dict.fromkeys(table.get("condition", [])))
        if condition not in present:
            raise ValueError(
                f"Table {subject} has no condition {condition!r}. It has: "
                f"{name_list(present) or 'none'}."
            )
        table = table[table["condition"] == condition]
    elif "condition" in table:
        raise ValueError("These tables have conditions. Say which, in conditions.")
    # A subject's several recordings count alike.
    return table.groupby("state")[_MEASURES].mean().unstack()


def _mean_and_error(values: Array, axis: int) -> tuple[Array, Array]:
    """Give the mean and its variance. A state that a subject never visits is left out."""
    present = np.isfinite(values)
    count = np.where(present.sum(axis) > 1, present.sum(axis), np.nan)
    mean = np.nansum(values, axis) / count
    squares = np.nansum((values - np.expand_dims(mean, axis)) ** 2, axis)
    return mean, squares / (count - 1) / count


def _effect_and_t(samples: Sequence[Array], axis: int) -> tuple[Array, Array]:
    """Compare one sample with zero, or two by Welch's t."""
    effect, variance = _mean_and_error(samples[0], axis)
    if len(samples) == 2:
        mean, error = _mean_and_error(samples[1], axis)
        effect = effect - mean
        variance = variance + error
    return effect, effect / np.sqrt(np.maximum(variance, np.finfo(float).tiny))


def compare_states(
    tables: Sequence[pd.DataFrame],
    others: Sequence[pd.DataFrame] | None = None,
    *,
    conditions: Sequence[str] | str | None = None,
    n_permutations: int = 5000,
    rng: Seed = None,
) -> pd.DataFrame:
    """Test each state's occupancy and lifetime, between conditions or between groups.

    The p values are two-sided, and corrected over all rows by permuting the largest t.

    Parameters
    ----------
    tables : list of pandas.DataFrame
        Each subject's :meth:`~mne_peb.StateSequence.to_data_frame`, all from one segmenter.
    others : list of pandas.DataFrame | None
        Those of a second group of subjects. The effect is then ``tables`` minus ``others``.
    conditions : list of str | str | None
        Two, for the first minus the second within subjects. One or None needs ``others``.
    n_permutations : int
        The most permutations.
    rng : int | numpy.random.Generator | None
        Seeds them.

    Returns
    -------
    table : pandas.DataFrame
        A row for each ``measure`` and ``state``, with the ``effect`` (a share of the time,
        or seconds), its ``t`` and its corrected ``p``.

    See Also
    --------
    mne_peb.HMMSegmenter : One model for a group, with ``align=True``.

    Examples
    --------
    Eight pieces of one recording stand in for two groups of subjects:

    >>> pieces = np.array_split(states.labels, 8)
    >>> tables = [mne_peb.StateSequence(x, states.sfreq).to_data_frame() for x in pieces]
    >>> list(mne_peb.compare_states(tables[:4], tables[4:]))
    ['measure', 'state', 'effect', 't', 'p']
    """
    check_int("n_permutations", n_permutations, 100)
    names = (
        [conditions]
        if conditions is None or isinstance(conditions, str)
        else conditions
    )
    if len(names) not in (1, 2) or (len(names) == 1 and others is None):
        raise ValueError("Give two conditions, or a second group, or both.")
    sizes = [len(group) for group in (tables, others) if group is not None]
    check_sizes(sizes)
    everyone = [*tables, *(others or [])]
    sides = [
        pd.DataFrame(
            [_values(table, name, index) for index, table in enumerate(everyone)]
        )
        for name in names
    ]
    if sides[0]["occupancy"].isna().any(axis=None):
        raise ValueError("The tables have different states. Use one segmenter for all.")
    measured = sides[0] - sides[1] if len(sides) == 2 else sides[0]
    samples = np.split(measured.to_numpy(float), sizes[:-1])

    def absolute_t(*permuted: Array, axis: int) -> Array:
        return np.nan_to_num(np.abs(_effect_and_t(permuted, axis)[1]))

    result = stats.permutation_test(
        samples,
        absolute_t,
        permutation_type="samples" if others is None else "independent",
        vectorized=True,
        n_resamples=n_permutations,
        rng=make_rng(rng),
    )
    maxima = result.null_distribution.max(axis=1)
    effect, t = _effect_and_t(samples, 0)
    n_larger = np.sum(maxima[:, None] >= np.abs(t) * (1 - 1e-9), axis=0)
    # All permutations include the observed one, and a random choice of them may not.
    observed = int(len(maxima) == n_permutations)
    p = np.where(np.isnan(t), np.nan, (n_larger + observed) / (len(maxima) + observed))
    index = measured.columns.set_names(["measure", "state"])
    return pd.DataFrame(dict(effect=effect, t=t, p=p), index).reset_index()
