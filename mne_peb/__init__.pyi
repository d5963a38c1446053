from . import datasets, pipeline, simulation, viz
from .anatomy import (
    AnatomyBenchmark,
    AnatomyGroup,
    MeshLibrary,
    cross_validate,
    select_models,
)
from .beamformer import HMMBeamformer
from .coreg import CoregSearch, ParameterSearch
from .inverse import PEBInverse, compare_models
from .io import read_estimator
from .kalman import KalmanEM
from .states import HMMSegmenter, StateSequence

__version__: str
__all__ = [
    "AnatomyBenchmark",
    "AnatomyGroup",
    "CoregSearch",
    "HMMBeamformer",
    "HMMSegmenter",
    "KalmanEM",
    "MeshLibrary",
    "PEBInverse",
    "ParameterSearch",
    "StateSequence",
    "compare_models",
    "cross_validate",
    "datasets",
    "pipeline",
    "read_estimator",
    "select_models",
    "simulation",
    "viz",
]
