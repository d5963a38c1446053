"""Where a step puts its files, and what it has to say in the report."""

import base64
import io
import re
import unicodedata
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

import matplotlib.pyplot as plt
import mne
import pandas as pd
from matplotlib.figure import Figure

from .._logging import logger, warn
from .._mne_types import Estimate
from .._typing import Json
from ..io.files import require_room
from .errors import one_line

# Such as a page's icon, for which a browser would ask another host.
_REMOTE_LINK = re.compile(r'<link[^>]+href="http[^>]+>')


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
    draws : bool
        Whether pictures are wanted.
    items : list of dict
        Its part of the report: text, tables and pictures, as JSON types.
    values : dict
        What later steps and the group report need to know, as JSON types.
    """

    folder: Path
    naming: Callable[[str, str], str] = plain_name
    draws: bool = True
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
            require_room(path, stc.data.nbytes + 16 * len(stc.data))
            stc.save(path.with_name(f"{path.name}.h5"), ftype="h5", verbose=False)
        if formerly is not None:
            self.estimate(formerly, stc)
        return path.name

    def text(self, title: str, text: str) -> None:
        """Say something in the log and in the report."""
        logger.info(text)
        self.items.append(dict(title=title, text=text))

    def table(self, title: str, table: pd.DataFrame, description: str | None) -> None:
        """Show a DataFrame in the log and in the report. A description makes it a TSV."""
        style = dict(index=False, float_format=_number, na_rep="n/a")
        logger.info(f"{title}:\n{table.to_string(**style)}")
        html = table.to_html(**style, border=0, justify="left")
        self.items.append(dict(title=title, table=html))
        if description is not None:
            write_tsv(self.path(description, "table.tsv"), table)

    def methods(self, text: str) -> None:
        """Add to the methods paragraph. Cite by the keys of ``report.REFERENCES``."""
        self.items.append(dict(methods=text, place="last"))

    @contextmanager
    def at_the_top(self) -> Iterator[None]:
        """Put what the block reports at the head of the report."""
        count = len(self.items)
        yield
        for item in self.items[count:]:
            item["place"] = "first"

    @contextmanager
    def _drawing(self, title: str) -> Iterator[None]:
        """Turn a failure into a warning, since the step's results still stand."""
        earlier = set(plt.get_fignums())
        try:
            yield
        except Exception as error:
            warn(f"Could not draw {title!r}: {one_line(error)}")
        finally:
            for number in set(plt.get_fignums()) - earlier:
                plt.close(number)

    def figure(self, title: str, draw: Callable[[], Figure], caption: str = "") -> None:
        """Draw a figure for the report."""
        if self.draws:
            with self._drawing(title):
                figure = draw()
                # Left to itself, savefig would draw everything once more for the layout.
                if engine := figure.get_layout_engine():
                    engine.execute(figure)
                    figure.set_layout_engine(None)
                figure.savefig(picture := io.BytesIO(), format="png", dpi=100)
                png = base64.b64encode(picture.getvalue()).decode()
                self.items.append(dict(title=title, png=png, text=caption))

    def page(self, title: str, make: Callable[[], str], caption: str = "") -> None:
        """Put a whole interactive HTML page in the report."""
        if self.draws:
            with self._drawing(title):
                page = _REMOTE_LINK.sub("", make())
                self.items.append(dict(title=title, page=page, text=caption))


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
