"""Test the regions' power or the edges between them, over subjects."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from .._base.checks import check_int, check_type, make_rng, name_list
from .._base.logging import warn
from .._base.typing import PathLike, Seed
from .._data.conditions import condition_pair, require_matching
from .._ongoing.rhythms.connectivity import Connections
from .._ongoing.rhythms.spectra import Spectra
from ..exceptions import IgnoredWarning, StatisticsWarning
from . import formulas
from .permutation import compare_columns
from .prepare import subjects_table

_KEYS = "region region_1 region_2 band low high measure state".split()
# Durations that go with an effect, and are this many times apart, are a warning.
_UNEQUAL = 1.5


def _measured(result: Spectra | Connections | pd.DataFrame) -> pd.DataFrame:
    """Give one subject's table, with what is tested as its ``value``."""
    kinds = Spectra | Connections | pd.DataFrame
    check_type("Each of results", result, kinds, "spectra, connections or their table")
    if isinstance(result, Spectra):
        result = result.band_powers()
    table = result.table if isinstance(result, Connections) else result
    if "unbiased" in table:
        return table.assign(value=table["unbiased"]).dropna(subset="value")
    if not {"power", "band", "duration"} <= set(table):
        raise ValueError("A table must be that of band_powers, or of connections.")
    return table.assign(value=10 * np.log10(table["power"].where(table["power"] > 0)))


def _of_condition(table: pd.DataFrame, name: str | None) -> pd.DataFrame:
    """Give each key's value and duration. Runs and tags are pooled by their duration."""
    names = table["condition"].astype(str)
    if name is not None:
        table = table[names.isin(require_matching(name, names.unique().tolist()))]
    elif names.nunique() > 1:
        raise ValueError("there are several conditions, and no difference names two")
    keys = [key for key in _KEYS if key in table]
    sums = table.assign(value=table["value"] * table["duration"]).groupby(keys)
    pooled = sums[["value", "duration"]].sum(min_count=1)
    return pooled.assign(value=pooled["value"] / pooled["duration"])


def _contrasts(
    results: Mapping[str, Spectra | Connections | pd.DataFrame], pair: list[str] | None
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Give the tested values (keys, subjects), and each subject's typical durations."""
    values, durations, reasons = {}, {}, {}
    names: Sequence[str | None] = [None] if pair is None else pair
    for subject, result in results.items():
        table = _measured(result)
        try:
            parts = [_of_condition(table, name) for name in names]
        except ValueError as error:
            reasons[str(subject)] = str(error).rstrip(".")
            continue
        values[str(subject)] = parts[0]["value"] - (parts[1]["value"] if pair else 0)
        durations[str(subject)] = [part["duration"].median() for part in parts]
    if not values:
        raise ValueError(f"No subject can be tested: {next(iter(reasons.values()))}.")
    for subject, reason in reasons.items():
        warn(f"Left out {subject}: {reason}.", IgnoredWarning)
    return pd.DataFrame(values), pd.DataFrame(durations)


def _shared_rows(values: pd.DataFrame) -> pd.DataFrame:
    shared = values.dropna()
    if shared.empty:
        raise ValueError("The subjects have no region and band in common.")
    if len(shared) < len(values):
        lacking = values.columns[values.isna().any()]
        warn(
            f"Left out {len(values) - len(shared)} of {len(values)} rows, which some of "
            f"these subjects lack, or whose band a filter cut: {name_list(lacking)}.",
            IgnoredWarning,
        )
    return shared


def _warn_of_durations(term: formulas.Term, durations: pd.DataFrame) -> None:
    """Warn if an effect between subjects is also one of their recordings' lengths."""
    logs = np.log(durations.to_numpy()).mean(axis=0)
    ratio = np.exp(np.abs(term.effect.to_coefficients @ logs).max())
    if not term.effect.is_mean and ratio > _UNEQUAL:
        warn(
            f"For {term.name}, the recordings' durations are {ratio:.1f} times apart. A "
            "prior that is learned from less data differs, and may pass for an effect.",
            StatisticsWarning,
        )


def compare_regions(
    results: Mapping[str, Spectra | Connections | pd.DataFrame],
    difference: Sequence[str] | None = None,
    formula: str | None = None,
    *,
    table: pd.DataFrame | PathLike | None = None,
    n_permutations: int = 2048,
    rng: Seed = 0,
) -> pd.DataFrame:
    """Test the regions' band power, or the edges between them, over subjects.

    Power is tested in decibels, and edges by their ``unbiased`` strength, which "wpli"
    lacks. The test is that of :meth:`Study.test`, corrected by the largest statistic of all
    rows.

    Parameters
    ----------
    results : dict
        By subject: from :func:`source_spectra`, or from :func:`region_connectivity`. Their
        tables of band powers or of edges will do.
    difference : pair of str | None
        Two conditions or tags: the first minus the second.
    formula : str | None
        Effects between subjects, such as ``"group + age"``: on that difference, or else on
        the one condition that there is.
    table : pandas.DataFrame | path-like | None
        The subjects' factors and covariates, as for :func:`prepare_study`.
    n_permutations : int
        The most permutations of the subjects, or flips of their signs.
    rng : int | numpy.random.Generator | None
        Seeds them.

    Returns
    -------
    tests : pandas.DataFrame
        For each ``term``, band and region or edge: its corrected ``p``, its ``effect`` and
        its ``t``, the most significant first. The effect of two levels is the first minus
        the second, and that of a covariate is per standard deviation. Its
        ``attrs["least_p"]`` has the smallest p that these subjects allow, by term.

    See Also
    --------
    mne_peb.compare_states : Test the states' timing.

    Examples
    --------
    >>> import pandas as pd
    >>> rows = dict(region="V1", band="alpha", condition=["closed", "open"], duration=60)
    >>> tables = {str(n): pd.DataFrame(dict(rows, power=[5 + n, 1])) for n in range(8)}
    >>> float(mne_peb.compare_regions(tables, ["closed", "open"])["p"][0])
    0.0078125
    """
    check_type("results", results, Mapping, "a dict by the subject's name")
    check_type("formula", formula, str | None, "a text or None")
    check_int("n_permutations", n_permutations, 100)
    if not results or (difference is None and formula is None):
        raise ValueError("Give some subjects, and a difference or a formula.")
    pair = None if difference is None else condition_pair(difference)
    factors = [] if formula is None else formulas.read_formula(formula)
    subjects = subjects_table(table, list(map(str, results)))
    formulas.check_columns(formula, list(subjects), [])
    values, durations = _contrasts(results, pair)

    subjects = formulas.read_subjects(factors, subjects.loc[values.columns])
    title = " minus ".join(pair) if pair else "Level"
    # Without a difference, the mean is only a level.
    terms = formulas.terms_of_difference(title, factors, subjects)[pair is None :]
    for term in terms:
        _warn_of_durations(term, durations[subjects.index])
    values = _shared_rows(values[subjects.index])
    numbers, seed = values.to_numpy(float).T, make_rng(rng).integers(2**63)
    tables, least_p = [], {}
    for term in terms:
        tested = compare_columns(
            numbers, term.effect, n_permutations, np.random.default_rng(seed)
        )
        columns = dict(p=tested.p, effect=tested.effect, t=tested.t, term=term.name)
        tables.append(pd.DataFrame(columns, values.index).reset_index())
        least_p[term.name] = tested.least_p
    tests = pd.concat(tables)
    tests = tests.iloc[np.lexsort([-tests["t"].abs(), tests["p"]])].reset_index(
        drop=True
    )
    tests.attrs["least_p"] = least_p
    return tests
