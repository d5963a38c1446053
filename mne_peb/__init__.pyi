from . import datasets, exceptions, pipeline, priors, simulation, viz
from ._analysis import Localization, localize
from ._anatomy import AnatomyBenchmark, AnatomyGroup, MeshLibrary
from ._atlas import Atlas
from ._averaging import ParameterSearch
from ._beamformer import HMMBeamformer
from ._comparison import (
    compare_models,
    cross_validate,
    evidence_over_time,
    select_models,
)
from ._coreg import CoregSearch
from ._group import GroupPrior, cluster_test, compare_states
from ._head import FsaverageMorph, Head, template_head
from ._inverse import PEBInverse
from ._kalman import KalmanEM
from ._saved_files.reading import read_estimator
from ._states import HMMSegmenter, StateSequence
from ._study import Study, prepare_study
from ._user_data import (
    TrialNoise,
    apply_montage,
    average_conditions,
    estimate_noise,
    make_epochs,
    read_noise,
    read_recording,
)

__version__: str
__all__ = [
    "AnatomyBenchmark",
    "AnatomyGroup",
    "Atlas",
    "CoregSearch",
    "FsaverageMorph",
    "GroupPrior",
    "HMMBeamformer",
    "HMMSegmenter",
    "Head",
    "KalmanEM",
    "Localization",
    "MeshLibrary",
    "PEBInverse",
    "ParameterSearch",
    "StateSequence",
    "Study",
    "TrialNoise",
    "apply_montage",
    "average_conditions",
    "cluster_test",
    "compare_models",
    "compare_states",
    "cross_validate",
    "datasets",
    "estimate_noise",
    "evidence_over_time",
    "exceptions",
    "localize",
    "make_epochs",
    "pipeline",
    "prepare_study",
    "priors",
    "read_estimator",
    "read_noise",
    "read_recording",
    "select_models",
    "simulation",
    "template_head",
    "viz",
]
