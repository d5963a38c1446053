"""Find the recordings and head models among MNE-BIDS-Pipeline's derivatives."""

import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import mne
from mne_bids import BIDSPath

from ..._base.checks import name_list
from ..._base.logging import warn
from ..._base.typing import Json
from ...exceptions import IgnoredWarning
from .._arguments import uses_template
from .._files import Contents, Files
from .._output import safe_name
from .._settings import StudySettings

_NAME = re.compile(r"(?:[a-z]+-[^_-]+_)+(raw|epo|ave|cov|fwd|trans)\.fif")
# The stage of each kind of recording that we take, best first.
_STAGES = {"raw": ("clean", "regress", "filt"), "epo": ("clean",), "ave": (None,)}
_SUFFIXES = {"evoked": "ave", "epochs": "epo", "raw": "raw"}
# Files whose times are within this many seconds may just have been copied together.
_SAME_TIME = 600
# The event that the pipeline cuts rest at, whatever the task is called.
_REST_EVENT = dict(rest=3000)
_Key = tuple[str | None, ...]
_SET_UP = ("acquisition", "recording", "space")
_ENTITIES = dict(
    sub="subject",
    ses="session",
    task="task",
    acq="acquisition",
    run="run",
    proc="processing",
    space="space",
    recording="recording",
    split="split",
    desc="description",
)
_IDENTITY = ("subject", "session", "task", "run", *_SET_UP)


@dataclass(frozen=True)
class _Entry:
    path: Path
    suffix: str
    entities: Json

    def key(self, names: Iterable[str]) -> _Key:
        return tuple(self.entities[name] for name in names)


@dataclass(frozen=True)
class Unit:
    """One recording of a study.

    Attributes
    ----------
    entities : dict
        Its subject, session, task, run and so on, as ``mne_bids.BIDSPath`` takes them.
    datatype : str
        "meg" or "eeg".
    files : Files
        Its inputs.
    warnings : tuple of str
        What is missing among them.
    condition : str | None
        That of the whole recording, by its name or by the table of subjects.
    """

    entities: Json
    datatype: str
    files: Files
    warnings: tuple[str, ...] = ()
    condition: str | None = None

    def _path(self, root: Path | None = None) -> BIDSPath:
        return BIDSPath(**self.entities, datatype=self.datatype, root=root, check=False)

    @property
    def name(self) -> str:
        """Its BIDS name, without a suffix."""
        return self._path().basename

    def folder(self, root: Path) -> Path:
        """Give the folder of its results."""
        return self._path(root).directory

    def naming(self, description: str, suffix: str) -> str:
        """Name one of its results."""
        return bids_name(self.name, description, suffix)


def white_noise_warning(names: list[str]) -> str:
    """Say that some recordings have nothing to take their noise from."""
    return (
        f"Found no noise covariance or empty-room recording for {name_list(names)}, "
        "so their noise is their own baseline's, or else taken to be white. Give one, or "
        "pass --noise-cov none for white noise."
    )


def bids_name(stem: str, description: str, suffix: str) -> str:
    """Add a ``desc`` entity and a suffix to a BIDS name."""
    return f"{stem}_desc-{safe_name(description, '')}_{suffix}"


def _entities(name: str) -> Json:
    """Read a file's name. MNE-BIDS writes any label, but reads only letters and digits."""
    pairs = dict(part.split("-") for part in name.split("_")[:-1])
    return {entity: pairs.get(key) for key, entity in _ENTITIES.items()}


def _entries(folder: Path) -> list[_Entry]:
    found = []
    for path in sorted(folder.iterdir()):
        if match := _NAME.fullmatch(path.name):
            entities = _entities(path.name)
            # MNE follows the links from a split recording's first part to the others.
            first = entities["split"] is None or entities["split"].lstrip("0") == "1"
            if first and entities["subject"] and not entities["description"]:
                found.append(_Entry(path, match[1], entities))
    return found


def _recordings(entries: list[_Entry], settings: StudySettings) -> list[_Entry]:
    """Pick one kind of data for each task, and the last stage of each run."""
    continuous = (
        settings.states
        or settings.has_rhythms
        or settings.coreg
        or settings.beamformer
        or settings.anatomy
    )
    kinds = ["raw", "epo", "ave"] if continuous else ["ave", "epo", "raw"]
    if settings.induced or settings.fits_patterns:
        kinds = ["epo", "raw", "ave"]
    kinds = kinds if settings.data == "auto" else [_SUFFIXES[settings.data]]
    usable = [
        each
        for each in entries
        if each.suffix in kinds
        and each.entities["processing"] in _STAGES[each.suffix]
        and each.entities["task"] not in (None, "noise")
    ]
    usable.sort(
        key=lambda e: (
            kinds.index(e.suffix),
            _STAGES[e.suffix].index(e.entities["processing"]),
            -e.path.stat().st_mtime,  # a rerun may have split a file that was whole
        )
    )
    kind_of: dict[_Key, str] = {}
    chosen: dict[_Key, _Entry] = {}
    for each in usable:
        if kind_of.setdefault(each.key(["task", *_SET_UP]), each.suffix) == each.suffix:
            chosen.setdefault(each.key(_IDENTITY), each)
    return sorted(chosen.values(), key=lambda each: each.path)


