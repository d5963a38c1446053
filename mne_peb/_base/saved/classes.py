"""The package's own classes in a saved file. Their names and fields are the format."""

import dataclasses
import importlib
import inspect
from types import ModuleType

from ..typing import Json

# The name in a file, and where its class lives. A class may move, but keeps its name.
ESTIMATORS = {
    "PEBInverse": "mne_peb._inverse.estimator",
    "HMMSegmenter": "mne_peb._ongoing.hmm.segmenter",
    "HMMBeamformer": "mne_peb._ongoing.beamformer.estimator",
    "KalmanEM": "mne_peb._inverse.kalman.estimator",
    "CoregSearch": "mne_peb._model_selection.coreg.search",
    "ParameterSearch": "mne_peb._model_selection.parameter_search",
    "AnatomyBenchmark": "mne_peb._model_selection.anatomy.benchmark",
    "GroupPrior": "mne_peb._group.prior",
    **dict.fromkeys(
        "Prior IID LORETA EBB GS ARD MSP SBL EarlySBL Focal Auto Components".split(),
        "mne_peb._inverse.priors",
    ),
    "SavedPrior": "mne_peb._inverse.priors.components",
}
RECORDS = {
    "Localization": "mne_peb._localize.result",
    "Finding": "mne_peb._localize.findings",
    "Measures": "mne_peb._inverse.changes.measures",
    "Decision": "mne_peb._localize.decisions",
    "Description": "mne_peb._localize.describe",
    "Rhythms": "mne_peb._localize.rhythms",
    "Spectra": "mne_peb._ongoing.rhythms.spectra",
    "Connections": "mne_peb._ongoing.rhythms.connectivity",
    "Head": "mne_peb._forward.head",
    "Subject": "mne_peb._group.subject",
    "InverseFit": "mne_peb._inverse.record",
    "SegmenterFit": "mne_peb._ongoing.hmm.record",
    "BeamformerFit": "mne_peb._ongoing.beamformer.record",
    "KalmanFit": "mne_peb._inverse.kalman.record",
    "CoregFit": "mne_peb._model_selection.coreg.record",
    "ParameterFit": "mne_peb._model_selection.parameter_search",
    "AnatomyFit": "mne_peb._model_selection.anatomy.benchmark",
    "GroupFit": "mne_peb._group.prior",
    "Sources": "mne_peb._forward.sources",
    "SensorSpace": "mne_peb._data.whitening.space",
    "Signature": "mne_peb._inverse.record",
    "Posterior": "mne_peb._inverse.posterior",
    "MixturePosterior": "mne_peb._inverse.mixture",
    "SourceRegion": "mne_peb._inverse.mixture",
    "JointPosterior": "mne_peb._inverse.joint",
    "FoundSource": "mne_peb._multidipole",
    "Alternative": "mne_peb._multidipole",
    "Features": "mne_peb._ongoing.hmm.features",
    "Chain": "mne_peb._ongoing.hmm.model",
    "StateSpace": "mne_peb._inverse.kalman.record",
    "Parameters": "mne_peb._inverse.kalman.model",
    "ModelAverage": "mne_peb._model_selection.averaging",
    "GridPosterior": "mne_peb._model_selection.grid",
}
# Classes whose constructor's arguments are all that they hold.
PLAIN = {"StateSequence": "mne_peb._data.states.sequence"}
# Classes that are stored as the dicts that they are.
_DICTS = {"TrialNoise": "mne_peb._data.trial_noise"}
CLASSES = {**ESTIMATORS, **RECORDS, **PLAIN}


class NewerFormatError(Exception):
    """A file holds a field that this release does not know."""


def find(name: str) -> type:
    """Give the class behind a name in a file."""
    return getattr(importlib.import_module({**CLASSES, **_DICTS}[name]), name)


def bem_solver() -> ModuleType:
    """Give the module that solves a conductor which is saved without its solution."""
    return importlib.import_module("mne_peb._forward.bem")


def _kernels() -> ModuleType:
    """Give the module that rebuilds the kernels which a fit is saved without."""
    return importlib.import_module("mne_peb._inverse.saved_kernels")


def field_names(name: str) -> list[str]:
    """List what a file holds of a class that is no estimator."""
    if name in RECORDS:
        return [field.name for field in dataclasses.fields(find(name))]
    return list(inspect.signature(find(name)).parameters)


def take_apart(name: str, value: object) -> dict[str, object]:
    """Give an object's fields by their names in the file."""
    if name not in ESTIMATORS:
        return {field: getattr(value, field) for field in field_names(name)}
    settings = {
        key: each for key, each in vars(value).items() if not key.startswith("_")
    }
    record = settings.pop("record_", None)
    if name == "PEBInverse" and record is not None:
        record = _kernels().leave_out(record, settings["forward"])
    return dict(settings=settings, record=record)


def build(name: str, fields: Json) -> object:
    """Undo :func:`take_apart`. What an older file lacks gets the class's default."""
    cls = find(name)
    if name in ESTIMATORS:
        settings, record = fields["settings"], fields["record"]
        if name == "PEBInverse" and record is not None:
            record = _kernels().restore(record, settings["forward"])
        return _build_estimator(cls, settings, record)
    if name in PLAIN:  # restored as it was, without the checks on a user's arguments
        result: object = object.__new__(cls)
        vars(result).update(fields)
        return result
    if unknown := sorted(set(fields) - set(field_names(name))):
        raise NewerFormatError(f"{name}.{unknown[0]}")
    return cls(**fields)


def _build_estimator(cls: type, settings: Json, record: object) -> object:
    known = inspect.signature(cls).parameters
    estimator = cls(**{key: each for key, each in settings.items() if key in known})
    # Attributes that a user has added come back too.
    vars(estimator).update(
        {key: each for key, each in settings.items() if key not in known}
    )
    if record is not None:
        estimator.record_ = record
    return estimator
