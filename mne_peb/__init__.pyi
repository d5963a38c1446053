from . import datasets, pipeline, simulation, viz
from .anatomy import AnatomyBenchmark, AnatomyGroup, MeshLibrary
from .averaging import ParameterSearch
from .beamformer import HMMBeamformer
from .comparison import compare_models, cross_validate, select_models
from .coreg import CoregSearch
from .inverse import PEBInverse
from .kalman import KalmanEM
from .reading import read_estimator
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
