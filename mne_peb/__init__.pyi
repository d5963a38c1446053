from . import datasets, pipeline, simulation, viz
from .inverse import PEBInverse, compare_models
from .io import read_estimator

__version__: str
__all__ = [
    "PEBInverse",
    "compare_models",
    "datasets",
    "pipeline",
    "read_estimator",
    "simulation",
    "viz",
]
