"""The group's part of a report, and the tables behind it."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from .. import __version__, viz
from .._base.logging import in_one_line, recorded_warnings, texts_of, warn
from .._base.significance import ALPHA
from .._base.typing import Array, PathLike
from .._data.conditions import condition_pair
from .._forward.group_mesh import group_mesh
from ..exceptions import IgnoredWarning
from ..viz._report.html import methods_items, warning_items, write_report
from ..viz._report.page import Page
from ..viz._report.tables import readable
from .analyses import StudyAnalyses
from .cohort import Cohort
from .extents import THRESHOLD
from .power_sources import power_sources
from .sources import courses_at
from .testing import StudyTest

_SHOWN = 8  # rows of a long table
_MOST_COURSES = 4
# In metres, between two peaks of a map.
_APART = 0.04
_TOGETHER = "all conditions"


def _add_tests(page: Page, test: StudyTest) -> None:
    start, end = (f"{time * 1e3:z.0f}" for time in test.span)
    page.text(
        "Tested",
        f"{len(test.subjects)} subjects, from {start} to {end} ms. Clusters and regions "
        "say whether there is an effect, and not where: a source's current spreads over "
        "many of them.",
    )
    page.listing("Between subjects", test.factors)
    if len(test.clusters):
        shown = test.clusters[["term", "p", "n_vertices", "tmin", "tmax"]].head(_SHOWN)
        page.table("Clusters", readable(shown))
    for term, result in test.maps.items():
        page.figure(f"Test of {term}", partial(viz.plot_clusters, result))
    can_find = any(each.least_p < ALPHA for each in test.maps.values())
    for title, table in (
        ("Regions", test.regions),
        ("Right minus left", test.hemispheres),
    ):
        if len(found := table[table["p"] < ALPHA]):
            names = ", ".join(sorted(set(found["region"])))
            page.text(
                title,
                f"{title}: {len(found)} of {len(table)} tests have p < {ALPHA}, corrected, "
                f"and the smallest is {found['p'].min():.2g}. From A to Z: {names}.",
            )
        elif len(table) and can_find:
            page.text(
                title,
                f"{title}: none has p < {ALPHA}; the smallest is {table['p'].min():.2g}.",
            )
    correction = (
        "threshold-free cluster enhancement (Smith and Nichols, 2009)"
        if test.tfce
        else f"cluster mass, from an uncorrected p of about {THRESHOLD} (Maris and "
        "Oostenveld, 2007)"
    )
    count = len(test.times)
    page.methods(
        f"The currents of {len(test.subjects)} subjects were averaged from {start} to "
        f"{end} ms{f' in {count} windows' if count > 1 else ''}, and compared as vectors "
        f"in MNI space ({'; '.join(test.maps)}). Each effect was tested by "
        f"up to {test.n_permutations} flips of the subjects' signs for a mean, or else "
        "permutations of their residuals (Freedman and Lane, 1983), and "
        f"corrected by {correction}. Regions, and the two sides of Desikan-Killiany's "
        "(Desikan et al., 2006), were corrected by the largest statistic."
    )


def _is_of_a_difference(test: StudyTest | None) -> bool:
    return test is not None and " minus ".join(test.conditions) in test.maps


def _sources(
    study: StudyAnalyses, test: StudyTest | None, **span: float | None
) -> dict[str, pd.DataFrame]:
    """Give the sources of any difference, and then of all the conditions together."""
    sources, values = study.sources(test.conditions if test else None, **span)
    parts = [sources.assign(of=_TOGETHER)]
    if test is not None and _is_of_a_difference(test):
        found = study.difference_sources(test.conditions, **span)
        parts.insert(0, found.assign(of=" minus ".join(test.conditions)))
    table = pd.concat([part for part in parts if len(part)] or parts, ignore_index=True)
    return {"sources": table, "source values": values}


def _add_locations(page: Page, title: str, sources: pd.DataFrame) -> None:
    """Give the one account of where something lies."""
    if sources.empty:
        page.text(
            "Where",
            f"No source of {title} is more probable than not. That is no evidence against "
            "an effect, least of all among few subjects.",
        )
        return
    first = sources.iloc[0]
    page.text(
        "Where",
        f"The first of the sources of {title} lies near {first['region']}, at MNI "
        f"({first['mni_x']:z.0f}, {first['mni_y']:z.0f}, {first['mni_z']:z.0f}), with the "
        f"probability {first['probability']:.2f} and a 95% radius of "
        f"{first['radius'] * 1e3:.0f} mm. A radius is that of the population's mean "
        "location. Probabilities rest on the spread between subjects.",
    )
    draw = partial(viz.plot_peaks, sources, radii=len(sources) <= _MOST_COURSES)
    page.figure(f"Sources of {title}", draw, "The numbers are the table's.")
    shown = sources.drop(columns=["of", "area"], errors="ignore")
    page.table("The group's sources", readable(shown))


def _strongest_places(cohort: Cohort, weights: Array | None) -> Array:
    """Give the two highest peaks of the group's mean map, well apart."""
    total = sum(
        subject.kernel() @ np.tensordot(shares if weights is None else weights, own, 1)
        for subject, own, shares in cohort.read()
    )
    power, positions = np.sum(np.square(total), axis=(1, 2)), group_mesh().positions
    first = positions[power.argmax()]
    is_far = np.linalg.norm(positions - first, axis=1) > _APART
    return np.array([first, positions[np.argmax(power * is_far)]])


