"""Tests of the states' occupancy and lifetime over subjects."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import stats

from .._common.checks import check_int, check_type, make_rng, name_list
from .._common.logging import warn
from .._common.typing import Array, Seed
from ..exceptions import StatisticsWarning
from .design import check_sizes, common_level_weights, spreads_differ

# With fewer visits than this, a state's measures are skewed, and its lifetime is biased.
_FEWEST_EXITS = 10


def _rows(table: pd.DataFrame, condition: str | None, subject: int) -> pd.DataFrame:
    """Give one subject's rows of a condition."""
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
    return table


def _measures(rows: pd.DataFrame) -> pd.Series:
    """Give one subject's values by measure and state. Its recordings count alike."""
    lifetime = rows["full_lifetime" if "full_lifetime" in rows else "lifetime"]
    by_state = rows.assign(lifetime=lifetime).groupby("state")
    return by_state[["occupancy", "lifetime"]].mean().unstack()


def _warn_of_cut_visits(tables: list[pd.DataFrame]) -> None:
    """Warn of tables that ``to_data_frame`` made before it had ``full_lifetime``."""
    if any("count" in table and "full_lifetime" not in table for table in tables):
        warn(
            "These tables lack full_lifetime, so shorter blocks, epochs or clean stretches "
            "pass for shorter lifetimes. Make them again with to_data_frame.",
            StatisticsWarning,
        )


def _warn_of_rare_states(cells: list[list[pd.DataFrame]]) -> None:
    """Warn of states that one side of the comparison has seen too little of.

    ``cells`` has the subjects' rows of each group in each condition.
    """
    if not all("exits" in rows for cell in cells for rows in cell):
        return
    typical = pd.DataFrame(
        [
            pd.DataFrame(
                [rows.groupby("state")["exits"].mean() for rows in cell]
            ).median()
            for cell in cells
        ]
    )
    is_rare = (typical.min() < _FEWEST_EXITS) & (typical.max() > 1.5 * typical.min())
    if is_rare.any():
        warn(
            f"States {is_rare.index[is_rare].tolist()} have fewer than {_FEWEST_EXITS} "
            "visits on one side of the comparison, and more on another. If the sides "
            "differ in duration, their p values are too small. Compare equal durations, or "
            "use fewer states.",
            StatisticsWarning,
        )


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


def _p_values(
    t: Array,
    values: Array,
    sizes: list[int],
    flip_signs: bool,
    n_permutations: int,
    rng: np.random.Generator,
) -> Array:
    """Give the share of sign flips, or of permutations, with as large a t in any row."""

    def absolute_t(*resampled: Array, axis: int) -> Array:
        samples = np.split(np.concatenate(resampled, axis), sizes[:-1], axis)
        return np.nan_to_num(np.abs(_effect_and_t(samples, axis)[1]))

    result = stats.permutation_test(
        [values] if flip_signs else np.split(values, sizes[:-1]),
        absolute_t,
        permutation_type="samples" if flip_signs else "independent",
        vectorized=True,
        n_resamples=n_permutations,
        rng=rng,
    )
    maxima = result.null_distribution.max(axis=1)
    n_larger = np.sum(maxima[:, None] >= np.abs(t) * (1 - 1e-9), axis=0)
    # All permutations include the observed one, and a random choice of them may not.
    observed = int(len(maxima) == n_permutations)
    return np.where(
        np.isnan(t), np.nan, (n_larger + observed) / (len(maxima) + observed)
    )


def _residuals_if_unequally_spread(samples: list[Array]) -> Array | None:
    """Give two groups' values without the level that they would share, or else None."""
    means, errors = np.swapaxes([_mean_and_error(each, 0) for each in samples], 0, 1)
    counts = np.array([np.isfinite(each).sum(axis=0) for each in samples])
    variances = errors * counts
    varies = variances.sum(axis=0) > 0
    if not varies.any():
        return None
    # The measures have different units, so each counts by the groups' shares of it.
    shares = np.mean(variances[:, varies] / variances[:, varies].sum(axis=0), axis=1)
    if not spreads_differ(shares):
        return None
    weights = common_level_weights(shares) * [len(each) for each in samples]
    return np.concatenate(samples) - np.average(means, 0, weights)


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
    Lifetimes are the tables' ``full_lifetime``, which the lengths of blocks do not bias.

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
    rows = [
        [_rows(table, name, index) for index, table in enumerate(everyone)]
        for name in names
    ]
    sides = [pd.DataFrame([_measures(each) for each in side]) for side in rows]
    if sides[0]["occupancy"].isna().any(axis=None):
        raise ValueError("The tables have different states. Use one segmenter for all.")
    _warn_of_cut_visits(everyone)
    groups = slice(len(tables)), slice(len(tables), None)
    _warn_of_rare_states([side[g] for side in rows for g in groups[: len(sizes)]])
    measured = sides[0] - sides[1] if len(sides) == 2 else sides[0]
    values = measured.to_numpy(float)
    samples = np.split(values, sizes[:-1])
    effect, t = _effect_and_t(samples, 0)
    random = make_rng(rng)
    p = _p_values(t, values, sizes, others is None, n_permutations, random)
    if others is not None:
        residuals = _residuals_if_unequally_spread(samples)
        if residuals is not None:
            p = np.maximum(
                p, _p_values(t, residuals, sizes, True, n_permutations, random)
            )
    index = measured.columns.set_names(["measure", "state"])
    return pd.DataFrame(dict(effect=effect, t=t, p=p), index).reset_index()
