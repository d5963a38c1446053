"""Independent sources plus smooth ones, as in SPM's LORETA."""

from ..components import Component, Diagonal, Smooth
from .base import Prior, Problem


def _components(problem: Problem) -> list[Component]:
    return [Diagonal(), Smooth()]


PRIOR = Prior.weighted("loreta", "smooth minimum norm", _components)
