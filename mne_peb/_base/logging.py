"""Messages, progress and warnings, which may be held back. MNE's log level governs them."""

import contextlib
import functools
import logging
import re
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Protocol, TypeVar, cast

import mne
from tqdm.auto import tqdm

from ..exceptions import ConvergenceWarning, PEBWarning
from .typing import Verbose

_Function = TypeVar("_Function", bound=Callable[..., object])
# A warning at the end of a ``with`` block passes through contextlib.
_NOT_THE_USERS = str(Path(__file__).parents[1]), contextlib.__file__

logger = mne.utils.logger


class _HasVerbose(Protocol):
    verbose: Verbose


def warn(message: str, category: type[Warning] = PEBWarning) -> None:
    """Warn at the user's own line, whatever the log level.

    Our warnings say that a result may be wrong, so ``verbose`` does not hide them.
    """
    frame = sys._getframe()
    level = 1
    while frame.f_back and frame.f_code.co_filename.startswith(_NOT_THE_USERS):
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, category, stacklevel=level)


def warn_not_converged(what: str, max_iter: int, setting: str = "max_iter") -> None:
    """Say that a fit ran out of iterations."""
    warn(
        f"{what} did not converge in {max_iter} iterations. Increase {setting}.",
        ConvergenceWarning,
    )


def verbose(method: _Function) -> _Function:
    """Run an estimator's method at the estimator's ``verbose`` level."""

    @functools.wraps(method)
    def wrapper(self: _HasVerbose, *args: object, **kwargs: object) -> object:
        with mne.use_log_level(self.verbose):
            return method(self, *args, **kwargs)

    return cast(_Function, wrapper)


def progress(
    iterable: Iterable[object] | None, description: str, total: int | None = None
) -> tqdm:
    """Show a progress bar for a step that takes more than a second."""
    quiet = not logger.isEnabledFor(logging.INFO)
    return tqdm(
        iterable,
        description,
        total,
        disable=quiet or None,  # None shows it on a terminal or in a notebook alone
        leave=False,
        delay=1,
        mininterval=0.5,
    )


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


@contextmanager
def logging_each_warning_once() -> Iterator[None]:
    """Keep repeats out of the log, among the records that have a ``warning`` text."""
    seen = set()

    def is_new(record: logging.LogRecord) -> bool:
        text = getattr(record, "warning", None)
        is_repeat = text is not None and text in seen
        seen.add(text)
        return not is_repeat

    logger.addFilter(is_new)
    try:
        yield
    finally:
        logger.removeFilter(is_new)
