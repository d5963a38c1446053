"""Where a step puts its files, and what it has to say in the report."""

import re
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import mne
import pandas as pd

from .._base.mne_types import Estimate
from .._base.saved.files import require_room
from .._base.typing import Json
from ..viz._report.page import Page


def safe_name(text: str, joiner: str = "-") -> str:
    """Reduce any text to ASCII letters and digits, so that it cannot steer a path."""
    plain = unicodedata.normalize("NFKD", text).encode("ascii", "ignore").decode()
    words = re.findall(r"[a-z0-9]+", plain.lower())
    if not joiner:
        words[1:] = [word.capitalize() for word in words[1:]]
    return joiner.join(words)[:60] or "unnamed"


def plain_name(description: str, suffix: str) -> str:
    """Name a file of ``mne-peb run``."""
    return f"{safe_name(description)}-{suffix}"


@dataclass
class Output(Page):
    """The results of one step: its part of the report, and its files.

    Attributes
    ----------
    folder : Path
        Where its files go. They are moved into place when the step has finished.
    naming : callable
        Gives a file name from a description and a suffix.
    values : dict
        What later steps and the group report need to know, as JSON types.
    """

    folder: Path
    naming: Callable[[str, str], str] = plain_name
    values: Json = field(default_factory=dict)
    _taken: set[str] = field(default_factory=set)

    def path(self, description: str, suffix: str) -> Path:
        """Give a new file's path, numbered if two descriptions look alike."""
        name = self.naming(description, suffix)
        count = 1
        while name.lower() in self._taken:
            count += 1
            name = self.naming(f"{description[:50]} {count}", suffix)
        self._taken.add(name.lower())
        return self.folder / name

    def estimate(self, description: str, stc: Estimate) -> str:
        """Write a source estimate in MNE's own format, and give the name to read."""
        path = self.path(description, "stc")
        # MNE adds the endings for a surface and for one volume. All else needs HDF5.
        is_surface = isinstance(stc, mne.SourceEstimate)
        is_volume = isinstance(stc, mne.VolSourceEstimate) and len(stc.vertices) == 1
        n_bytes = stc.data.nbytes + 16 * len(stc.data)
        if is_surface or is_volume:
            try:
                stc.save(path, verbose=False)
            except OSError:  # NumPy's error has no number, so let the disk give its own
                require_room(path, n_bytes)
                raise
        else:
            require_room(path, n_bytes)
            stc.save(path.with_name(f"{path.name}.h5"), ftype="h5", verbose=False)
        return path.name

    def table(
        self, title: str, table: pd.DataFrame, description: str | None = None
    ) -> None:
        """Show a DataFrame. A description also makes it a TSV file."""
        super().table(title, table)
        if description is not None:
            write_tsv(self.path(description, "table.tsv"), table)


def write_tsv(path: Path, table: pd.DataFrame, digits: int | None = None) -> None:
    """Write a table whose text stays text: in one cell, and never a formula."""

    def cell(value: object) -> object:
        if not isinstance(value, str):
            return value
        value = re.sub(r"[\t\r\n]+", " ", value) or "n/a"  # BIDS allows no empty cell
        return f"'{value}" if value.lstrip().startswith(("=", "+", "-", "@")) else value

    table.map(cell).rename(columns=cell).to_csv(
        path,
        sep="\t",
        index=False,
        na_rep="n/a",
        lineterminator="\n",
        float_format=f"%.{digits}g" if digits else None,
    )
