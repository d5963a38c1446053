"""The default method: sets of dipoles and patches, each scored by its evidence.

Read ``fit`` first. ``noise`` whitens the data, and ``background`` is what all sets share.
``evidence`` scores a set, whose sources ``candidates`` and ``windows`` place in space and
time. ``search`` finds the sets that count, and ``posterior`` lists their sources.
``doc/methods.rst`` has the equations.
"""

from .fit import Brain, SourceFit, fit_sources
from .found import FoundSource
from .patches import Cortex
from .posterior import Alternative
from .response import Response

__all__ = [
    "Alternative",
    "Brain",
    "Cortex",
    "FoundSource",
    "Response",
    "SourceFit",
    "fit_sources",
]
