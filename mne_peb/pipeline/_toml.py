"""Read a settings file as editors save it, within limits."""

import re
import tomllib
from pathlib import Path

from .._common.limits import MOST_SETTINGS_DEPTH, bracket_depth, check_limit
from .._common.text import read_text
from .._common.typing import Json

_TEXT_OR_COMMENT = re.compile(
    r'''""".*?(?:"""|\Z)|\'{3}.*?(?:\'{3}|\Z)|"(?:[^"\\\n]|\\.)*+"?|\'[^\'\n]*+\'?|#[^\n]*''',
    re.DOTALL,
)


def _depth(text: str) -> int:
    """Give the nesting of brackets, or of dotted keys if that is deeper."""
    bare = _TEXT_OR_COMMENT.sub("", text)
    dots = max(part.count(".") for part in re.split(r"[=,\n]", bare))
    return max(bracket_depth(bare.encode()), dots)


def read_toml(path: Path) -> Json:
    """Give the table in a TOML file."""
    text = read_text(path)
    check_limit(f"The nesting of {path}", _depth(text), MOST_SETTINGS_DEPTH)
    try:
        return tomllib.loads(text)
    except ValueError as error:
        raise ValueError(f"{path} is not valid TOML: {error}.") from error