def _companion(
    entries: list[_Entry],
    recording: _Entry,
    suffix: str,
    tasks: list[str | None] | None,
) -> Path | None:
    """Find a recording's forward, transform or covariance, by the first task that has one.

    Before version 1.10 their names hold a task, and since then they do not. A rerun leaves
    the old files, so one with the recording's task counts only if it is clearly the newer.
    """
    candidates = [
        e
        for e in entries
        if e.suffix == suffix and e.key(_SET_UP) == recording.key(_SET_UP)
    ]
    candidates = [
        e for e in candidates if e.entities["run"] in (None, recording.entities["run"])
    ]
    if tasks is None:
        tasks = [
            recording.entities["task"],
            None,
            *(each.entities["task"] for each in candidates),
        ]
    candidates = [each for each in candidates if each.entities["task"] in tasks]
    taskless = [
        e.path.stat().st_mtime for e in candidates if e.entities["task"] is None
    ]
    candidates = [
        e
        for e in candidates
        if e.entities["task"] in (None, "noise")
        or e.entities["task"] != recording.entities["task"]
        or e.path.stat().st_mtime > max(taskless, default=-_SAME_TIME) + _SAME_TIME
    ]
    candidates.sort(
        key=lambda e: (
            tasks.index(e.entities["task"]),
            e.entities["processing"] == "adhoc",
        )
    )
    return candidates[0].path if candidates else None


def _is_rest(entries: list[_Entry], recording: _Entry) -> bool:
    """Tell whether a task is rest: by its epochs' one event, or else by its name."""
    task = recording.entities["task"]
    if task == "rest" or recording.suffix == "ave":
        return task == "rest"
    for each in entries:
        if each.suffix == "epo" and each.entities["task"] == task:
            with suppress(Exception):  # if it is broken, its job says so
                epochs = mne.read_epochs(each.path, preload=False, verbose="error")
                return epochs.event_id == _REST_EVENT
    return "rest" in task.lower()


def _noise(entries: list[_Entry], recording: _Entry, choice: str) -> Path | None:
    """Find a recording's covariance, or else the empty-room recording."""
    task = recording.entities["task"]
    choices: dict[str, list[str | None]] = dict(
        emptyroom=["noise"], rest=["rest"], baseline=[task, None], none=[]
    )
    tasks: list[str | None]
    if choice != "auto":
        tasks = choices[choice]
    elif _is_rest(entries, recording):  # a baseline's covariance would whiten it away
        tasks = ["noise"]
    elif recording.suffix == "raw":
        tasks = ["noise", task, None, "rest"]
    else:
        tasks = [task, None, "noise", "rest"]
    found = _companion(entries, recording, "cov", tasks)
    for stage in _STAGES["raw"] if "noise" in tasks else ():
        at_stage = [each for each in entries if each.entities["processing"] == stage]
        found = found or _companion(at_stage, recording, "raw", ["noise"])
    if found is None and choice not in ("auto", "none"):
        return recording.path.with_name(f"{choice}_cov.fif")  # its job then fails
    return found


def find_anatomy(
    subjects_dir: Path, subject: str | None, session: str | None, forward: Path | None
) -> dict[str, Path | None]:
    """Find the source space, the BEM and the surfaces in the FreeSurfer folder."""
    names = [f"sub-{subject}_ses-{session}", subject, f"sub-{subject}"]
    has_eeg = None
    # The forward knows best, a template included. If it is broken, its job says so.
    with suppress(Exception):
        given = mne.read_forward_solution(forward, verbose="error")
        has_eeg = "eeg" in given["info"].get_channel_types()
        names.insert(0, Path(given["src"][0]["subject_his_id"]).name)
    folder = next(
        (subjects_dir / n for n in names if n and (subjects_dir / n / "bem").is_dir()),
        None,
    )
    if folder is None:
        return {}
    spaces = sorted(
        (folder / "bem").glob("*-src.fif"),
        key=lambda p: ("oct6" not in p.name.replace("-", ""), p),
    )
    # The pipeline takes one layer for MEG alone, and three layers serve any sensors.
    most_first = 1 if has_eeg is False else -1
    models = sorted(
        (folder / "bem").glob("*-bem-sol.fif"),
        key=lambda p: (most_first * p.name.count("-"), "5120" not in p.name, p),
    )
    surf = folder / "surf" if (folder / "surf").is_dir() else None
    return dict(src=next(iter(spaces), None), bem=next(iter(models), None), surf=surf)


