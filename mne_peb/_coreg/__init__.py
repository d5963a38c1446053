"""The head's position, from the evidence."""

from .._averaging import ParameterSearch
from .search import CoregSearch

__all__ = ["CoregSearch", "ParameterSearch"]
