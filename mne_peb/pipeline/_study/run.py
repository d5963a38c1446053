"""Run a study."""

import json
import logging
import os
import shutil
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import asdict, replace
from pathlib import Path

import pandas as pd

from ... import __version__
from ..._base.logging import logger, logging_each_warning_once, warn
from ..._base.saved.files import atomic_write, is_full_disk
from ..._base.typing import PathLike
from ..._group.design import Design
from ..._localize.flags import flag_of
from ...exceptions import DataWarning
from .._errors import one_line
from .._lock import LOCK, locked
from .._runner import remove_leftovers, write_json
from .._settings import StudySettings
from .._steps import STEPS
from .._work import SharedModel
from .assignment import check_conditions, log_assignment, with_conditions
from .design import read_design
from .discovery import Unit, find_units, white_noise_warning
from .folder import find_plain_units
from .group import write_group
from .shared import FOLDER, MODELS, fit_shared, shared_model
from .subject import Outcome, Pass, make_job, run_subject
from .workers import run_locally, run_on_cluster

_DESCRIPTION = "dataset_description.json"
_OF_INVERSIONS = """prior depth orientation loose fit_to fit_alone diagonal_noise
trial_noise deep group_prior morph""".split()
# BIDS has no rules for source estimates, estimators, their tables and logs, or a group.
_BIDSIGNORE = """\
/group
/models
*.stc
*.h5
*.gii
*.nii.gz
*_annot.fif
*_raw.fif
*_epo.fif
*_trans.fif
*_table.tsv
*_log.json
*_report.json
*_report.html
"""


def _check_beside(root: Path, out: Path, may_be_inside: bool = False) -> None:
    if root.is_relative_to(out) or (out.is_relative_to(root) and not may_be_inside):
        raise ValueError(
            f"The output {out} must lie beside the input {root}, which is never changed."
        )


def _check_output(out: Path) -> None:
    if out.exists() and any(not path.name.startswith(".") for path in out.iterdir()):
        try:
            ours = (
                json.loads((out / _DESCRIPTION).read_bytes())["GeneratedBy"][0]["Name"]
                == "mne-peb"
            )
        except (OSError, ValueError, LookupError, TypeError, RecursionError):
            ours = False
        if not ours:
            raise FileExistsError(
                f"{out} holds files that are not from mne-peb's study. Give another "
                "folder."
            )


def _foreseen(units: list[Unit], current: Pass) -> Pass:
    """Add the group's models that a run would use, if no recording failed."""
    for step in _shared_steps(current.settings):
        keys = defaultdict(list)
        for unit in units:
            with suppress(OSError):
                keys[unit.entities["task"]].append(make_job(unit, current).key(step))
        models = {task: shared_model(step, task, keys[task], current) for task in keys}
        current = _with_models(current, step, models)
    return current


def _shared_steps(settings: StudySettings) -> list[str]:
    return [step for step in MODELS if STEPS[step].wanted(settings)]


def _with_models(current: Pass, step: str, models: dict[str, SharedModel]) -> Pass:
    shared = {task: dict(own) for task, own in current.shared.items()}
    for task, model in models.items():
        shared.setdefault(task, {})[step] = model
    return replace(current, shared=shared)


def _plan(units: list[Unit], current: Pass) -> pd.DataFrame:
    current = _foreseen(units, current)
    rows = []
    for unit in units:
        files = {
            name: Path(path).name for name, path in asdict(unit.files).items() if path
        }
        row = dict(name=unit.name, to_do="", done="", error="", **files)
        try:
            job = make_job(unit, current)
            done = [step for step in job.steps if job.finished(step)]
            row.update(
                to_do=" ".join(s for s in job.steps if s not in done),
                done=" ".join(done),
            )
        except OSError as error:
            row.update(error=one_line(error))
        rows.append(row)
    return pd.DataFrame(rows)


