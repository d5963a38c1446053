"""Keep the import paths of the releases working after their modules have moved."""

import importlib
import importlib.util
import sys
from collections.abc import Callable, Sequence
from importlib.machinery import ModuleSpec
from types import ModuleType

_PREFIX = "mne_peb."
# Modules whose public names are in another now. The others have gained an underscore.
_RENAMED = {
    "sensors": "_whitening",
    "recordings": "_user_data",
    "io": "_saved_files",
    "reading": "_saved_files.reading",
    "pipeline.inputs": "pipeline._files",
    **{
        f"datasets.{name}": f"_head.{name}"
        for name in "fitted head morph parcellation scalp talairach template".split()
    },
}
_PUBLIC_PACKAGES = "datasets", "pipeline", "simulation", "viz"
_PUBLIC_MODULES = "exceptions", "priors"


def _present_name(name: str) -> str | None:
    """Give the name that a released module has now, or None if it needs no other."""
    for old, new in _RENAMED.items():
        if name == old or name.startswith(f"{old}."):
            return new + name.removeprefix(old)
    package, dot, rest = name.partition(".")
    if package in _PUBLIC_PACKAGES:
        return f"{package}._{rest}" if rest and not rest.startswith("_") else None
    if package in _PUBLIC_MODULES or package.startswith("_"):
        return None
    return f"_{package}{dot}{rest}"


class ReleasedPaths:
    """An import hook, which gives the very module that a released path now stands for."""

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        """Claim a released path, and leave all others to Python."""
        if not name.startswith(_PREFIX):
            return None
        present = _present_name(name.removeprefix(_PREFIX))
        if present is None or importlib.util.find_spec(_PREFIX + present) is None:
            return None
        return ModuleSpec(name, self, loader_state=_PREFIX + present)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        """Let Python make the empty module that is then replaced."""

    def exec_module(self, module: ModuleType) -> None:
        """Put the present module in the place of the released one."""
        assert module.__spec__ is not None
        present = importlib.import_module(module.__spec__.loader_state)
        sys.modules[module.__name__] = present


def moved(module: str, **new_homes: str) -> Callable[[str], object]:
    """Make a ``__getattr__`` for ``module`` that finds each name in its new home.

    The import waits until the name is asked for, so it may point to a later layer.
    """

    def find(name: str) -> object:
        if name not in new_homes:
            raise AttributeError(f"module {module!r} has no attribute {name!r}")
        return getattr(importlib.import_module(new_homes[name]), name)

    return find
