"""One ``mne.Report`` from what the steps had to say."""

from html import escape
from pathlib import Path

import mne

from .._typing import Json
from ..io import atomic_write


def _html(item: Json) -> str:
    parts = []
    if "png" in item:
        source = f"data:image/png;base64,{item['png']}"
        parts.append(
            f'<img class="img-fluid" alt="{escape(item["title"])}" src="{source}">'
        )
    if "table" in item:  # pandas has escaped its cells
        parts.append(item["table"].replace('"dataframe"', '"table table-sm w-auto"'))
    if item.get("text"):
        parts.append(f"<p>{escape(item['text'])}</p>")
    if "list" in item:
        lines = "".join(f"<li>{escape(text)}</li>" for text in item["list"])
        parts.append(f"<ul>{lines}</ul>")
    return "\n".join(parts)


def warning_items(texts: list[str]) -> list[Json]:
    """Give the one item that lists some warnings, or none."""
    return [dict(title="Warnings", list=texts)] if texts else []


def arrange(
    sections: dict[str, list[Json]], warnings: list[str]
) -> dict[str, list[Json]]:
    """Put the answer first, every warning next, and the methods last."""
    items = [item for section in sections.values() for item in section]
    rest = {
        title: [item for item in section if "place" not in item]
        for title, section in sections.items()
    }
    return {
        "Peaks": [item for item in items if item.get("place") == "first"],
        "Warnings": warning_items(warnings),
        **rest,
        "Methods": [item for item in items if item.get("place") == "last"],
    }


def write_report(path: Path, title: str, sections: dict[str, list[Json]]) -> None:
    """Write a report. MNE escapes the titles, and the rest is escaped here."""
    report = mne.Report(title=title, verbose=False)
    for section, items in sections.items():
        for item in items:
            report.add_html(_html(item), item["title"], section=section)
    with atomic_write(path, overwrite=True) as temporary:
        report.save(temporary, open_browser=False, verbose=False)
