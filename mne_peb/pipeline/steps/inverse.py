"""Fit each prior, rank them, and write their estimates."""

from functools import partial

import mne

from ... import viz
from ..._logging import logger
from ..._mne_types import Data, Estimate
from ...inverse import PEBInverse, compare_models
from ...inverse.priors import named
from ...recordings.conditions import Condition
from ..errors import prefixed_warnings
from ..output import Output
from ..work import INVERSE_OPTIONS, Step, Work, check_head_model
from .answer import (
    Result,
    in_window,
    peak_table,
    report_peaks,
    show_results,
    write_regions,
)
from .describe import describe_choice, describe_data, describe_methods
from .estimates import fits_on_disk, former_title, show_map
from .fitting import Fits, with_checked_noise


def _fit(
    work: Work,
    prior: str,
    data: Data,
    noise_cov: mne.Covariance | None,
    predictive: bool,
) -> PEBInverse:
    return work.make_inverse(prior, noise_cov, predictive).fit(data, work.states())


def _fit_priors(work: Work, noise_cov: mne.Covariance | None) -> Fits:
    """Fit each prior. Several also get the score that ranks them fairly."""
    priors = work.settings.ordered_priors
    fits = {}
    for number, prior in enumerate(priors, 1):
        logger.info(f"Fitting prior {number} of {len(priors)}: {prior}.")
        fits[prior] = _fit(
            work, prior, work.inputs.inverted, noise_cov, len(priors) > 1
        )
    return fits


def _has_responses(work: Work) -> bool:
    """Tell whether the answer is about each condition's average, and not about power."""
    return not work.inputs.is_ongoing and work.states() is None


def _fit_for(work: Work, pooled: PEBInverse, condition: Condition) -> PEBInverse:
    """Give the fit that one condition's estimate comes from.

    A sampled source's probability would be that of any condition, so each gets its own.
    """
    is_shared = named(pooled.record_.prior).linear or len(work.inputs.conditions) == 1
    if is_shared or not _has_responses(work):
        return pooled
    logger.info(f"Fitting {pooled.record_.prior} to {condition.name} alone.")
    with prefixed_warnings(condition.name):
        return _fit(
            work, pooled.record_.prior, condition.evoked, pooled.noise_cov, False
        )


def _apply(work: Work, inverse: PEBInverse, condition: Condition) -> Estimate:
    """Invert one response."""
    if (states := work.states()) is None:
        return inverse.apply(condition.evoked)
    return inverse.apply_average(work.inputs.data, states, event=condition.events)


def _largest(work: Work, stc: Estimate) -> Estimate:
    """Give each source's largest magnitude within the fitted window."""
    values = abs(in_window(work, stc).data).max(axis=1, keepdims=True)
    return type(stc)(values, stc.vertices, 0, 1, stc.subject)


def _write_estimates(work: Work, out: Output, pooled: PEBInverse) -> list[Result]:
    """Write one prior's files, and give its results."""
    prior = pooled.record_.prior
    pooled.save(out.path(prior, "inverse.h5"))
    rms = pooled.source_rms_
    out.values["estimates"][f"{prior} rms"] = out.estimate(f"{prior} rms", rms)
    out.estimate(f"{prior} std", pooled.source_std_)
    results = []
    for condition in work.inputs.conditions:
        inverse = _fit_for(work, pooled, condition)
        stc = _apply(work, inverse, condition)
        title = f"{prior} response {condition.name}"
        out.values["estimates"][title] = out.estimate(
            f"{prior} {condition.name}", stc, former_title(prior, condition)
        )
        out.values["former_titles"][title] = former_title(
            f"{prior} response", condition
        )
        if _has_responses(work):
            largest = _largest(work, stc)
            results.append(Result(condition.name, inverse, largest, condition.evoked))
    if fits_on_disk(work.inputs, len(rms.data)):
        out.estimate(f"{prior} raw", pooled.apply(work.inputs.data, work.states()))
    return results or [Result("all", pooled, rms)]


def _describe_model(out: Output, results: list[Result]) -> None:
    """Say what the leading prior chose, and whether the conditions share it."""
    fits = {id(result.inverse): result for result in results}.values()
    sentences = [
        sentence
        for each in fits
        for sentence in describe_choice(each.inverse, each.condition * (len(fits) > 1))
    ]
    if len(results) > len(fits):
        sentences.append(
            "The conditions share one prior, so a weak response leans towards the sources "
            "of the strong ones. Use --condition to fit one alone."
        )
    if sentences:
        out.text("The model", " ".join(sentences))


def run(work: Work, out: Output) -> None:
    """Run the step."""
    fits = with_checked_noise(work, partial(_fit_priors, work))
    ranking = compare_models(fits).sort_values("delta", ascending=False)
    # A prior that has chosen among models is the answer, and the others follow by rank.
    order = sorted(ranking.index, key=lambda prior: fits[prior].candidates_ is None)
    fits = {prior: fits[prior] for prior in order}
    out.values.update(
        free_energy=ranking["free_energy"].to_dict(), estimates={}, former_titles={}
    )
    out.values["noise"] = work.inputs.noise_source or "white"
    if "predictive_evidence" in ranking:
        out.values["predictive_evidence"] = ranking["predictive_evidence"].to_dict()

    head = work.inputs.head
    atlas = head.atlas(work.forward())
    results = {prior: _write_estimates(work, out, fit) for prior, fit in fits.items()}
    tables = {
        prior: peak_table([result.peaks(work, atlas) for result in results[prior]])
        for prior in order
    }
    leader = order[0]
    describe_data(work, fits[leader], out)
    draw = partial(viz.plot_sensors, work.inputs.info, atlas, head.bem)
    out.figure("The sensors on the head", draw)
    _describe_model(out, results[leader])
    show_results(work, out, results[leader], tables[leader], atlas)
    write_regions(work, out, results[leader], atlas)
    for prior in order[1:]:
        caption = "Root mean square current over all fitted data."
        show_map(out, f"{prior}: all data", fits[prior].source_rms_, atlas, caption)
    table = ranking.rename_axis("prior").reset_index()
    out.table("Priors ranked by evidence", table, "evidence")
    if len(fits) > 1:
        out.figure("Evidence", partial(viz.plot_evidence, ranking))
    report_peaks(out, tables, atlas)
    describe_methods(work, fits, atlas, out)
    if "share" in work.shared:
        out.methods(
            "Each prior was weighted by source variances that all subjects share on "
            "fsaverage (after Litvak and Friston, 2008)."
        )


STEP: Step = Step(
    "Inversion",
    run,
    wanted=lambda settings: True,
    settings=("prior", "mindist", "seed", *INVERSE_OPTIONS),
    files=(*Step.files, "surf", "talairach"),
    after=("states", "coreg"),
    check=check_head_model,
    shared=("share",),
)
