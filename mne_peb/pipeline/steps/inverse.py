"""Fit each prior, rank them, and write their estimates."""

from functools import partial
from typing import Any

import numpy as np

from ... import viz
from ..._logging import logger
from ...inverse import PEBInverse, compare_models
from ...states import StateSequence
from ..output import Output
from ..work import Step, Work, check_head_model

# Continuous estimates of more values than this are left to the saved estimator.
_LARGEST_ESTIMATE = 20_000_000
_OPTIONS = ("tmin", "tmax", "band", "depth", "orientation")


def time_courses(work: Work, apply: Any, n_sources: int) -> list[tuple[str, Any]]:
    """Give the estimates to write, by condition: of the responses, or of a short Raw."""
    if work.inputs.evokeds:
        return [(evoked.comment, apply(evoked)) for evoked in work.inputs.evokeds]
    if n_sources * work.inputs.data.n_times <= _LARGEST_ESTIMATE:
        return [("raw", apply(work.inputs.data))]
    logger.info("For time courses, use the saved estimator's apply(..., label=).")
    return []


def show_response(
    out: Output, title: str, stc: Any, forward: Any, std: Any = None
) -> None:
    """Put a response's peak and its strongest sources in the report."""
    peak = int(abs(stc.data).max(axis=0).argmax())
    caption = f"At the peak, {stc.times[peak] * 1e3:.0f} ms."
    out.figure(title, viz.plot_glass_brain(stc, forward, column=peak), caption)
    out.figure(f"{title}, strongest sources", viz.plot_time_courses(stc, std=std))


def _apply(work: Work, inverse: PEBInverse, inst: Any) -> Any:
    """Invert the recording, or one of its responses."""
    data, states = work.inputs.data, work.states()
    if states is None or inst is data:
        return inverse.apply(inst, states)
    # An average has no states, so each state's share of it is inverted on its own.
    members = np.flatnonzero(data.events[:, 2] == data.event_id[inst.comment])
    total: Any
    values, total = data[members].get_data(), 0
    for state in range(states.n_states):
        share = inst.copy()
        picks = [data.ch_names.index(name) for name in inst.ch_names]
        share.data = np.mean(
            values[:, picks] * (states.labels[members, None] == state), axis=0
        )
        constant = StateSequence(np.full(len(inst.times), state), states.sfreq)
        total = inverse.apply(share, constant, vector=True) + total
    normals = inverse._sources.normals
    return total.magnitude() if normals is None else total.project(normals)[0]


def run(work: Work, out: Output) -> None:
    """Run the step."""
    forward, priors = work.forward(), work.settings.prior
    options, fits = {name: getattr(work.settings, name) for name in _OPTIONS}, {}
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
        inverse, is_best = fits[prior], prior == table.index[0]
        inverse.save(out.path(prior, "inverse.h5"))
        rms, std = inverse.source_rms_, inverse.source_std_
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