def _run_pass(subjects: dict[str, list[Unit]], current: Pass) -> list[Outcome]:
    """Send every subject to the workers, and give the outcomes in the subjects' order."""
    settings = current.settings
    # Several workers' logs would interleave, so only their warnings are passed on.
    in_workers = settings.scheduler is not None or settings.n_jobs != 1
    level = logging.ERROR if in_workers else logger.getEffectiveLevel()
    current = replace(current, level=level)
    tasks = {subject: (units, current) for subject, units in subjects.items()}
    if settings.scheduler is None:
        running = run_locally(run_subject, tasks, settings.n_jobs)
    else:
        running = run_on_cluster(run_subject, tasks, settings.scheduler)
    results = {}
    for subject, result in running:
        if isinstance(result, Exception):
            if is_full_disk(result):
                raise result
            result = [Outcome(unit, {}, one_line(result)) for unit in subjects[subject]]
        results[subject] = result
        if in_workers and current.only is None:  # whose own log is not this one
            for each in result:
                for text in each.warnings:
                    line = f"Warning: {each.unit.name}: {text}"
                    logger.warning(line, extra=dict(warning=text))
        state = "prepared" if current.only else "done"
        state = "failed" if any(each.error for each in result) else state
        logger.info(f"sub-{subject} {state} ({len(results)} of {len(subjects)}).")
    return [each for subject in subjects for each in results[subject]]


def _require_a_test(outcomes: list[Outcome]) -> None:
    """Refuse a design that applies to none of the recordings that have finished."""
    contrasts = [each.values["contrast"] for each in outcomes if each.error is None]
    if contrasts and not any("map" in each or "states" in each for each in contrasts):
        raise ValueError(f"No recording could be tested. {contrasts[0]['left_out']}")


def _noise_of(outcome: Outcome) -> str:
    """Say where a recording's noise came from. Without a file, only its job knows."""
    if outcome.unit.files.cov:
        return Path(outcome.unit.files.cov).name
    steps = (outcome.values.get(name, {}) for name in ("inverse", "waves", "rhythms"))
    return next((values["noise"] for values in steps if "noise" in values), "")


def run_study(
    root: PathLike,
    out: PathLike,
    settings: StudySettings | None = None,
    *,
    dry_run: bool = False,
) -> pd.DataFrame:
    """Do what ``mne-peb bids`` does.

    Finished steps are not run again, unless their inputs or settings have changed.

    Parameters
    ----------
    root : path-like
        MNE-BIDS-Pipeline's derivatives folder. It is never changed.
    out : path-like
        The folder of the new derivative.
    settings : StudySettings | None
        What to run. None inverts what is found.
    dry_run : bool
        Only list the work.

    Returns
    -------
    table : pandas.DataFrame
        A row per recording, with its ``name``, the source of its ``noise``, and the
        ``error`` that stopped it, if any. A dry run gives the steps ``to_do`` and
        ``done``, and all input files.

    See Also
    --------
    mne_peb.pipeline.run : One recording.

    Examples
    --------
    >>> from pathlib import Path
    >>> (folder := Path("pipeline/sub-01/meg")).mkdir(parents=True)
    >>> evoked.save(folder / "sub-01_task-visual_ave.fif")
    >>> noise_cov.save(folder / "sub-01_task-visual_cov.fif")
    >>> forward.save(folder / "sub-01_fwd.fif")
    >>> pipeline.run_study("pipeline", "results", dry_run=True)["to_do"].tolist()
    ['inverse']
    """
    settings = settings or StudySettings()
    root, out = (Path(path).expanduser().resolve() for path in (root, out))
    if settings.participants is not None and not (settings.groups or settings.formula):
        raise ValueError("--participants cannot apply without --groups or --formula.")
    _check_beside(root, out)
    _check_output(out)
    subjects = find_units(root, settings)
    everything = [unit for units in subjects.values() for unit in units]
    if white := [unit.name for unit in everything if unit.warnings]:
        warn(white_noise_warning(white), DataWarning)
    return _start(subjects, Pass(settings, out), [root, root.parent.parent], dry_run)


def run_folder(
    inputs: PathLike | Sequence[PathLike],
    out: PathLike,
    settings: StudySettings | None = None,
    *,
    dry_run: bool = False,
) -> pd.DataFrame:
    """Do what ``mne-peb study`` does.

    Parameters
    ----------
    inputs : path-like | list of path-like
        Folders or recordings. A subject's files share a label such as ``sub-01`` or
        ``S01``, or a table lists them; :doc:`/study` has the rules.
    out, settings, dry_run
        As for :func:`run_study`.

    Returns
    -------
    table : pandas.DataFrame
        As for :func:`run_study`.

    See Also
    --------
    mne_peb.prepare_study : The same from objects in memory.

    Examples
    --------
    >>> evoked.save("sub-01-ave.fif")
    >>> forward.save("sub-01-fwd.fif")
    >>> pipeline.run_folder(["sub-01-ave.fif"], "results", dry_run=True)["to_do"].tolist()
    ['waves']
    """
    settings = _for_a_folder(settings or StudySettings())
    given = [inputs] if isinstance(inputs, str | os.PathLike) else inputs
    # A link keeps its own name, which may be the subject's.
    paths = [Path(os.path.abspath(Path(path).expanduser())) for path in given]
    out = Path(out).expanduser().resolve()
    for path in paths:
        _check_beside(path.resolve(), out, may_be_inside=True)
    _check_output(out)
    subjects = find_plain_units(paths, out, settings)
    folders = list(dict.fromkeys(p if p.is_dir() else p.parent for p in paths))
    return _start(subjects, Pass(settings, out, is_plain=True), folders, dry_run)


