"""Read a small text file as editors and spreadsheets save it."""

import codecs
from pathlib import Path

from .limits import MOST_SETTINGS_BYTES, check_limit


def read_text(path: Path, most_bytes: int = MOST_SETTINGS_BYTES) -> str:
    """Give a file's text, from UTF-8 or from UTF-16 with its byte-order mark."""
    check_limit(f"The size of {path} in bytes", path.stat().st_size, most_bytes)
    with open(path, "rb") as file:
        content = file.read(most_bytes)
    wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        return content.decode("utf-16" if wide else "utf-8-sig")
    except UnicodeDecodeError as error:
        raise ValueError(f"{path} is not UTF-8 text. Save it as UTF-8.") from error
