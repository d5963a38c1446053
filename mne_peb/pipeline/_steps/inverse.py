"""Localize the sources, and write the result as files."""

from dataclasses import replace

import mne
import nibabel
import pandas as pd

from ..._base.logging import logger, recorded_warnings, texts_of
from ..._forward.images import in_whole_numbers
from ..._inverse.priors import named
from ..._localize.flags import INVERSE_OPTIONS
from ..._localize.localize import find_sources
from ..._localize.report import add_sources
from ..._localize.result import Localization
from .._output import Output, write_tsv
from .._settings import StudySettings
from .._work import Step, Work, check_head_model
from .estimates import fits_on_disk, responses, write_images


def _write_estimates(work: Work, out: Output, result: Localization, prior: str) -> None:
    """Write one prior's maps, and its time courses if they are wanted."""
    inverse, is_wanted = result.pooled[prior], work.settings.writes_time_courses
    rms = inverse.source_rms_
    out.values["estimates"][f"{prior} rms"] = out.estimate(f"{prior} rms", rms)
    out.estimate(f"{prior} std", inverse.source_std_)
    if not is_wanted:
        return
    for name, stc in responses(work, result, prior).items():
        title = f"{prior} response {name}"
        out.values["estimates"][title] = out.estimate(f"{prior} {name}", stc)
    if not work.settings.fits_patterns and fits_on_disk(work.data.inst, len(rms.data)):
        out.estimate(f"{prior} raw", inverse.apply(work.data.inst, work.states()))


def _write_maps(out: Output, result: Localization, prior: str) -> None:
    """Write one prior's maps for other viewers."""
    for hemi, mesh in result.atlas.meshes().items():
        nibabel.save(mesh, out.path("cortex", f"{hemi}.surf.gii"))
    for finding in result.findings[prior]:
        write_images(out, f"{prior} {finding.condition}", finding.map, result.atlas)
        if result.atlas.t1:
            path = out.path(f"{prior} {finding.condition} on T1", "map.nii.gz")
            nibabel.save(in_whole_numbers(result.to_nifti(finding.condition)), path)


def _write_regions(work: Work, out: Output, result: Localization, prior: str) -> None:
    """Write each region's time course: a table for a response, and a Raw for a Raw."""
    if work.settings.fits_patterns or not (regions := result.atlas.regions):
        return
    data = work.data.inst
    for finding in result.findings[prior]:
        if finding.evoked is None:
            is_raw = not isinstance(data, mne.BaseEpochs)
            if is_raw and not fits_on_disk(data, len(regions)):
                return
            # A few sources' signals would pass for those of all the regions.
            prior = work.settings.map_priors[0]
            if not named(prior).linear:
                logger.info("The regions' signals need a prior such as ebb.")
                return
            mapped = result if prior in result.pooled else work.distributed
            finding = mapped.findings[prior][0]
        time_courses = finding.inverse.region_time_courses
        if finding.evoked is not None:
            signals = time_courses(finding.evoked, regions)
            table = pd.DataFrame(signals.data.T, columns=signals.ch_names)
            table.insert(0, "time", signals.times)
            path = out.path(f"{prior} regions {finding.condition}", "table.tsv")
            write_tsv(path, table, digits=7)
        elif isinstance(data, mne.BaseEpochs):
            trials = time_courses(data, regions, work.states())
            trials.save(out.path(f"{prior} regions", "epo.fif"), verbose="error")
        else:
            raw = time_courses(data, regions, work.states())
            raw.save(out.path(f"{prior} regions", "raw.fif"), verbose="error")


def _write_sources(work: Work, out: Output, result: Localization) -> None:
    result.save(out.path("sources", "localization.h5"))
    for prior in result.pooled:
        _write_estimates(work, out, result, prior)
    leader = next(iter(result.pooled))
    _write_maps(out, result, leader)
    _write_regions(work, out, result, leader)


def _write_tables(out: Output, result: Localization) -> None:
    write_tsv(out.path("peaks", "table.tsv"), result.peaks)
    write_tsv(
        out.path("evidence", "table.tsv"), result.ranking.reset_index(names="prior")
    )
    if result.clusters is not None:
        write_tsv(out.path("clusters", "table.tsv"), result.clusters)
    if result.description.trials:
        write_tsv(out.path("conditions", "table.tsv"), result.description.conditions())


def run(work: Work, out: Output) -> None:
    """Run the step."""
    with recorded_warnings() as caught:
        result = find_sources(work.with_difference, work.states())
    # Sorted, since a resumed job meets the earlier steps' warnings in another order.
    result = replace(result, warnings=sorted({*work.warnings, *texts_of(caught)}))
    out.values.update(estimates={}, noise=result.description.noise)
    for score in "free_energy", "predictive_evidence":
        if score in result.ranking:
            out.values[score] = result.ranking[score].to_dict()
    if work.writes_sources:
        _write_sources(work, out, result)
    _write_tables(out, result)
    add_sources(out, result)
    if "share" in work.shared:
        out.methods(
            "Each prior was weighted by source variances that all subjects share on "
            "fsaverage (after Litvak and Friston, 2008)."
        )


STEP: Step = Step(
    "Inversion",
    run,
    wanted=lambda s: not isinstance(s, StudySettings) or s.estimates != "no",
    settings=(
        "prior",
        "mindist",
        "seed",
        "fit_alone",
        "difference",
        "source_error",
        *INVERSE_OPTIONS,
    ),
    files=(*Step.files, "surf", "talairach"),
    after=("states", "coreg"),
    check=check_head_model,
    shared=("share",),
)
