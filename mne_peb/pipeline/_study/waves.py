"""A task's tests of time courses, from the subjects' saved averages."""

from collections import defaultdict
from pathlib import Path

import numpy as np

from ..._base.logging import warn
from ..._base.saved.files import read_object
from ..._group.design import Design
from ..._group.report import add_power, add_study
from ..._group.study import Study
from ..._group.subject import Fetched, Subject, merged
from ..._group.testing import StudyTest
from ...exceptions import IgnoredWarning
from .._errors import one_line
from .._output import Output, write_tsv
from .subject import Outcome, Pass

_ONE_SUBJECT = "A test needs at least two subjects."

_KEPT_BYTES = 100e6


def _study(outcomes: list[Outcome], design: Design, root: Path) -> Study:
    paths = defaultdict(list)
    for each in outcomes:
        if name := each.values.get("waves", {}).get("file"):
            paths[each.unit.entities["subject"]].append(each.unit.folder(root) / name)

    # Each analysis goes through all subjects, so as many as fit stay in memory.
    sizes = np.cumsum(
        [sum(path.stat().st_size for path in own) for own in paths.values()]
    )
    fitting = {
        name for name, size in zip(paths, sizes, strict=True) if size < _KEPT_BYTES
    }
    kept: dict[str, Subject] = {}

    def fetch(subject: str) -> Subject:
        found = kept.get(subject) or merged(
            [read_object(path) for path in paths[subject]]
        )
        if subject in fitting:
            kept[subject] = found
        return found

    usable = []
    for subject, own in paths.items():
        try:
            if len(own) > 1:
                fetch(subject)
            usable.append(subject)
        except ValueError as error:
            warn(f"Left out {subject}: {one_line(error)}", IgnoredWarning)
    return Study(Fetched(usable, fetch), design.subjects)


def _write_maps(test: StudyTest, out: Output) -> None:
    for term, result in test.maps.items():
        for name, stc in dict(effect=result.effect, t=result.t, p=result.p).items():
            out.estimate(f"{name} {term}", stc)


def write_waves(
    outcomes: list[Outcome], design: Design, current: Pass, out: Output
) -> str | None:
    """Test and describe a task's time courses. Give the reason if that cannot be done."""
    settings, study = current.settings, _study(outcomes, design, current.out)
    if not study.subjects:
        return "No recording has a response."
    files = defaultdict(list)
    for each in outcomes:
        files[each.unit.entities["subject"]].append(
            Path(each.unit.files.recording).name
        )
    pooled = [
        f"{name}: {', '.join(own)}" for name, own in files.items() if len(own) > 1
    ]
    try:
        test = None
        if settings.tests_waves and len(study.subjects) > 1:
            test = study.test(
                settings.difference or None,
                design.formula,
                within=design.within,
                tmin=settings.tmin,
                tmax=settings.tmax,
                step=settings.step,
                tfce=settings.tfce,
                rng=settings.seed,
            )
            _write_maps(test, out)
        if settings.fits_patterns:
            tables = add_power(out, study, settings.difference)
        else:
            span = settings.tmin, settings.tmax
            tables = add_study(out, study, test, settings.seed, span)
    except ValueError as error:  # another task of the study may have these conditions
        warn(f"The responses could not be tested: {one_line(error)}", IgnoredWarning)
        return one_line(error)
    out.listing("Files whose conditions of one name were pooled", pooled)
    for name, table in tables.items():
        write_tsv(out.path(name, "table.tsv"), table)
    if settings.tests_waves and test is None:
        warn(f"The responses could not be tested: {_ONE_SUBJECT}", IgnoredWarning)
        return _ONE_SUBJECT
    return None
