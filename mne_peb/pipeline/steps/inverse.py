"""Fit each prior, rank them, and write their estimates."""

from collections.abc import Callable
from functools import partial
from typing import cast

import mne

from ... import viz
from ..._logging import logger
from ..._mne_types import Estimate, Timed
from ...inverse import PEBInverse, compare_models
from ..output import Output
from ..work import Step, Work, check_head_model

# Continuous estimates of more values than this are left to the saved estimator.
_LARGEST_ESTIMATE = 20_000_000
_OPTIONS = ("tmin", "tmax", "band", "depth", "orientation")


def time_courses(
    work: Work, apply: Callable[[Timed], Estimate], n_sources: int
) -> list[tuple[str, Estimate]]:
    """Give the estimates to write, by condition: of the responses, or of a short Raw."""
    if work.inputs.evokeds:
        return [(evoked.comment, apply(evoked)) for evoked in work.inputs.evokeds]
    raw = cast(mne.io.BaseRaw, work.inputs.data)
    if n_sources * raw.n_times <= _LARGEST_ESTIMATE:
        return [("raw", apply(raw))]
    logger.info("For time courses, use the saved estimator's apply(..., label=).")
    return []


def show_response(
    out: Output,
    title: str,
    stc: Estimate,
    forward: mne.Forward,
    std: Estimate | None = None,
) -> None:
    """Put a response's peak and its strongest sources in the report."""
    peak = int(abs(stc.data).max(axis=0).argmax())
    caption = f"At the peak, {stc.times[peak] * 1e3:.0f} ms."
    out.figure(title, viz.plot_glass_brain(stc, forward, column=peak), caption)
    out.figure(f"{title}, strongest sources", viz.plot_time_courses(stc, std=std))


def _apply(work: Work, inverse: PEBInverse, inst: Timed) -> Estimate:
    """Invert the recording, or one of its responses."""
    data = work.inputs.data
    states = work.states()
    if states is None or inst is data:
        return inverse.apply(inst, states)
    return inverse.apply_average(data, states, event=inst.comment)


def run(work: Work, out: Output) -> None:
    """Run the step."""
    forward = work.forward()
    priors = work.settings.prior
    options = {name: getattr(work.settings, name) for name in _OPTIONS}
    fits = {}
    for number, prior in enumerate(priors, 1):
        logger.info(f"Fitting prior {number} of {len(priors)}: {prior}.")
        inverse = PEBInverse(
            forward,
            work.inputs.get("cov"),
            prior=prior,
            rank=work.inputs.rank,
            **options,
        )
        fits[prior] = inverse.fit(work.inputs.independent, work.states())
    table = compare_models(fits).sort_values("free_energy", ascending=False)
    out.table(
        "Priors ranked by evidence",
        table.rename_axis("prior").reset_index(),
        "evidence",
    )
    if len(work.inputs.evokeds) > 1:
        out.text(
            "Conditions",
            "The conditions share one prior, so a weak response leans towards the "
            "sources of the strong ones. Use --condition to fit one alone.",
        )
    if len(fits) > 1:
        out.figure("Free energy", viz.plot_evidence(table))
    out.values.update(
        free_energy=table["free_energy"].to_dict(),
        estimates={},
        kind=forward["src"].kind,
    )
    for prior in table.index:
        inverse = fits[prior]
        is_best = prior == table.index[0]
        inverse.save(out.path(prior, "inverse.h5"))
        rms = inverse.source_rms_
        std = inverse.source_std_
        out.values["estimates"][f"{prior} rms"] = out.estimate(f"{prior} rms", rms)
        out.estimate(f"{prior} std", std)
        caption = "Root mean square current over the fitted data."
        out.figure(f"{prior}: all data", viz.plot_glass_brain(rms, forward), caption)
        if is_best and rms.data.shape[1] > 1:
            for state in range(rms.data.shape[1]):
                figure = viz.plot_glass_brain(rms, forward, column=state)
                out.figure(f"{prior}: state {state}", figure)
        apply = partial(_apply, work, inverse)
        for condition, stc in time_courses(work, apply, len(rms.data)):
            name = out.estimate(f"{prior} {condition}", stc)
            if work.inputs.evokeds:
                out.values["estimates"][f"{prior} response {condition}"] = name
            if is_best and work.inputs.evokeds:
                spread = std if std.data.shape[1] == 1 else None
                show_response(out, f"{prior}: {condition}", stc, forward, spread)


STEP: Step = Step(
    "Inversion",
    run,
    wanted=lambda settings: True,
    settings=("prior", "mindist", *_OPTIONS),
    after=("states", "coreg"),
    check=check_head_model,
)
