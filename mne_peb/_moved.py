"""Keep the import paths of a release working after a public name has moved."""

import importlib
from collections.abc import Callable


def moved(module: str, **new_homes: str) -> Callable[[str], object]:
    """Make a ``__getattr__`` for ``module`` that finds each name in its new home.

    The import waits until the name is asked for, so it may point to a later layer.
    """

    def find(name: str) -> object:
        if name not in new_homes:
            raise AttributeError(f"module {module!r} has no attribute {name!r}")
        return getattr(importlib.import_module(new_homes[name]), name)

    return find
