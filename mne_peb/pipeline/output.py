"""Where a step puts its files, and what it has to say in the report."""

import base64
import io
import re
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import matplotlib.pyplot as plt
import mne
import pandas as pd
from matplotlib.figure import Figure

from .._logging import logger, warn
from .._mne_types import Estimate
from .._typing import Json
from .errors import one_line


def safe_name(text: str, joiner: str = "-") -> str:
    """Reduce any text to ASCII letters and digits, so that it cannot steer a path."""
    plain = unicodedata.normalize("NFKD", text).encode("ascii", "ignore").decode()
    words = re.findall(r"[a-z0-9]+", plain.lower())
    if not joiner:
        words[1:] = [word.capitalize() for word in words[1:]]
    return joiner.join(words)[:60] or "unnamed"


def _number(value: float) -> str:
    return f"{value:.1f}" if abs(value) >= 100 else f"{value:.3g}"


def plain_name(description: str, suffix: str) -> str:
    """Name a file of ``mne-peb run``."""
    return f"{safe_name(description)}-{suffix}"


@dataclass
class Output:
    """The results of one step.

    Attributes
    ----------
    folder : Path
        Where its files go. They are moved into place when the step has finished.
    naming : callable
        Gives a file name from a description and a suffix.
    items : list of dict
        Its part of the report: text, tables and pictures, as JSON types.
    values : dict
        What later steps and the group report need to know, as JSON types.
    """

    folder: Path
    naming: Callable[[str, str], str] = plain_name
    items: list[Json] = field(default_factory=list)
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

    def estimate(
        self, description: str, stc: Estimate, formerly: str | None = None
    ) -> str:
        """Write a source estimate in MNE's own format, and give the name to read.

        A description that an earlier release used for it gets a copy.
        """
        path = self.path(description, "stc")
        # MNE adds the endings for a surface and for one volume. All else needs HDF5.
        is_surface = isinstance(stc, mne.SourceEstimate)
        is_volume = isinstance(stc, mne.VolSourceEstimate) and len(stc.vertices) == 1
        if is_surface or is_volume:
            stc.save(path, verbose=False)
        else:
            stc.save(path.with_name(f"{path.name}.h5"), ftype="h5", verbose=False)
        if formerly is not None:
            self.estimate(formerly, stc)
        return path.name

    def text(self, title: str, text: str) -> None:
        """Say something in the log and in the report."""
        logger.info(text)
        self.items.append(dict(title=title, text=text))

    def table(self, title: str, table: pd.DataFrame, description: str) -> None:
        """Show a DataFrame in the log and in the report, and write it as TSV."""
        logger.info(f"{title}:\n{table.to_string(index=False, float_format=_number)}")
        html = table.to_html(
            index=False, float_format=_number, border=0, justify="left"
        )
        self.items.append(dict(title=title, table=html))
        write_tsv(self.path(description, "table.tsv"), table)

    def figure(self, title: str, draw: Callable[[], Figure], caption: str = "") -> None:
        """Draw a figure for the report. If that fails, the step's results still stand."""
        picture = io.BytesIO()
        earlier = set(plt.get_fignums())
        try:
            draw().savefig(picture, format="png", dpi=100)
        except Exception as error:
            warn(f"Could not draw {title!r}: {one_line(error)}")
            return
        finally:
            for number in set(plt.get_fignums()) - earlier:
                plt.close(number)
        png = base64.b64encode(picture.getvalue()).decode()
        self.items.append(dict(title=title, png=png, text=caption))


def write_tsv(path: Path, table: pd.DataFrame) -> None:
    """Write a table whose text stays text: in one cell, and never a formula."""

    def cell(value: object) -> object:
        if not isinstance(value, str):
            return value
        value = re.sub(r"[\t\r\n]+", " ", value) or "n/a"  # BIDS allows no empty cell
        return f"'{value}" if value.lstrip().startswith(("=", "+", "-", "@")) else value

    table.map(cell).rename(columns=cell).to_csv(
        path, sep="\t", index=False, na_rep="n/a", lineterminator="\n"
    )
