"""The head as a conductor: its geometry, and fast MEG fields."""

from .model import HeadModel

__all__ = ["HeadModel"]
