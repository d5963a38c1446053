"""What one part of a report has to say: text, tables and pictures."""

import base64
import gzip
import io
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import pandas as pd

from ..._base.logging import in_one_line, logger, warn
from ..._base.typing import Json
from ...exceptions import IgnoredWarning

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Such as a page's icon, for which a browser would ask another host.
_REMOTE_LINK = re.compile(r'<link[^>]+href="http[^>]+>')
_DPI = 100


def _number(value: float) -> str:
    if float(value).is_integer():
        return f"{value:z.0f}"
    return f"{value:.1f}" if abs(value) >= 100 else f"{value:.3g}"


TABLE_STYLE: Json = dict(index=False, float_format=_number, na_rep="n/a")


def _png(figure: "Figure") -> bytes:
    """Draw a figure once, and keep it in 256 colours, which takes a third of the room."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from PIL import Image

    figure.set_dpi(_DPI)
    window = figure.canvas
    pixels, size = FigureCanvasAgg(figure).print_to_buffer()
    figure.set_canvas(window)
    image = Image.frombytes("RGBA", size, pixels).convert("RGB")
    image = image.quantize(method=Image.Quantize.MAXCOVERAGE)
    image.save(picture := io.BytesIO(), "png")
    return picture.getvalue()


@dataclass(kw_only=True)
class Page:
    """One section of a report.

    Attributes
    ----------
    draws : bool
        Whether pictures are wanted.
    logs : bool
        Whether text and tables also go to the log.
    items : list of dict
        Its text, tables and pictures, as JSON types.
    """

    draws: bool = True
    logs: bool = True
    items: list[Json] = field(default_factory=list)

    def text(self, title: str, text: str) -> None:
        """Say something."""
        if self.logs:
            logger.info(text)
        self.items.append(dict(title=title, text=text))

    def listing(self, title: str, texts: list[str]) -> None:
        """List some sentences, if there are any."""
        if texts:
            self.items.append(dict(title=title, list=texts))

    def table(self, title: str, table: pd.DataFrame) -> None:
        """Show a DataFrame."""
        if self.logs:
            logger.info(f"{title}:\n{table.to_string(**TABLE_STYLE)}")
        html = table.to_html(**TABLE_STYLE, border=0, justify="left")
        self.items.append(dict(title=title, table=html))

    def methods(self, text: str) -> None:
        """Add to the methods paragraph. Cite by the keys of ``html.REFERENCES``."""
        self.items.append(dict(methods=text, place="last"))

    @contextmanager
    def at_the_top(self, place: str = "first") -> Iterator[None]:
        """Put what the block reports at the report's head, or among its "sources"."""
        count = len(self.items)
        yield
        for item in self.items[count:]:
            item["place"] = place

    @contextmanager
    def _drawing(self, title: str) -> Iterator[None]:
        """Turn a failure into a warning, since the step's results still stand."""
        import matplotlib.pyplot as plt

        earlier = set(plt.get_fignums())
        try:
            yield
        except Exception as error:
            warn(f"Could not draw {title!r}: {in_one_line(error)}", IgnoredWarning)
        finally:
            for number in set(plt.get_fignums()) - earlier:
                plt.close(number)

    def figure(
        self, title: str, draw: Callable[[], "Figure"], caption: str = ""
    ) -> None:
        """Draw a figure for the report."""
        if self.draws:
            with self._drawing(title):
                png = base64.b64encode(_png(draw())).decode()
                self.items.append(dict(title=title, png=png, text=caption))

    def embed(self, title: str, make: Callable[[], str], caption: str = "") -> None:
        """Put a whole interactive HTML page in the report."""
        if self.draws:
            with self._drawing(title):
                page = _REMOTE_LINK.sub("", make())
                packed = base64.b64encode(
                    gzip.compress(page.encode(), 5, mtime=0)
                ).decode()
                self.items.append(dict(title=title, packed=packed, text=caption))
