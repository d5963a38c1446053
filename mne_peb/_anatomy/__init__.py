"""How small a distortion of the cortex an inversion can detect."""

# These two names had this import path in release 0.1.
from .._comparison import cross_validate, select_models
from .benchmark import AnatomyBenchmark
from .group import AnatomyGroup
from .library import MeshLibrary

__all__ = [
    "AnatomyBenchmark",
    "AnatomyGroup",
    "MeshLibrary",
    "cross_validate",
    "select_models",
]
