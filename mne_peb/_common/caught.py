"""Warnings that are held back, to be reported or given later; and errors in one line."""

import logging
import re
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

import mne

from .logging import warn


@contextmanager
def caught_warnings() -> Iterator[list[Warning]]:
    """Yield a list that is filled with the block's warnings, also if it fails."""
    found: list[Warning] = []
    # MNE drops its own warnings at a level that would not show them.
    level = min(mne.utils.logger.getEffectiveLevel(), logging.WARNING)
    with warnings.catch_warnings(record=True) as caught, mne.use_log_level(level):
        warnings.simplefilter("always", RuntimeWarning)
        warnings.simplefilter("always", UserWarning)
        try:
            yield found
        finally:
            found += [
                each.message for each in caught if isinstance(each.message, Warning)
            ]


def texts_of(caught: Iterable[Warning]) -> list[str]:
    """Give each warning's text once."""
    return list(dict.fromkeys(map(str, caught)))


def warn_again(caught: Iterable[Warning], prefix: str = "") -> None:
    """Give each of some warnings once, in its own class."""
    for text, category in {str(each): type(each) for each in caught}.items():
        warn(prefix + text, category)


@contextmanager
def recorded_warnings(prefix: str = "") -> Iterator[list[Warning]]:
    """Do as :func:`caught_warnings`, and give the warnings when the block has ended."""
    caught: list[Warning] = []
    try:
        with caught_warnings() as caught:
            yield caught
    finally:
        warn_again(caught, prefix)


def in_one_line(error: BaseException) -> str:
    """Give an error's text, and its class unless the text was written for users."""
    text = re.sub(r"\s+", " ", str(error)).strip()
    if text and isinstance(error, ValueError | OSError | MemoryError | RuntimeError):
        return text
    return f"{type(error).__name__}: {text}"
