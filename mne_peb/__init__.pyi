from . import datasets, pipeline, simulation, viz
from .anatomy import AnatomyBenchmark, AnatomyGroup, MeshLibrary
from .atlas import Atlas
from .averaging import ParameterSearch
from .beamformer import HMMBeamformer
from .comparison import compare_models, cross_validate, select_models
from .coreg import CoregSearch
from .inverse import PEBInverse
from .kalman import KalmanEM
from .reading import read_estimator
from .recordings import (
    apply_montage,
    average_conditions,
    estimate_noise,
    make_epochs,
    read_noise,
    read_recording,
)
from .states import HMMSegmenter, StateSequence

__version__: str
__all__ = [
    "AnatomyBenchmark",
    "AnatomyGroup",
    "Atlas",
    "CoregSearch",
    "HMMBeamformer",
    "HMMSegmenter",
    "KalmanEM",
    "MeshLibrary",
    "PEBInverse",
    "ParameterSearch",
    "StateSequence",
    "apply_montage",
    "average_conditions",
    "compare_models",
    "cross_validate",
    "datasets",
    "estimate_noise",
    "make_epochs",
    "pipeline",
    "read_estimator",
    "read_noise",
    "read_recording",
    "select_models",
    "simulation",
    "viz",
]
