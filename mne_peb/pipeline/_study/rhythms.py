"""A task's spectra and connectivity over subjects: tests, and the states' portraits."""

from collections import defaultdict
from pathlib import Path

import numpy as np
import pandas as pd

from ..._base.logging import warn
from ..._base.saved.files import read_object
from ..._base.significance import ALPHA, too_few
from ..._forward.atlas import Atlas
from ..._forward.parcellation import Parcellation, read_parcellation
from ..._forward.template import template_cortex
from ..._group.design import Design
from ..._group.region_tests import compare_regions
from ..._group.subject import Fetched
from ..._localize.rhythms import add_portraits
from ..._ongoing.rhythms.portraits import StatePortraits
from ...exceptions import IgnoredWarning
from .._errors import one_line
from .._output import Output, write_tsv
from .subject import Outcome, Pass

_SHOWN = 10  # rows of a long table
# The step's tables that are tested, and their names in the group's results.
_TESTED = dict(bands="power", connectivity="edges")


def _path(outcome: Outcome, step: str, name: str, root: Path) -> Path:
    return outcome.unit.folder(root) / outcome.values[step][name]


def _read(outcome: Outcome, name: str, root: Path) -> pd.DataFrame:
    # A table's writer puts a quote before text that a spreadsheet would take for a formula.
    text = dict(condition=lambda cell: cell.removeprefix("'"))
    return pd.read_csv(_path(outcome, "rhythms", name, root), sep="\t", converters=text)


def _having(outcomes: list[Outcome], name: str) -> list[Outcome]:
    return [each for each in outcomes if name in each.values.get("rhythms", {})]


def _tables(outcomes: list[Outcome], name: str, root: Path) -> Fetched[pd.DataFrame]:
    """Give each subject's table over all its recordings, read when it is needed."""
    recordings = defaultdict(list)
    for each in _having(outcomes, name):
        recordings[each.unit.entities["subject"]].append(each)
    return Fetched(
        list(recordings),
        lambda subject: pd.concat(_read(e, name, root) for e in recordings[subject]),
    )


def _test(
    name: str,
    tables: Fetched[pd.DataFrame],
    design: Design,
    current: Pass,
    out: Output,
) -> None:
    conditions = current.settings.compared
    tests = compare_regions(
        tables,
        conditions if len(conditions) == 2 else None,
        design.formula,
        table=design.subjects,
        rng=current.settings.seed,
    )
    write_tsv(out.path(f"{name} test", "table.tsv"), tests)
    unit = "Effects are in decibels." if name == "power" else "They may have ghosts."
    sentences = []
    for term, least_p in tests.attrs["least_p"].items():
        p = tests["p"][tests["term"] == term]
        found = f"{np.sum(p < ALPHA)} of {len(p)} rows have p < {ALPHA}."
        sentences.append(f"{term}: {too_few(least_p) or found}")
    out.text(f"The {name}", " ".join([*sentences, unit]))
    out.table(f"The {name}: the leading rows", tests.head(_SHOWN))


def _write_portraits(
    outcomes: list[Outcome], root: Path, atlas: Atlas | None, out: Output
) -> None:
    """Portray the group's states. Each recording counts alike."""
    by_name = {each.unit.name: each for each in _having(outcomes, "state spectra")}

    def saved(step: str, name: str) -> Fetched:
        return Fetched(
            list(by_name), lambda n: read_object(_path(by_name[n], step, name, root))
        )

    edges = None
    if _having(outcomes, "connectivity"):
        edges = Fetched(
            list(by_name), lambda n: _read(by_name[n], "connectivity", root)
        )
    spectra, states = saved("rhythms", "state spectra"), saved("states", "sequence")
    portraits = StatePortraits(spectra, states, edges)
    write_tsv(out.path("portraits", "table.tsv"), portraits.to_data_frame())
    add_portraits(out, portraits, atlas)


def write_rhythms(
    outcomes: list[Outcome], design: Design, current: Pass, out: Output
) -> str | None:
    """Describe and test a task's rhythms. Give the reason if that cannot be done."""
    settings, root = current.settings, current.out
    done = [each.values["rhythms"] for each in outcomes if each.values.get("rhythms")]
    if not done:
        return "No recording has continuous data or trials."
    out.methods(done[0]["methods"])
    if powers := _tables(outcomes, "bands", root):
        together = pd.concat(dict(powers), names=["subject"]).reset_index(0)
        write_tsv(out.path("bands", "table.tsv"), together)
    if settings.group_states and powers:
        _write_portraits(outcomes, root, _regions(settings.atlas), out)
    if design.formula is None and not settings.compared:
        return None
    try:
        for table, name in _TESTED.items():
            if tables := _tables(outcomes, table, root):
                _test(name, tables, design, current, out)
    except ValueError as error:  # another task of the study may have these conditions
        warn(f"The rhythms could not be tested: {one_line(error)}", IgnoredWarning)
        return one_line(error)
    out.methods(
        "Over subjects, these were tested by flipping signs for a mean, or else by "
        "permuting the residuals, and corrected by the largest statistic of all "
        "regions or edges and bands."
    )
    return None


def _regions(given: Parcellation | None) -> Atlas | None:
    """Give the study's atlas on the template, if it has one that fsaverage has too."""
    if given is None:
        return None
    cortex = template_cortex("ico4")
    try:
        return Atlas(cortex, **read_parcellation(given, Atlas(cortex), None))
    except ValueError:
        return None
