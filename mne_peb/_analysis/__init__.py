"""From a recording to its sources, with every choice that changes the answer."""

from .localize import localize
from .result import Localization

__all__ = ["Localization", "localize"]