def freesurfer_folder(root: Path, settings: StudySettings) -> Path:
    if settings.subjects_dir is None:
        usual = root.parent / "freesurfer"
        return usual / "subjects" if (usual / "subjects").is_dir() else usual
    if not (folder := Path(settings.subjects_dir).expanduser().resolve()).is_dir():
        raise FileNotFoundError(f"The FreeSurfer folder {folder} does not exist.")
    return folder


def _unit(
    entries: list[_Entry],
    recording: _Entry,
    subjects_dir: Path,
    settings: StudySettings,
) -> Unit:
    forward, trans = (
        _companion(entries, recording, suffix, None) for suffix in ("fwd", "trans")
    )
    cov = _noise(entries, recording, settings.noise_cov)
    anatomy = find_anatomy(
        subjects_dir,
        recording.entities["subject"],
        recording.entities["session"],
        forward,
    )
    files = Files(recording.path, trans, forward=forward, cov=cov, **anatomy)
    if cov is not None and cov.name.endswith("_cov.fif"):
        rank = cov.with_name(cov.name.replace("_cov.fif", "_rank.json"))
        files = replace(files, rank=rank if rank.exists() else None)
    entities = dict(zip(_IDENTITY, recording.key(_IDENTITY), strict=True))
    unit = Unit(entities, recording.path.parent.name, files)
    if cov is None and settings.noise_cov == "auto":
        # On the template a response's own baseline serves, and its report says so.
        is_response = recording.suffix != "raw" and not _is_rest(entries, recording)
        if not (is_response and uses_template(Contents(files), settings)):
            return replace(unit, warnings=(white_noise_warning([unit.name]),))
    return unit


def _warn_of_subjects_without_data(
    root: Path, found: list[_Entry], settings: StudySettings
) -> None:
    """Name the subjects' and sessions' folders in which no recording was found."""
    if settings.subjects or settings.sessions:  # a name that is not found is an error
        return
    used = {folder for each in found for folder in each.path.parents}
    folders = sorted(filter(Path.is_dir, root.glob("sub-*")))
    folders += [
        ses for sub in folders if sub in used for ses in sorted(sub.glob("ses-*/"))
    ]
    if passed_over := [
        folder.relative_to(root).as_posix()
        for folder in folders
        if folder not in used
        and folder.relative_to(root).parts[0] not in ("sub-average", "sub-emptyroom")
    ]:
        warn(
            f"Found no preprocessed recording in {name_list(passed_over, 50)}, so they are "
            "left out. Check the files' names, and --data.",
            IgnoredWarning,
        )


def find_units(root: Path, settings: StudySettings) -> dict[str, list[Unit]]:
    """List the recordings that the settings select, by subject."""
    if not root.is_dir():
        raise FileNotFoundError(f"The derivatives folder {root} does not exist.")
    subjects_dir = freesurfer_folder(root, settings)
    found = []
    for folder in sorted(
        [*root.glob("sub-*/[me]eg"), *root.glob("sub-*/ses-*/[me]eg")]
    ):
        entries = _entries(folder)
        for each in _recordings(entries, settings):
            if each.entities["subject"] not in ("average", "emptyroom"):
                found.append((entries, each))
    if not found:
        raise ValueError(
            f"{root} holds no preprocessed recording. Give MNE-BIDS-Pipeline's derivatives "
            "folder, which has files such as sub-01/meg/sub-01_task-T_ave.fif."
        )
    _warn_of_subjects_without_data(root, [each for _, each in found], settings)
    for entity, prefix in ("subject", "sub-"), ("session", "ses-"), ("task", "task-"):
        wanted = {name.removeprefix(prefix) for name in getattr(settings, f"{entity}s")}
        present = {each.entities[entity] for _, each in found}
        if wanted - present:
            raise ValueError(
                f"There is no {entity} {name_list(sorted(wanted - present))}. Found: "
                f"{name_list(sorted(filter(None, present))) or 'none'}."
            )
        found = [
            pair for pair in found if not wanted or pair[1].entities[entity] in wanted
        ]
    units: dict[str, list[Unit]] = {}
    for entries, each in found:
        units.setdefault(each.entities["subject"], []).append(
            _unit(entries, each, subjects_dir, settings)
        )
    return units
