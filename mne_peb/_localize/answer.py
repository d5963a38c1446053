"""A result in sentences: the answer, and each source."""

import numpy as np
import pandas as pd

from .findings import ALL, Finding

# The answer names so many sources for each condition, and so many conditions.
_MOST_NAMED = 3


def _where(row: pd.Series) -> str:
    if isinstance(row["region"], str):
        return f"near {row['region']}"
    return "at ({:z.0f}, {:z.0f}, {:z.0f}) mm in the head".format(
        *1e3 * row[["x", "y", "z"]]
    )


def _what(row: pd.Series) -> list[str]:
    """Say what a source does, and how sure that is."""
    parts = []
    if np.isfinite(row.get("change", np.nan)):
        parts.append(
            "{change:+.1f} dB, 95% interval {change_low:+.1f} to {change_high:+.1f}".format(
                **row
            )
        )
    elif np.isfinite(row.get("amplitude_low", np.nan)):
        sizes = 1e9 * row[["amplitude", "amplitude_low", "amplitude_high"]]
        parts.append("{:.1f} nAm, 95% interval {:.1f} to {:.1f}".format(*sizes))
    else:
        parts.append(f"{1e9 * row['amplitude']:.1f} nAm")
    if np.isfinite(row["time"]):
        parts.append(f"largest at {1e3 * row['time']:z.0f} ms")
    if np.isfinite(row["probability"]):
        parts.append(f"probability {row['probability']:.2f}")
        parts.append(f"radius {1e3 * row['radius']:.0f} mm")
    return parts


def _change(row: pd.Series) -> str:
    return (
        f": {row['change']:+.1f} dB" if np.isfinite(row.get("change", np.nan)) else ""
    )


def _subject(finding: Finding) -> str:
    """Begin the sentence of a finding."""
    name = finding.condition
    if finding.measures is not None and finding.measures.times is not None:
        low, high = finding.measures.marked[1]
        return f"In {name}, the power from {low:g} to {high:g} Hz changes"
    if finding.measures is not None:
        listed = ", ".join(f"{each:g}" for each in finding.measures.marked)
        whose = "The" if name == ALL else f"In {name}, the"
        return f"{whose} response at {listed} Hz lies"
    if finding.is_difference:
        return f"The difference {name} lies"
    if finding.evoked is None:
        return "The power lies"
    return f"The response {name} lies"


def answer(findings: list[Finding], peaks: pd.DataFrame) -> list[str]:
    """Say in a sentence what each condition has, or only what two differ in."""
    sentences = []
    ranks = {name: rank for rank, name in enumerate(peaks["condition"].unique())}
    if not findings[0].is_difference:
        findings = sorted(
            findings, key=lambda each: ranks.get(each.condition, len(ranks))
        )
    for finding in findings[: 1 if findings[0].is_difference else _MOST_NAMED]:
        subject = _subject(finding)
        rows = peaks[peaks["condition"] == finding.condition]
        if rows.empty:
            sentences.append(
                f"{subject} in no focal source that is more probable than not."
            )
            continue
        first, *others = (row for _, row in rows[:_MOST_NAMED].iterrows())
        what = "; ".join(_what(first))
        text = f"{subject} {_where(first)} (source {first['source']}: {what})"
        named = [f"{_where(row)} ({row['source']}{_change(row)})" for row in others]
        text += f", and also {' and '.join(named)}." if named else "."
        sentences.append(
            text + f" It has {len(rows)} sources." * (len(rows) > _MOST_NAMED)
        )
    return sentences


def describe_source(rows: pd.DataFrame) -> str:
    """Say what one source does in each condition or state that lists it."""
    sentences = []
    for _, row in rows.iterrows():
        name = f"State {row['state']}" if "state" in row else row["condition"]
        span = ""
        if np.isfinite(row.get("onset", np.nan)):
            span = "; active from {:z.0f} to {:z.0f} ms".format(
                *1e3 * row[["onset", "offset"]]
            )
        sentences.append(f"{name}: {'; '.join(_what(row))}{span}.")
    if isinstance(regions := rows.iloc[0].get("regions"), str):
        sentences.append(f"Its posterior lies in {regions}.")
    return " ".join(sentences)
