"""Where sources are: in MNI coordinates, by the names of regions, and for other viewers."""

from .atlas import Atlas

__all__ = ["Atlas"]
