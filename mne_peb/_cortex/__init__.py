"""The source side: lead fields, neighbourhoods, smoothing and estimates."""

from .estimates import label_indices, make_estimate, make_map
from .green import Green
from .orientation import Orientation
from .patches import spread_evenly
from .sources import Sources, read_gain, read_sources

__all__ = [
    "Green",
    "Orientation",
    "Sources",
    "label_indices",
    "make_estimate",
    "make_map",
    "read_gain",
    "read_sources",
    "spread_evenly",
]
