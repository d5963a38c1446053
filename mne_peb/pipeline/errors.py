"""Errors as one line for people, and warnings as texts for the report."""

import logging
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

# Fixes that the library gives in Python, and the flag that does the same.
_FLAG_HINTS = {
    "set_eeg_reference": "On the command line, pass --average-reference.",
    "set_montage": "On the command line, pass --montage.",
    'info["bads"]': "On the command line, pass --bads.",
    "stim_channel": "On the command line, pass --stim-channel.",
}


def one_line(error: BaseException) -> str:
    """Describe an error in one line."""
    from ..io.files import is_full_disk  # late, so that --help need not load MNE

    if is_full_disk(error):
        reason = getattr(error, "strerror", None) or "No space left on device"
        return (
            f"Could not write the results: {reason}. Make room in the output folder and in "
            "the temporary one, and run it again."
        )
    text = re.sub(r"\s+", " ", str(error)).strip()
    if not text or not isinstance(
        error, ValueError | OSError | MemoryError | RuntimeError
    ):
        text = f"{type(error).__name__}: {text}"
    return " ".join([text, *(hint for key, hint in _FLAG_HINTS.items() if key in text)])


@contextmanager
def caught_warnings() -> Iterator[list[str]]:
    """Yield a list that is filled with the block's warnings, also if it fails."""
    import mne  # late, so that --help need not load it

    texts: list[str] = []
    # MNE drops its own warnings at a level that would not show them.
    level = min(mne.utils.logger.getEffectiveLevel(), logging.WARNING)
    with warnings.catch_warnings(record=True) as caught, mne.use_log_level(level):
        warnings.simplefilter("always", RuntimeWarning)
        warnings.simplefilter("always", UserWarning)
        try:
            yield texts
        finally:
            texts += [str(each.message) for each in caught]


@contextmanager
def prefixed_warnings(name: str) -> Iterator[None]:
    """Say in each of a block's warnings what it is about."""
    with caught_warnings() as texts:
        yield
    for text in texts:
        warnings.warn(f"{name}: {text}", RuntimeWarning, stacklevel=1)
