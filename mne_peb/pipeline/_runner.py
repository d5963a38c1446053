"""Run a job's steps. Each lands whole or not at all, and is not done twice."""

import hashlib
import json
import os
import shutil
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from .._base.logging import caught_warnings, logger, texts_of, warn
from .._base.saved.files import SCRATCH, atomic_write
from .._base.typing import Json, PathLike
from ..exceptions import IgnoredWarning
from ..viz._report.html import arrange, write_report
from ._files import Contents, Files
from ._keys import Reads
from ._lock import LOCK, locked
from ._output import Output, plain_name
from ._settings import Settings
from ._steps import STEPS
from ._work import SharedModel, Step, Work

Naming = Callable[[str, str], str]
Record = Json
_ANSWER = "report.html", "table.tsv", "log.json", "trans.fif"


def write_json(path: Path, content: Json) -> None:
    """Write JSON whole or not at all."""
    with atomic_write(path, overwrite=True) as temporary:
        temporary.write_text(json.dumps(content, indent=2) + "\n", encoding="utf-8")


def remove_leftovers(folder: Path, recursive: bool = True) -> None:
    """Remove what a killed run left unfinished."""
    for path in list((folder.rglob if recursive else folder.glob)(f"{SCRATCH}*")):
        if path.is_dir():
            shutil.rmtree(path, ignore_errors=True)
        else:
            path.unlink(missing_ok=True)


def read_record(path: Path) -> Record:
    """Read a sidecar. One that is missing or damaged is empty."""
    try:
        record = json.loads(path.read_text(encoding="utf-8"))
    except (OSError, ValueError, RecursionError):
        return {}
    return record if isinstance(record, dict) else {}


def _discard(sidecar: Path) -> None:
    """Remove a step's sidecar and the files that it lists."""
    names = read_record(sidecar).get("files", {})
    sidecar.unlink(missing_ok=True)
    for name in names:
        (sidecar.parent / Path(name).name).unlink(missing_ok=True)


class Job:
    """The steps that some settings ask for, on one recording.

    A step's JSON sidecar is written after its files, and holds a key made from all
    that the step depends on. A step whose key and files are there is finished.
    The steps in ``also`` are tried without having been asked for, and ``shared`` holds
    the models of the recording's group.
    """

    def __init__(
        self,
        files: Files,
        settings: Settings,
        folder: Path,
        naming: Naming = plain_name,
        also: tuple[str, ...] = (),
        shared: dict[str, SharedModel] | None = None,
    ) -> None:
        self.work = Work(Contents(files), settings, folder, shared=shared or {})
        self.naming = naming
        self.steps = {
            n: step for n, step in STEPS.items() if step.wanted(settings) or n in also
        }
        self._reads = Reads(self.work.files.paths, settings)

    def keep_only(self, name: str) -> None:
        """Drop all steps but one, and those that it comes after."""
        needed = {name, *self.steps[name].after}
        self.steps = {each: step for each, step in self.steps.items() if each in needed}

    def key(self, name: str) -> str:
        """Give the hash of all that a step depends on."""
        return self._recipe(name)["key"]

    def _sidecar(self, name: str) -> Path:
        return self.work.folder / self.naming(name, "log.json")

    def _recipe(self, name: str) -> Record:
        step = self.steps[name]
        recipe = self._reads.of(step)
        recipe["after"] = {e: self.key(e) for e in step.after if e in self.steps}
        shared = self.work.shared
        if used := {each: shared[each].key for each in step.shared if each in shared}:
            recipe["group"] = used
        if self.work.condition and "difference" in step.settings:
            recipe["condition"] = self.work.condition
        text = json.dumps(recipe, sort_keys=True)
        return dict(key=hashlib.sha256(text.encode()).hexdigest(), **json.loads(text))

    def discard_outdated(self) -> None:
        """Remove the results of steps that are no longer asked for, and are of other data.

        They would pass for this run's.
        """
        for name in STEPS.keys() - self.steps.keys():
            record = read_record(self._sidecar(name))
            if record and not self._reads.has_same_data(STEPS[name], record):
                logger.info(f"Removing {STEPS[name].title!r}, which was of other data.")
                _discard(self._sidecar(name))

    def finished(self, name: str) -> Record | None:
        """Give a step's record, if its results are there and up to date."""
        record = read_record(self._sidecar(name))
        if record.get("key") != self.key(name):
            return None
        paths = {self.work.folder / n: size for n, size in record["files"].items()}
        whole = all(
            p.is_file() and p.stat().st_size == size for p, size in paths.items()
        )
        return record if whole else None

    def _run_step(self, name: str, step: Step, earlier: list[str]) -> Record:
        """Run a step. Its record keeps its warnings, and those of its check."""
        scratch = self.work.folder / f"{SCRATCH}{self._sidecar(name).stem}"
        scratch.mkdir(parents=True)
        try:
            out = Output(scratch, self.naming, draws=not self.work.settings.no_figures)
            with self._caught() as caught:
                step.run(self.work, out)
            pictures = out.path(name, "report.json")
            pictures.write_text(json.dumps(out.items), encoding="utf-8")
            sizes = {
                path.name: path.stat().st_size for path in sorted(scratch.iterdir())
            }
            _discard(self._sidecar(name))
            for file in sizes:
                os.replace(scratch / file, self.work.folder / file)
            record = dict(self._recipe(name), values=out.values, files=sizes)
            record.update(
                report=pictures.name,
                warnings=list(dict.fromkeys([*earlier, *caught])),
            )
            write_json(scratch / "sidecar", record)
            os.replace(scratch / "sidecar", self._sidecar(name))
        finally:
            shutil.rmtree(scratch, ignore_errors=True)
        return record

    def run(self) -> dict[str, list[Json]]:
        """Run the steps that are not finished, and give the report's sections."""
        records = {name: self.finished(name) for name in self.steps}
        from_checks = {}
        for name, step in self.steps.items():
            if records[name] is None:
                with self._caught() as from_checks[name]:
                    step.check(self.work)
        sections = {}
        for number, (name, step) in enumerate(self.steps.items(), 1):
            state = "already done" if records[name] else "running"
            logger.info(f"[{number}/{len(self.steps)}] {step.title}: {state}.")
            record = records[name] or self._run_step(name, step, from_checks[name])
            self._note(record.get("warnings", []))
            with self._caught():
                self._warn_of_unused(step)
            self.work.values[name] = record["values"]
            text = (self.work.folder / record["report"]).read_text(encoding="utf-8")
            sections[step.title] = json.loads(text)
        return arrange(sections, self.work.warnings)

    def _warn_of_unused(self, step: Step) -> None:
        """Warn of a window or a band that the inversion takes, and this step does not."""
        flags = [
            f"--{name}"
            for name in ("tmin", "tmax", "band")
            if self.work.settings.is_given(name)
            and name not in (*step.settings, *step.read_by_group)
        ]
        if flags and "recording" in step.files:
            warn(f"{step.title} ignores {' and '.join(flags)}.", IgnoredWarning)

    def _note(self, texts: list[str]) -> None:
        """Log each warning once, and keep it for the report."""
        for text in texts:
            if text not in self.work.warnings:
                self.work.warnings.append(text)
                logger.warning(f"Warning: {text}", extra=dict(warning=text))

    @contextmanager
    def _caught(self) -> Iterator[list[str]]:
        """Catch a block's warnings, and note them also if it fails."""
        texts: list[str] = []
        caught: list[Warning] = []
        try:
            with caught_warnings() as caught:
                yield texts
        finally:
            texts += texts_of(caught)
            self._note(texts)


