"""Results on disk, keyed by all that they depend on."""

from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

import joblib

from .. import __version__
from .._common.typing import PathLike
from .files import read_object, write_object

_Result = TypeVar("_Result")


def cached(
    folder: PathLike | None, name: str, inputs: object, compute: Callable[[], _Result]
) -> _Result:
    """Give what ``compute`` gave for the same inputs before, or else call it."""
    if folder is None:
        return compute()
    path = Path(folder).expanduser() / f"{name}-{joblib.hash((__version__, inputs))}.h5"
    with suppress(FileNotFoundError, ValueError):  # a damaged entry is made again
        return read_object(path)
    result = compute()
    path.parent.mkdir(parents=True, exist_ok=True)
    write_object(path, result, overwrite=True)
    return result
