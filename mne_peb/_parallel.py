"""Spend cores on independent tasks, and keep BLAS threads out of their way."""

import functools
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager
from typing import TypeVar

from joblib import Parallel, delayed
from threadpoolctl import ThreadpoolController

_Result = TypeVar("_Result")


@functools.cache
def _controller() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS, so that it is found)

    return ThreadpoolController()


def one_thread() -> AbstractContextManager[object]:
    """Limit BLAS to one thread, as a context manager.

    NumPy and SciPy each bring a BLAS, and their threads fight on small matrices.
    """
    return _controller().limit(limits=1)


def _call(function: Callable[..., _Result], arguments: tuple[object, ...]) -> _Result:
    with one_thread():
        return function(*arguments)


def parallel_map(
    function: Callable[..., _Result],
    tasks: Iterable[tuple[object, ...]],
    n_jobs: int | None,
) -> Iterator[_Result]:
    """Yield ``function(*task)`` for each task, in order.

    Each task has one BLAS thread, so that rounding does not depend on ``n_jobs``.
    With ``n_jobs=None`` the enclosing :class:`joblib.parallel_config` decides.
    """
    jobs = (delayed(_call)(function, task) for task in tasks)
    try:
        parallel = Parallel(n_jobs=n_jobs, return_as="generator")
    except ValueError:  # a backend that cannot stream its results
        parallel = Parallel(n_jobs=n_jobs)
    # The outer limit keeps threaded backends from lifting each other's.
    with one_thread():
        yield from parallel(jobs)