@contextmanager
def staged(out: PathLike, overwrite: bool) -> Iterator[Path]:
    """Yield a scratch folder whose files move to ``out`` if nothing goes wrong."""
    target = Path(out).expanduser().resolve()
    if target.exists() and not target.is_dir():
        raise NotADirectoryError(f"{target} is a file. Give a folder for the output.")
    with locked(target):
        remove_leftovers(target, recursive=False)
        if set(target.iterdir()) - {target / LOCK} and not overwrite:
            raise FileExistsError(
                f"{target} is not empty. Give another folder, or pass --overwrite."
            )
        with tempfile.TemporaryDirectory(prefix=SCRATCH, dir=target) as scratch:
            yield Path(scratch)
            for name in STEPS:  # an earlier run's results must not pass for this one's
                _discard(target / plain_name(name, "log.json"))
            for path in Path(scratch).iterdir():
                os.replace(path, target / path.name)


def _keep_the_answer(folder: Path) -> None:
    """Remove all but the answer. The logs still list it, for a later run to replace."""
    for path in list(folder.iterdir()):
        is_time_courses = "-regions-" in path.name
        if is_time_courses or not path.name.endswith(_ANSWER):
            path.unlink()


def run(
    files: Files,
    out: PathLike,
    settings: Settings | None = None,
    *,
    overwrite: bool = False,
    answer_only: bool = False,
) -> Path:
    """Do what ``mne-peb run`` does.

    Parameters
    ----------
    files : Files
        The inputs, which are never changed.
    out : path-like
        The output folder. It is left as it was if anything fails.
    settings : Settings | None
        What to run. None inverts with the default prior.
    overwrite : bool
        Whether to replace an earlier run's results there.
    answer_only : bool
        Write only the report, its tables, the logs and a corrected transform: no source
        estimates and no fits.

    Returns
    -------
    report : pathlib.Path
        The HTML report.

    See Also
    --------
    mne_peb.pipeline.run_study : The same for a study.

    Examples
    --------
    >>> evoked.save("visual-ave.fif")
    >>> forward.save("visual-fwd.fif")
    >>> files = pipeline.Files("visual-ave.fif", forward="visual-fwd.fif")
    >>> settings = pipeline.Settings(prior="ebb", no_figures=True)
    >>> pipeline.run(files, "results", settings).name
    'report.html'
    """
    settings = settings or Settings()
    if answer_only and (settings.morph or settings.estimates == "yes"):
        flag = "--morph" if settings.morph else "--estimates yes"
        raise ValueError(
            f"{flag} writes source estimates, which --answer-only leaves out."
        )
    with staged(out, overwrite) as folder:
        job = Job(files, settings, folder)
        # Later steps may read the inversion's files.
        job.work.writes_sources = not answer_only or len(job.steps) > 1
        write_report(folder / "report.html", Path(files.recording).name, job.run())
        # Only a study resumes, and needs each step's part of the report again.
        for name in job.steps:
            (folder / plain_name(name, "report.json")).unlink()
        if answer_only:
            _keep_the_answer(folder)
    return Path(out) / "report.html"
