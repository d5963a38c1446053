"""Read a study's design from its flags and its tables, before any subject runs."""

from dataclasses import replace
from pathlib import Path

import pandas as pd

from ..._base.checks import name_list
from ..._base.logging import logger, warn
from ..._data.files.tables import read_column, read_table, subject_label
from ..._group import formulas
from ..._group.design import Design, warn_of_too_few
from ..._group.prepare import subjects_table
from ...exceptions import IgnoredWarning
from .._settings import StudySettings


def _participants_file(folders: list[Path], settings: StudySettings) -> Path:
    """Give the table of subjects: the one that is named, or that of one of some folders."""
    if settings.participants is not None:
        paths = [Path(settings.participants).expanduser()]
    else:
        paths = [folder / "participants.tsv" for folder in folders]
    for path in paths:
        if path.is_file():
            return path
    raise FileNotFoundError(
        f"{'--groups' if settings.groups else '--formula'} needs "
        f"{' or '.join(map(str, paths))}. Or give --participants."
    )


def _groups_of(
    folders: list[Path], settings: StudySettings, subjects: list[str]
) -> dict[str, list[str]]:
    """Give the subjects of each of the two groups."""
    path = _participants_file(folders, settings)
    column, *names = settings.groups
    listed = read_column(path, column)
    values = {
        s: listed[subject_label(s)] for s in subjects if subject_label(s) in listed
    }
    present = sorted({values[subject] for subject in subjects if subject in values})
    if not present:
        raise ValueError(
            f"{path} has no {column} for any of sub-{name_list(subjects)}."
        )
    names = names or present
    if len(names) != 2 or not set(names) <= set(present):
        raise ValueError(
            f"In {path}, these subjects' {column} is {name_list(map(repr, present))}. Name "
            f"two of those: --groups {column} FIRST SECOND."
        )
    if left_out := [s for s in subjects if values.get(s) not in names]:
        shown = [f"sub-{each} ({values.get(each, 'n/a')})" for each in left_out]
        warn(f"Not in either group, so not tested: {name_list(shown)}.", IgnoredWarning)
    groups = {name: [s for s in subjects if values.get(s) == name] for name in names}
    levels = " minus ".join(f"{name} ({len(own)})" for name, own in groups.items())
    logger.info(f"{column} has two levels: {levels}.")
    return groups


def _with_formula(
    design: Design, folders: list[Path], settings: StudySettings
) -> Design:
    """Read the tables that a formula needs, and check it against them."""
    assert settings.formula is not None
    within = None
    if settings.within is not None:
        path = Path(settings.within).expanduser()
        within = formulas.read_within(read_table(path, [formulas.CONDITION]))
    terms = formulas.read_formula(settings.formula)
    has_within = not (settings.difference or settings.has_rhythms)
    inner = list(formulas.with_conditions(within, [])) if has_within else []
    is_within = all(formulas.column_of(f) in inner for term in terms for f in term)
    table = design.subjects
    if not is_within or settings.participants is not None:
        table = subjects_table(_participants_file(folders, settings), list(table.index))
    formulas.check_columns(settings.formula, list(table), inner)
    formulas.read_subjects(terms, table)
    return replace(design, subjects=table, formula=settings.formula, within=within)


def read_design(
    folders: list[Path], settings: StudySettings, subjects: list[str]
) -> Design:
    """Give the design that the settings ask for, whose tables may lie in some folders."""
    conditions = tuple(settings.contrast or settings.difference or ())
    design = Design(conditions, subjects_table(None, subjects), dict(all=subjects))
    if settings.groups:
        column, groups = settings.groups[0], _groups_of(folders, settings, subjects)
        levels = {name: group for group in groups for name in groups[group]}
        factor = pd.Series(levels, dtype=pd.CategoricalDtype(list(groups)))
        table = factor.to_frame(column).reindex(subjects)
        design = Design(conditions, table, groups, f"`{column}`")
    elif settings.formula is not None:
        design = _with_formula(design, folders, settings)
    if settings.tests_strength:
        warn_of_too_few(design)
    return design
