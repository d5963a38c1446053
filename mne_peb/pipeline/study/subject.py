"""One subject's jobs and report: the task that a worker gets."""

import gc
import threading
from dataclasses import dataclass, replace
from pathlib import Path

import mne

from ..._logging import logger
from ..._parallel import one_thread
from ..._typing import Json
from ..errors import one_line
from ..report import write_report
from ..runner import Job, remove_leftovers
from ..settings import StudySettings
from .discovery import Unit

# Warnings, MNE's log level and matplotlib are global, so a process does one at a time.
_ONE_AT_A_TIME = threading.Lock()


@dataclass(frozen=True)
class Outcome:
    """What became of one recording: its steps' values, or why it failed."""

    unit: Unit
    values: dict[str, Json]
    error: str | None = None


def make_job(unit: Unit, settings: StudySettings, out: Path) -> Job:
    """Make a recording's job. It morphs its estimates if the surfaces allow."""
    surf = unit.files.surf
    can_morph = surf is not None and all(
        (Path(surf) / f"{h}.sphere.reg").exists() for h in ("lh", "rh")
    )
    return Job(
        unit.files,
        replace(settings, morph=settings.morph or can_morph),
        unit.folder(out),
        unit.naming,
    )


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
            sections[title] = [dict(title="Noise", text=unit.noise)]
            try:
                job = make_job(unit, settings, out)
                sections.update(
                    {f"{title}: {step}": items for step, items in job.run().items()}
                )
                outcomes.append(Outcome(unit, job.work.values))
            except Exception as error:
                outcomes.append(Outcome(unit, {}, one_line(error)))
                sections[title].append(dict(title="Failed", text=one_line(error)))
            job = None  # type: ignore[assignment]
            gc.collect()  # MNE's objects and figures hold cycles, and are large
        write_report(out / name / f"{name}_report.html", name, sections)
    return outcomes
