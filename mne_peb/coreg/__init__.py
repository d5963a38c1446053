"""Head position, and other parameters of the model, from the evidence."""

from .parameters import ParameterSearch
from .search import CoregSearch

__all__ = ["CoregSearch", "ParameterSearch"]
