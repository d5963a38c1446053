"""One subject's jobs and report: the task that a worker gets."""

import gc
import threading
from dataclasses import dataclass
from pathlib import Path

import mne

from ..._logging import logger
from ..._parallel import one_thread
from ..._typing import Json
from ..errors import one_line
from ..files import Contents
from ..head_model import uses_template
from ..report import warning_items, write_report
from ..runner import Job, remove_leftovers
from ..settings import StudySettings
from .discovery import Unit

# Warnings, MNE's log level and matplotlib are global, so a process does one at a time.
_ONE_AT_A_TIME = threading.Lock()


@dataclass(frozen=True)
class Outcome:
    """What became of one recording: its steps' values or its error, and its warnings."""

    unit: Unit
    values: dict[str, Json]
    error: str | None = None
    warnings: tuple[str, ...] = ()


def make_job(unit: Unit, settings: StudySettings, out: Path) -> Job:
    """Make a recording's job. It morphs its estimates if the surfaces allow."""
    surf = unit.files.surf
    can_morph = surf is not None and all(
        (Path(surf) / f"{h}.sphere.reg").exists() for h in ("lh", "rh")
    )
    on_template = uses_template(Contents(unit.files), settings)
    also = ("morph",) if can_morph or on_template else ()
    return Job(unit.files, settings, unit.folder(out), unit.naming, also)


def _run_unit(
    unit: Unit, settings: StudySettings, out: Path
) -> tuple[Outcome, dict[str, list[Json]]]:
    """Run one recording's job, and give its outcome and its part of the report."""
    warnings = list(unit.warnings)
    try:
        job = make_job(unit, settings, out)
        job.warnings = warnings
        sections = job.run()
    except Exception as error:
        failed = [dict(title="Failed", text=one_line(error)), *warning_items(warnings)]
        return Outcome(unit, {}, one_line(error), tuple(warnings)), dict(Failed=failed)
    return Outcome(unit, job.work.values, None, tuple(warnings)), sections


def run_subject(
    units: list[Unit], settings: StudySettings, out: Path, level: int
) -> list[Outcome]:
    """Run every job of a subject, whichever of them fail, and write the report."""
    name = f"sub-{units[0].entities['subject']}"
    outcomes = []
    sections = {}
    with _ONE_AT_A_TIME, one_thread(), mne.use_log_level(level):
        (out / name).mkdir(exist_ok=True)
        remove_leftovers(out / name)
        for unit in units:
            logger.info(f"== {unit.name}")
            title = unit.name.removeprefix(f"{name}_")
            outcome, own = _run_unit(unit, settings, out)
            outcomes.append(outcome)
            sections.update({f"{title}: {part}": items for part, items in own.items()})
            gc.collect()  # MNE's objects and figures hold cycles, and are large
        write_report(out / name / f"{name}_report.html", name, sections)
    return outcomes
