from . import datasets, pipeline, simulation, viz
from .beamformer import HMMBeamformer
from .coreg import CoregSearch, ParameterSearch
from .inverse import PEBInverse, compare_models
from .io import read_estimator
from .kalman import KalmanEM
from .states import HMMSegmenter, StateSequence

__version__: str
__all__ = [
    "CoregSearch",
    "HMMBeamformer",
    "HMMSegmenter",
    "KalmanEM",
    "PEBInverse",
    "ParameterSearch",
    "StateSequence",
    "compare_models",
    "datasets",
    "pipeline",
    "read_estimator",
    "simulation",
    "viz",
]
