"""How small a distortion of the cortex an inversion can detect."""

from .benchmark import AnatomyBenchmark
from .group import AnatomyGroup, select_models
from .library import MeshLibrary
from .validation import cross_validate

__all__ = [
    "AnatomyBenchmark",
    "AnatomyGroup",
    "MeshLibrary",
    "cross_validate",
    "select_models",
]
