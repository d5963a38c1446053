from . import datasets, pipeline, simulation, viz
from .anatomy import AnatomyBenchmark, AnatomyGroup, MeshLibrary
from .atlas import Atlas
from .averaging import ParameterSearch
from .beamformer import HMMBeamformer
from .comparison import (
    compare_models,
    cross_validate,
    evidence_over_time,
    select_models,
)
from .coreg import CoregSearch
from .group import GroupPrior, cluster_test, compare_states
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
    "GroupPrior",
    "HMMBeamformer",
    "HMMSegmenter",
    "KalmanEM",
    "MeshLibrary",
    "PEBInverse",
    "ParameterSearch",
    "StateSequence",
    "apply_montage",
    "average_conditions",
    "cluster_test",
    "compare_models",
    "compare_states",
    "cross_validate",
    "datasets",
    "estimate_noise",
    "evidence_over_time",
    "make_epochs",
    "pipeline",
    "read_estimator",
    "read_noise",
    "read_recording",
    "select_models",
    "simulation",
    "viz",
]
