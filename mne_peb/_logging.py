"""Messages, warnings and progress, all governed by MNE's log level."""

import functools
import logging
import sys
import warnings
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, TypeVar, cast

import mne
from sklearn.exceptions import ConvergenceWarning
from tqdm.auto import tqdm

_Function = TypeVar("_Function", bound=Callable[..., Any])
_PACKAGE = str(Path(__file__).parent)

logger = mne.utils.logger


def warn(message: str, category: type[Warning] = RuntimeWarning) -> None:
    """Warn at the user's own line, whatever the log level.

    Our warnings say that a result may be wrong, so ``verbose`` does not hide them.
    """
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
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
    def wrapper(self: Any, *args: Any, **kwargs: Any) -> Any:
        with mne.use_log_level(self.verbose):
            return method(self, *args, **kwargs)

    return cast(_Function, wrapper)


def progress(
    iterable: Iterable[Any] | None, description: str, total: int | None = None
) -> Any:
    """Show a progress bar for a step that takes more than a second."""
    quiet = not logger.isEnabledFor(logging.INFO)
    return tqdm(
        iterable,
        description,
        total,
        disable=quiet,
        leave=False,
        delay=1,
        mininterval=0.5,
    )