def _for_a_folder(settings: StudySettings) -> StudySettings:
    """Refuse the settings that only BIDS has, and write no estimates unless asked."""
    for name in filter(settings.is_given, ("sessions", "tasks", "data")):
        raise ValueError(
            f"{flag_of(name)} is for mne-peb bids. List the files instead."
        )
    if settings.noise_cov not in ("auto", "none"):
        raise ValueError(
            "--noise-cov must be auto or none. Name covariances *-cov.fif."
        )
    has_only_states = settings.states is not None and not settings.has_rhythms
    needs_them = settings.morph or has_only_states
    if settings.estimates == "auto" and not needs_them:
        return replace(settings, estimates="no")
    return settings


def _check_inversion_settings(settings: StudySettings) -> None:
    """Refuse the settings of an inversion that will not be run."""
    if settings.estimates != "no" or settings.tests_strength or settings.has_rhythms:
        return
    for name in filter(settings.is_given, _OF_INVERSIONS):
        raise ValueError(
            f"{flag_of(name)} cannot apply: responses go through one fixed inverse. "
            "Add --estimates yes to use it for each recording's own sources."
        )


def _start(
    subjects: dict[str, list[Unit]], current: Pass, folders: list[Path], dry_run: bool
) -> pd.DataFrame:
    """Settle the design, whose tables may lie in the folders, and run or list the work."""
    out, settings = current.out, current.settings
    _check_inversion_settings(settings)
    subjects = {name: with_conditions(own, settings) for name, own in subjects.items()}
    everything = [unit for units in subjects.values() for unit in units]
    log_assignment(subjects)
    design = read_design(folders, settings, list(subjects))
    check_conditions(everything, settings)
    if dry_run:
        return _plan(everything, current)
    with locked(out), _emptied_if_full(out):
        return _run_all(subjects, current, design)


@contextmanager
def _emptied_if_full(out: Path) -> Iterator[None]:
    """Leave an empty folder so, if the disk is full before a step has finished."""
    was_empty = set(out.iterdir()) <= {out / LOCK}
    try:
        yield
    except Exception as error:
        if was_empty and is_full_disk(error) and not any(out.rglob("*log.json")):
            for path in set(out.iterdir()) - {out / LOCK}:
                shutil.rmtree(path) if path.is_dir() else path.unlink()
        raise


def _run_all(
    subjects: dict[str, list[Unit]], current: Pass, design: Design
) -> pd.DataFrame:
    """Run every pass over the subjects, and write the group's results."""
    out, settings = current.out, current.settings
    remove_leftovers(out, recursive=False)
    description = dict(
        Name="mne-peb source estimates", BIDSVersion="1.9.0", DatasetType="derivative"
    )
    write_json(
        out / _DESCRIPTION,
        dict(description, GeneratedBy=[dict(Name="mne-peb", Version=__version__)]),
    )

    with atomic_write(out / ".bidsignore", overwrite=True) as temporary:
        temporary.write_text(_BIDSIGNORE, encoding="utf-8")

    remove_leftovers(out / FOLDER)
    warnings = []
    for step in _shared_steps(settings):
        prepared = _run_pass(subjects, replace(current, only=step))
        models, texts = fit_shared(step, prepared, current)
        current = _with_models(current, step, models)
        warnings += texts
    for text in warnings:
        logger.warning(f"Warning: {text}")
    with logging_each_warning_once():  # the report names every recording that had it
        outcomes = _run_pass(subjects, current)
    status = pd.DataFrame(
        dict(name=e.unit.name, noise=_noise_of(e), error=e.error or "")
        for e in outcomes
    )
    reasons = write_group(outcomes, current, status, design, warnings)
    if current.settings.tests_strength:
        _require_a_test(outcomes)
    if reasons and all(reasons):
        raise ValueError(f"Nothing could be tested. {reasons[0]}")
    return status
