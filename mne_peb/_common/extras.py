"""Libraries that only some results need, and that a plain install leaves out."""

import importlib
from types import ModuleType

# Each module's package, and our extra that brings it.
_EXTRAS = {
    "mne_connectivity": ("mne-connectivity", "connectivity"),
}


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
