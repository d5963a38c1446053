"""The package's own classes in a saved file. Their names and fields are the format."""

import dataclasses
import importlib
import inspect

from .._typing import Json

# The name in a file, and where its class lives. A class may move, but keeps its name.
ESTIMATORS = {
    "PEBInverse": "mne_peb.inverse",
    "HMMSegmenter": "mne_peb.states",
    "HMMBeamformer": "mne_peb.beamformer",
    "KalmanEM": "mne_peb.kalman",
    "CoregSearch": "mne_peb.coreg",
    "ParameterSearch": "mne_peb.averaging",
    "AnatomyBenchmark": "mne_peb.anatomy",
    "GroupPrior": "mne_peb.group",
}
RECORDS = {
    "InverseFit": "mne_peb.inverse.record",
    "SegmenterFit": "mne_peb.states.record",
    "BeamformerFit": "mne_peb.beamformer.record",
    "KalmanFit": "mne_peb.kalman.record",
    "CoregFit": "mne_peb.coreg.record",
    "ParameterFit": "mne_peb.averaging.parameters",
    "AnatomyFit": "mne_peb.anatomy.benchmark",
    "GroupFit": "mne_peb.group.prior",
    "Sources": "mne_peb.cortex",
    "SensorSpace": "mne_peb.sensors",
    "Signature": "mne_peb.inverse.signature",
    "Posterior": "mne_peb.inverse.posterior",
    "MixturePosterior": "mne_peb.inverse.sampled",
    "SourceRegion": "mne_peb.evidence.focal.regions",
    "Choice": "mne_peb.inverse.choice",
    "Features": "mne_peb.states.features",
    "Chain": "mne_peb.states.hmm",
    "StateSpace": "mne_peb.kalman.record",
    "Parameters": "mne_peb.kalman.model",
    "ModelAverage": "mne_peb.averaging",
    "GridPosterior": "mne_peb.evidence.grid",
}
# Classes whose constructor's arguments are all that they hold.
PLAIN = {"StateSequence": "mne_peb.states"}
CLASSES = {**ESTIMATORS, **RECORDS, **PLAIN}


class NewerFormatError(Exception):
    """A file holds a field that this release does not know."""


def find(name: str) -> type:
    """Give the class behind a name in a file."""
    return getattr(importlib.import_module(CLASSES[name]), name)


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
    return dict(settings=settings, record=record)


def build(name: str, fields: Json) -> object:
    """Undo :func:`take_apart`. What an older file lacks gets the class's default."""
    cls = find(name)
    if name in ESTIMATORS:
        return _build_estimator(cls, fields["settings"], fields["record"])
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
