"""All that a step reads, from which its key is made: settings, files and versions."""

import functools
import hashlib
import json
from contextlib import suppress
from dataclasses import fields
from importlib import metadata
from pathlib import Path

from .._base.checks import as_list
from .._base.typing import Json
from .._data.files.parts import file_parts
from .._data.files.position_tables import find_sidecar
from .._data.files.recordings import sidecars
from .._forward.parcellation import annot_files
from ._settings import Settings, StudySettings
from ._steps import STEPS
from ._work import Step

# The settings that choose the recordings, their files and the steps, and where those run.
# What they have chosen is in the key. Any setting that is not listed here, and that no step
# names as its own, bears on every step.
NOT_READ_BY_STEPS = """subjects sessions tasks data subjects_dir participants groups n_jobs
scheduler coreg beamformer kalman anatomy morph group_prior formula within step tfce
estimates""".split()
# Whether these are there decides which head is used, and so how the data are prepared.
_HEAD_FILES = "forward", "trans", "src", "bem"
# Of FreeSurfer's many files, only these are read.
_SUBJECT_FILES = (
    "surf/?h.white",
    "surf/?h.pial",
    "surf/?h.sphere",
    "surf/?h.sphere.reg",
    "bem/*-head.fif",
    "label/?h.aparc.annot",
    "mri/transforms/talairach.xfm",
    "mri/orig.mgz",
    "mri/T1.mgz",
)
_PACKAGES = ("mne-peb", "mne", "numpy", "scipy", "scikit-learn", "hmmlearn")

version = functools.cache(metadata.version)


def common_settings(settings: Settings) -> list[str]:
    """List the settings that shape the data, and so bear on every step."""
    named = {name for step in STEPS.values() for name in step.settings}
    names = (field.name for field in fields(settings))
    return [name for name in names if name not in {*named, *NOT_READ_BY_STEPS}]


def _parts(name: str, path: Path) -> list[Path]:
    """List the files that are read for one input."""
    if name == "surf":
        subject = path.absolute().parent
        return sorted(p for pattern in _SUBJECT_FILES for p in subject.glob(pattern))
    if name == "talairach":
        folders = [path.absolute().parent, *path.absolute().parents[1:2]]
        volumes = [folder / n for folder in folders for n in ("orig.mgz", "T1.mgz")]
        return [path, *filter(Path.is_file, volumes)]
    if name == "montage" and (sidecar := find_sidecar(path)):
        return [path, sidecar]
    return file_parts(path) + sidecars(path)


def _digest(name: str, path: Path) -> str:
    digest = hashlib.sha256()
    for part in _parts(name, path):
        with open(part, "rb") as file:
            digest.update(hashlib.file_digest(file, "sha256").digest())
    return digest.hexdigest()


def _as_parsed(name: str, value: object) -> object:
    """Give a logged setting as it is held, which may differ from how it is spelled."""
    parse = StudySettings.__dataclass_fields__[name].metadata["parse"]
    return json.loads(json.dumps(parse(name, value))) if parse else value


class Reads:
    """Describes what each step of a job reads. A file is hashed once."""

    def __init__(self, paths: dict[str, Path], settings: Settings) -> None:
        self.paths = dict(paths)
        self.settings = settings
        montage = settings.montage
        if isinstance(montage, str) and (file := Path(montage).expanduser()).is_file():
            self.paths["montage"] = file
        if settings.atlas:
            folder = self.paths["surf"].absolute().parent if "surf" in paths else None
            with suppress(ValueError, OSError):  # which the step will report
                files = annot_files(list(map(str, as_list(settings.atlas))), folder)
                self.paths |= {f"atlas {n}": path for n, path in enumerate(files)}
        self._digest = functools.cache(_digest)

    def of(self, step: Step) -> Json:
        """Give a step's settings, input files and versions, as JSON types."""
        settings = self.settings
        names = [*common_settings(settings), *step.settings]
        files = [name for name in (*step.files, "montage") if name in self.paths]
        files += [name for name in self.paths if name.startswith("atlas")]
        stated = {field.name for field in fields(settings)}  # and not derived
        described = dict(
            # One recording has none of a study's settings.
            settings={name: getattr(settings, name, None) for name in names},
            given=[n for n in names if n in stated and settings.is_given(n)],
            inputs={
                name: dict(
                    name=self.paths[name].name,
                    sha256=self._digest(name, self.paths[name]),
                )
                for name in files
            },
            head=[name for name in _HEAD_FILES if name in self.paths],
            version=version("mne-peb"),
            packages={name: version(name) for name in _PACKAGES},
        )
        return json.loads(json.dumps(described))

    def has_same_data(self, step: Step, record: Json) -> bool:
        """Tell whether a step's record is of the present files, prepared alike.

        Only settings that were given count, since the form of a default may change.
        """
        present = self.of(step)
        names = set(common_settings(self.settings)) - {"no_figures"}
        given = names.intersection([*record.get("given", names), *present["given"]])
        then = record.get("settings", {})
        return record.get("inputs") == present["inputs"] and all(
            _as_parsed(name, then.get(name)) == present["settings"][name]
            for name in given
        )
