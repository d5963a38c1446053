"""The table of peaks: every finding's rows, and one number for each source."""

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from .._base.limits import LIMITS
from .._forward.atlas import Atlas
from .._inverse.changes.difference import size_intervals
from .._inverse.peaks import in_order_of_strength
from ..viz._report.tables import readable
from .findings import Finding
from .likeness import Placed, overlap
from .reach import Reach

_PEAKS_OF_A_MAP = 5
_FIRST = (
    "prior condition mni_x mni_y mni_z region time amplitude probability radius".split()
)
_XYZ = ["x", "y", "z"]
# Rows of different fits are one source if they are this near, in metres.
SAME_SOURCE = 0.02
# A difference's source is one of the conditions' if they add this much alike to it.
_LEAST_OVERLAP = 0.4


def joined(tables: list[pd.DataFrame]) -> pd.DataFrame:
    """Stack some tables, with all their columns."""
    filled = [each for each in tables if len(each)] or tables[:1]
    columns = dict.fromkeys(name for each in tables for name in each)
    return pd.concat(filled, ignore_index=True).reindex(columns=list(columns))


def _rows(finding: Finding, source_error: float, n_peaks: int | None) -> pd.DataFrame:
    """Give one finding's rows, with the columns that its kind adds."""
    inverse = finding.inverse
    is_map = inverse.count_probabilities_ is None
    count = n_peaks or (_PEAKS_OF_A_MAP if is_map else LIMITS["max_sources"])
    rows = inverse.peaks(finding.evoked, n_peaks=count, coreg_error=source_error)
    if finding.measures is not None:
        more = finding.measures.table
    elif finding.is_difference and not is_map:
        more = size_intervals(inverse)
    else:
        return rows
    own = cdist(rows[_XYZ], more[_XYZ]).argmin(axis=1) if len(rows) else []
    return rows.assign(**{name: more[name].to_numpy()[own] for name in more})


def located_rows(
    finding: Finding, atlas: Atlas, source_error: float, n_peaks: int | None
) -> pd.DataFrame:
    """Give those rows with their condition, their regions and the MRI's coordinates."""
    found = _rows(finding, source_error, n_peaks)
    rows = atlas.locate(found).assign(condition=finding.condition)
    points = rows[_XYZ].to_numpy(float)
    if atlas.has_scanner:
        rows[["scanner_x", "scanner_y", "scanner_z"]] = atlas.to_scanner(points)
    if "area" in rows:
        texts = []
        for point, structure in zip(
            points, found.get("structure", [""] * len(rows)), strict=True
        ):
            reach = Reach.of(finding, point, source_error)
            texts.append(structure or (reach and reach.regions(atlas)))
        rows["regions"] = texts
    return rows


def _cost(known: Placed, new: Placed) -> float:
    """Say how unlike two fits' sources are. From one on they are not the same."""
    distance = float(np.linalg.norm(known[1] - new[1]))
    if known[0].is_difference and distance < 2 * SAME_SOURCE:
        if (shared := overlap(known, new)) is not None:
            return 1 - shared if shared > _LEAST_OVERLAP else 1.0
    # Sources of one fit have the very same position, and are never paired otherwise.
    return distance**0.5 if distance < SAME_SOURCE else 1.0


def _matches(new: list[Placed], known: list[Placed]) -> dict[int, int]:
    """Pair some sources one to one with the known ones that they are like, by index."""
    costs = np.reshape(
        [_cost(b, a) for a in new for b in known], (len(new), len(known))
    )
    pairs = zip(*linear_sum_assignment(costs), strict=True)
    return {int(row): int(column) for row, column in pairs if costs[row, column] < 1}


def _numbered(table: pd.DataFrame, findings: list[Finding]) -> pd.DataFrame:
    """Give the sources numbers from one, in the order of their first rows."""
    by_name = {each.condition: each for each in findings}
    fits = {name: id(each.inverse) for name, each in by_name.items()}
    has_sources = table["probability"].notna().all()
    keys = table["condition"].map(fits) if has_sources else table["condition"]
    numbers = pd.Series(0, table.index)
    known: list[Placed] = []
    for _, rows in table.groupby([keys, table.get("state", keys)], sort=False):
        finding = by_name[rows["condition"].iloc[0]]
        points = rows[_XYZ].drop_duplicates().to_numpy()
        matches = _matches([(finding, point) for point in points], known)
        for index, point in enumerate(points):
            if index not in matches:
                matches[index] = len(known)
                known.append((finding, point))
            numbers[rows.index[np.all(rows[_XYZ] == point, axis=1)]] = matches[index]
    return table.assign(source=pd.factorize(numbers)[0] + 1)


def _with_differences(table: pd.DataFrame, difference: Finding) -> pd.DataFrame:
    """Give every row the probability that its source differs, however small that is."""
    found = difference.inverse.peaks(n_peaks=LIMITS["max_sources"], min_probability=0)
    unlisted = found[found["probability"] < 0.5]
    is_near = cdist(table[_XYZ], unlisted[_XYZ]) < SAME_SOURCE
    small = np.minimum(is_near @ unlisted["probability"].to_numpy(), 0.5)
    listed = table[table["condition"] == difference.condition].set_index("source")
    if listed.empty and not difference.inverse.record_.is_noise:
        return table.assign(differs=np.nan)  # they differ, but no source is known to
    differs = table["source"].map(listed["probability"]).astype(float)
    return table.assign(differs=differs.where(differs.notna(), small))


def _in_order(findings: list[Finding], tables: list[pd.DataFrame]) -> pd.DataFrame:
    """Join the conditions' tables: a difference's first, and then the strongest.

    Shares of the field compare only within a condition, so those tables stay whole.
    """
    count = sum(each.is_difference for each in findings)
    first, others = tables[:count], tables[count:]
    if "share" in tables[0]:
        others.sort(key=lambda each: -each["amplitude"][:1].sum())
    elif others:
        others = [in_order_of_strength(joined(others))]
    return joined(first + others)


def all_peaks(
    findings: dict[str, list[Finding]],
    atlas: Atlas,
    source_error: float,
    n_peaks: int | None,
) -> pd.DataFrame:
    """List the peaks prior by prior, and within a prior the strongest first."""
    by_prior = []
    for prior, own in findings.items():
        tables = [
            located_rows(each, atlas, source_error, n_peaks).assign(prior=prior)
            for each in own
        ]
        table = _numbered(_in_order(own, tables), own)
        if own[0].is_difference and len(own) > 1 and "share" in table:
            table = _with_differences(table, own[0])
        by_prior.append(table)
    table = joined(by_prior)
    return table[_FIRST + [name for name in table if name not in _FIRST]]


def numbered_peaks(table: pd.DataFrame, has_mni: bool) -> pd.DataFrame:
    """Give the peaks as a report shows them."""
    position = "mni_x mni_y mni_z" if has_mni else "x y z"
    position += " scanner_x scanner_y scanner_z"
    names = f"""prior condition state region {position} time amplitude change change_low
    change_high amplitude_low amplitude_high probability differs radius share area area_low
    area_high onset offset""".split()
    names += [name for name in table if name.endswith("Hz")]
    shown = readable(table[[name for name in names if name in table]])
    shown.insert(0, "#", table["source"])
    return shown.reset_index(drop=True)
