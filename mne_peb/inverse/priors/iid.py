"""Independent sources of equal variance: the minimum norm."""

from ..components import Component, Diagonal
from .base import Prior, Problem


def _components(problem: Problem) -> list[Component]:
    return [Diagonal()]


PRIOR = Prior.weighted("iid", "minimum norm", _components)
