"""Argument checks with one form of message: the name, what is allowed, what came."""

import difflib
import importlib
import os
from collections.abc import Iterable, Sequence
from numbers import Integral, Real
from pathlib import Path
from types import ModuleType, UnionType
from typing import TypeVar, cast

import numpy as np

from .limits import LIMITS, check_limit
from .typing import Seed

_Item = TypeVar("_Item")

# Each module's package, and our extra that brings it.
_EXTRAS = {
    "mne_connectivity": ("mne-connectivity", "connectivity"),
}


def check_option(name: str, value: object, allowed: Iterable[object]) -> None:
    """Require one of a few values."""
    allowed = list(allowed)
    if not (isinstance(value, str | Real | None) and value in allowed):
        options = ", ".join(map(repr, allowed))
        raise ValueError(
            f"{name} must be one of {options}, got {value!r}."
            + suggest(str(value), map(str, allowed))
        )


def suggest(word: str, known: Iterable[str]) -> str:
    """Name the closest known word in a sentence, if any is close."""
    close = difflib.get_close_matches(word.lower(), list(known), n=1)
    return f" Did you mean {close[0]!r}?" if close else ""


def check_type(
    name: str, value: object, types: type | UnionType, description: str
) -> None:
    """Require an instance of ``types``."""
    if not isinstance(value, types):
        raise TypeError(f"{name} must be {description}, got {type(value).__name__}.")


def check_int(
    name: str,
    value: object,
    low: int = 1,
    *,
    optional: bool = False,
    most: int | None = None,
) -> None:
    """Require an integer from ``low`` to ``most``, or to the limit of its name."""
    if value is None and optional:
        return
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < low:
        none = " or None" if optional else ""
        raise ValueError(f"{name} must be an integer >= {low}{none}, got {value!r}.")
    check_limit(name, int(value), most or LIMITS.get(name, np.inf))


def check_number(
    name: str,
    value: object,
    low: float = -np.inf,
    high: float = np.inf,
    *,
    strict: bool = False,
    optional: bool = False,
) -> None:
    """Require a finite number in a range, whose ends ``strict`` excludes."""
    if value is None and optional:
        return
    number = float(value) if isinstance(value, Real) else np.nan
    inside = low < number < high if strict else low <= number <= high
    if isinstance(value, bool) or not (np.isfinite(number) and inside):
        span = f"({low:g}, {high:g})" if strict else f"[{low:g}, {high:g}]"
        none = " or None" if optional else ""
        raise ValueError(f"{name} must be a number in {span}{none}, got {value!r}.")


def as_list(value: _Item | Sequence[_Item]) -> list[_Item]:
    """Give the items of a list or tuple, or else a list of the one value."""
    if isinstance(value, list | tuple):
        return list(value)
    return [cast(_Item, value)]


def make_rng(seed: Seed) -> np.random.Generator:
    """Make a generator. As in NumPy, a seed repeats, and a caller's generator advances."""
    if isinstance(seed, np.random.RandomState):
        seed = seed.randint(2**31)
    return np.random.default_rng(seed)


def name_list(names: Iterable[str], most: int = 8) -> str:
    """Join names for a message, cutting a long list short."""
    names = list(names)
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more


def memory_limit() -> float:
    """Give the bytes that this process may hope to use."""
    limits = [np.inf]
    if hasattr(os, "sysconf"):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    container = Path("/sys/fs/cgroup/memory.max")
    if container.exists() and (text := container.read_text().strip()).isdigit():
        limits.append(int(text))
    return min(limits)


def check_memory(shape: tuple[int, ...], what: str, way_out: str) -> None:
    """Refuse a float64 array that would leave no room to work."""
    size = 8.0 * np.prod(shape, dtype=float)
    limit = memory_limit()
    if size > 0.6 * limit:
        raise MemoryError(
            f"{what} ({' x '.join(map(str, shape))}) would take {size / 1e9:.1f} GB, "
            f"and this machine has {limit / 1e9:.1f} GB. {way_out}"
        )


def import_extra(module: str, purpose: str) -> ModuleType:
    """Import a library, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package, extra = _EXTRAS[module]
        raise ImportError(
            f"{purpose} needs {package}. Install it, or mne-peb's {extra} extra: "
            f'pip install ".[{extra}]" in a clone.'
        ) from error


def check_n_jobs(n_jobs: object) -> None:
    """Require a number of processes, or -1 for one a core."""
    if n_jobs != -1:
        check_int("n_jobs, if not -1,", n_jobs, most=LIMITS["n_jobs"])
