"""Read one column of ``participants.tsv``, as editors and spreadsheets save it."""

import csv
import io
from pathlib import Path

from ..._common.checks import name_list, suggest
from ..._common.limits import MOST_TABLE_BYTES
from ..._common.text import read_text

_ID = "participant_id"
_MISSING = ("", "n/a", "na", "nan")


def _plain(name: str) -> str:
    """Give a column's name without regard to case, spaces and hyphens."""
    return "_".join(name.lower().replace("-", " ").replace("_", " ").split())


def _table(path: Path) -> tuple[list[str], list[list[str]]]:
    """Give the header, and the rows below it. Any title above it is left out."""
    text = read_text(path, MOST_TABLE_BYTES)
    for mark in "\t;,":
        reader = csv.reader(
            io.StringIO(text, None), delimiter=mark, skipinitialspace=True
        )
        try:
            rows = [[" ".join(cell.split()) for cell in row] for row in reader]
        except csv.Error as error:
            raise ValueError(f"{path} is not a table: {error}.") from error
        for number, row in enumerate(rows):
            if len(row) > 1 and _ID in map(_plain, row):
                return row, rows[number + 1 :]
    raise ValueError(f"{path} needs a header with {_ID} and a column of groups.")


def read_column(path: Path, column: str) -> dict[str, str]:
    """Give each subject's value, by its label without "sub-". Missing ones are left out."""
    header, rows = _table(path)
    names = list(map(_plain, header))
    if names.count(_plain(column)) != 1:
        raise ValueError(
            f"{path} must have one column {column!r}. It has "
            f"{name_list(filter(None, header))}.{suggest(column, set(header) - {column})}"
        )
    values: dict[str, str] = {}
    for row in rows:
        if any(row[len(header) :]):
            raise ValueError(
                f"{path} has more cells than columns in the row of {row[0]}."
            )
        cells = dict(zip(names, row, strict=False))
        label = cells.get(_ID, "")
        subject = label[4:] if label.lower().startswith("sub-") else label
        value = cells.get(_plain(column), "")
        if not subject or value.lower() in _MISSING:
            continue
        if values.setdefault(subject, value) != value:
            raise ValueError(
                f"{path} gives {label} both {values[subject]!r} and {value!r} as {column}."
            )
    return values