def _add_courses(
    page: Page, cohort: Cohort, weights: Array | None, sources: pd.DataFrame | None
) -> None:
    """Show the conditions' time courses at the sources, or else at the map's peaks."""
    if sources is None or sources.empty:
        positions = _strongest_places(cohort, weights)
        titles = [f"Time courses {n}, at a peak of the mean map" for n in (1, 2)]
    else:
        sources = sources[:_MOST_COURSES]
        positions = sources[["mni_x", "mni_y", "mni_z"]].to_numpy(float) / 1e3
        titles = [f"Source {row.source}: {row.region}" for row in sources.itertuples()]
    courses = courses_at(cohort, positions, weights).groupby("source")
    caption = (
        "The mean over subjects with its 95% band, and each subject's mean as a dot."
    )
    if weights is not None:
        caption += " The difference chose this place, so it is overstated here."
    window = float(cohort.times[0]), float(cohort.times[-1])
    for title, (_, own) in zip(titles, courses, strict=True):
        page.figure(title, partial(viz.plot_group_courses, own, window), caption)


def _add_sources(
    page: Page, study: StudyAnalyses, test: StudyTest | None, **span: float | None
) -> dict[str, pd.DataFrame]:
    """Say where the effect lies, or without one the response, and show it over time."""
    title, weights = _TOGETHER, None
    if test is not None and _is_of_a_difference(test):
        title, weights = " minus ".join(test.conditions), np.array([1.0, -1.0])
    tables, leading = {}, None
    try:
        tables = _sources(study, test, **span)
        leading = tables["sources"][tables["sources"]["of"] == title]
        _add_locations(page, title, leading)
        page.methods(
            "The group's sources were found in its mean response, with the subjects' "
            "deviations from it as noise, and kept if the subjects agreed on their moments."
        )
    except ValueError as error:
        warn(f"No sources were sought: {in_one_line(error)}", IgnoredWarning)
    cohort = study._cohort(test.conditions if test else None, **span)
    _add_courses(page, cohort, weights, leading)
    return tables


def add_power(
    page: Page, study: StudyAnalyses, difference: Sequence[str] | None
) -> dict[str, pd.DataFrame]:
    """Describe a study of induced power or of a steady response, and give its tables."""
    if difference:
        title, cohort = " minus ".join(difference), study._apart(difference, None, None)
    else:
        title, cohort = _TOGETHER, study._cohort(None, None, None)
    sources, values = power_sources(cohort, bool(difference))
    what = "induced power" if study.measure == "induced" else "steady response"
    _add_locations(page, f"the {what} of {title}", sources)
    if len(sources):
        caption = "Each subject's change, as its own inverse sees it at the source."
        page.figure("The subjects", partial(viz.plot_group_changes, values), caption)
    page.methods(
        f"The second moments of {len(cohort.names)} subjects' {what} were taken to common "
        "sensors through eLORETA operators (Pascual-Marqui, 2007) on fsaverage's cortex "
        f"(Fischl et al., 1999), by mne-peb {__version__}. Sources were fitted to their "
        "common spatial patterns (Koles et al., 1990), and judged by the spread of the "
        "subjects' changes there."
    )
    return {
        "sources": sources.assign(of=title),
        "source values": study._with_table(values),
    }


def add_study(
    page: Page,
    study: StudyAnalyses,
    test: StudyTest | None,
    seed: int = 0,
    span: tuple[float | None, float | None] = (None, None),
) -> dict[str, pd.DataFrame]:
    """Describe a study within a test's span or else the given one, and give its tables."""
    page.methods(
        "Each subject's averages were whitened, and inverted with one eLORETA operator for "
        "all conditions (Pascual-Marqui, 2007), with free orientations, on fsaverage's "
        f"cortex (Fischl et al., 1999), by mne-peb {__version__} with seed {seed}. The "
        "lead fields are MNE-Python's (Gramfort et al., 2013)."
    )
    if test is not None:
        page.listing("Result", test.sentences())
        study, span = study.only(test.subjects), test.span
    conditions, (tmin, tmax) = test.conditions if test else None, span
    tables = _add_sources(page, study, test, tmin=tmin, tmax=tmax)
    if test is not None:
        _add_tests(page, test)
        tables["clusters"] = test.clusters
        tables["regions test"] = test.regions
        tables["hemispheres test"] = test.hemispheres
    tables["regions"] = study.regions(conditions, tmin=tmin, tmax=tmax)
    tables["subjects"] = quality = study.quality(conditions)
    if len(poor := quality[quality["problem"] != ""]):
        page.table("Subjects to look at, who still count", poor)
    else:
        page.text(
            "Subjects", "No subject's fit is poor, and none is unlike the others."
        )
    return tables


def write_study_report(
    fname: PathLike,
    study: StudyAnalyses,
    test: StudyTest | None,
    difference: Sequence[str] | None,
) -> None:
    """Write a report that has only the study."""
    page = Page(logs=False)
    with recorded_warnings() as caught:
        if study.measure == "evoked":
            add_study(page, study, study.test(difference) if difference else test)
        else:
            add_power(page, study, difference and condition_pair(difference))
    failed = [f"Left out {name}: {text}" for name, text in study.failed.items()]
    items = [item for item in page.items if "methods" not in item]
    items += warning_items([*failed, *texts_of(caught)])
    items += methods_items([item for item in page.items if "methods" in item])
    write_report(Path(fname).expanduser(), "Group", {"Group": items})
