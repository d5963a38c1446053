"""Errors as one line for people."""

import re

# Fixes that the library gives in Python, and the flag that does the same.
_FLAG_HINTS = {
    "set_eeg_reference": "On the command line, pass --average-reference.",
    'info["bads"]': "On the command line, pass --bads.",
}


def one_line(error: BaseException) -> str:
    """Describe an error in one line."""
    text = re.sub(r"\s+", " ", str(error)).strip()
    if not text or not isinstance(
        error, ValueError | OSError | MemoryError | RuntimeError
    ):
        text = f"{type(error).__name__}: {text}"
    return " ".join([text, *(hint for key, hint in _FLAG_HINTS.items() if key in text)])
