"""The head's position, from the evidence."""

from ..averaging import ParameterSearch  # its import path in release 0.1
from .search import CoregSearch

__all__ = ["CoregSearch", "ParameterSearch"]
