"""Spend cores on independent tasks, and keep BLAS threads out of their way."""

import functools
import os
import platform
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import TypeVar, cast

from joblib import Parallel, delayed
from threadpoolctl import ThreadpoolController

from .limits import LIMITS, check_limit

# More threads of Python than this mostly wait for each other.
_MOST_THREADS = 4

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


@functools.cache
def _controller() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS, so that it is found)

    return ThreadpoolController()


_held = threading.local()


@contextmanager
def one_thread() -> Iterator[None]:
    """Limit BLAS to one thread, as a context manager.

    NumPy and SciPy each bring a BLAS, and their threads fight on small matrices.
    """
    if getattr(_held, "is_limited", False):  # setting the limit again would take time
        yield
        return
    with _controller().limit(limits=1):
        _held.is_limited = True
        try:
            yield
        finally:
            _held.is_limited = False


def in_threads(
    function: Callable[[_Item], _Result], items: Sequence[_Item]
) -> list[_Result]:
    """Give ``function(item)`` for each item, on as many threads as BLAS may use now.

    This is for blocks of array work that BLAS does not do, and so would use one core.
    """
    allowed = [each.num_threads for each in _controller().lib_controllers]
    count = min(len(items), _MOST_THREADS, *allowed)
    with one_thread():
        if count < 2:
            return [function(item) for item in items]
        with ThreadPoolExecutor(count) as pool:
            return list(pool.map(function, items))


def _call(
    function: Callable[..., _Result], arguments: tuple[object, ...], caller: str
) -> tuple[_Result, list[Warning]]:
    """Run a task. In another process, keep its warnings for the caller."""
    with one_thread():
        if caller == _this_process():
            return function(*arguments), []
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", RuntimeWarning)
            warnings.simplefilter("always", UserWarning)
            result = function(*arguments)
    return result, [cast(Warning, each.message) for each in caught]


def _this_process() -> str:
    return f"{platform.node()} {os.getpid()}"


def parallel_map(
    function: Callable[..., _Result],
    tasks: Iterable[tuple[object, ...]],
    n_jobs: int | None,
) -> Iterator[_Result]:
    """Yield ``function(*task)`` for each task, in order.

    Each task has one BLAS thread, so that rounding does not depend on ``n_jobs``.
    With ``n_jobs=None`` the enclosing :class:`joblib.parallel_config` decides. Workers'
    warnings are raised again here.
    """
    if n_jobs is not None:
        check_limit("n_jobs", n_jobs, LIMITS["n_jobs"])
    jobs = (delayed(_call)(function, task, _this_process()) for task in tasks)
    try:
        parallel = Parallel(n_jobs=n_jobs, return_as="generator")
    except ValueError:  # a backend that cannot stream its results
        parallel = Parallel(n_jobs=n_jobs)
    # The outer limit keeps threaded backends from lifting each other's.
    with one_thread():
        for result, messages in parallel(jobs):
            for message in messages:
                warnings.warn(message, stacklevel=2)
            yield result
