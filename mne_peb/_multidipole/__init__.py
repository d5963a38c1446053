"""The default method: sets of dipoles and patches, each scored by its evidence.

Read ``fit`` first. ``whitening`` whitens the data, and ``background`` is what all sets
share. ``candidates`` and ``windows`` place a source in space and time. ``evidence`` and
``sets`` score a set, and ``search`` finds those that count. ``posterior`` lists their
sources, and ``ongoing`` asks whether each is a response. ``patterns`` is the way in for
data without a time axis, from ``power_changes`` or ``steady_state``. ``doc/methods.rst``
has the equations.
"""

from .fit import Brain, SourceFit, fit_sources
from .found import FoundSource
from .patches import Cortex
from .patterns import Patterns
from .posterior import Alternative, thinned
from .power_changes import PowerChanges
from .response import Response
from .segments import Segments
from .steady_state import Coefficients, steady_patterns

__all__ = [
    "Alternative",
    "Brain",
    "Coefficients",
    "Cortex",
    "FoundSource",
    "Patterns",
    "PowerChanges",
    "Response",
    "Segments",
    "SourceFit",
    "fit_sources",
    "steady_patterns",
    "thinned",
]
