"""Fit each prior, rank them, and write their estimates."""

from collections.abc import Callable
from functools import partial
from typing import cast

import mne
import pandas as pd

from ... import viz
from ..._logging import logger
from ..._mne_types import Estimate, Timed
from ...inverse import PEBInverse, compare_models
from ..output import Output
from ..work import Step, Work, check_head_model

# Continuous estimates of more values than this are left to the saved estimator.
_LARGEST_ESTIMATE = 20_000_000
_N_PEAKS = 5  # for each prior and condition
_OPTIONS = ("tmin", "tmax", "band", "depth", "orientation", "loose")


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


def _fit_priors(work: Work) -> dict[str, PEBInverse]:
    """Fit each prior. Several also get the score that ranks them fairly."""
    priors = work.settings.prior
    options = {name: getattr(work.settings, name) for name in _OPTIONS}
    fits = {}
    for number, prior in enumerate(priors, 1):
        logger.info(f"Fitting prior {number} of {len(priors)}: {prior}.")
        inverse = PEBInverse(
            work.forward(),
            work.inputs.get("cov"),
            prior=prior,
            predictive=len(priors) > 1,
            rank=work.inputs.rank,
            rng=work.settings.seed,
            **options,
        )
        fits[prior] = inverse.fit(work.inputs.independent, work.states())
    return fits


def _peaks(work: Work, fits: dict[str, PEBInverse]) -> pd.DataFrame:
    """List each prior's peaks: of each response, or else of the fitted data's power."""
    responses = {evoked.comment: evoked for evoked in work.inputs.evokeds}
    if not responses or work.states() is not None:
        responses = {"all": None}
    tables = []
    for prior, inverse in fits.items():
        by_condition = [
            inverse.peaks(evoked, n_peaks=_N_PEAKS).assign(prior=prior, condition=name)
            for name, evoked in responses.items()
        ]
        tables.append(pd.concat(by_condition).sort_values("amplitude", ascending=False))
    table = pd.concat(tables, ignore_index=True)
    return table[["prior", "condition", *table.columns[:-2]]]


def _describe_choice(inverse: PEBInverse, out: Output) -> None:
    """Say which model a prior chose for itself, and how surely."""
    fit = inverse.record_
    sentences = []
    for state, choice in enumerate(fit.choices or []):
        where = f" in state {state}" if fit.has_states else ""
        scores = choice.scores - choice.scores[choice.index]
        others = [
            f"{name} {score:+.1f}"
            for name, score in zip(choice.names, scores, strict=True)
            if name != choice.name
        ]
        sentences.append(
            f"{fit.prior} chose {choice.name}{where}, with a probability of "
            f"{choice.probabilities.max():.2f}. Beside it, held-out data give "
            f"{' and '.join(others)} nats."
        )
    if sentences:
        out.text("The model", " ".join(sentences))


def _write_estimates(
    work: Work, out: Output, prior: str, inverse: PEBInverse, leads: bool
) -> None:
    """Write one prior's files and maps. The leading one also shows states and responses."""
    forward = work.forward()
    inverse.save(out.path(prior, "inverse.h5"))
    rms = inverse.source_rms_
    std = inverse.source_std_
    out.values["estimates"][f"{prior} rms"] = out.estimate(f"{prior} rms", rms)
    out.estimate(f"{prior} std", std)
    caption = "Root mean square current over the fitted data."
    out.figure(f"{prior}: all data", viz.plot_glass_brain(rms, forward), caption)
    if leads and rms.data.shape[1] > 1:
        for state in range(rms.data.shape[1]):
            figure = viz.plot_glass_brain(rms, forward, column=state)
            out.figure(f"{prior}: state {state}", figure)
    apply = partial(_apply, work, inverse)
    for condition, stc in time_courses(work, apply, len(rms.data)):
        name = out.estimate(f"{prior} {condition}", stc)
        if work.inputs.evokeds:
            out.values["estimates"][f"{prior} response {condition}"] = name
        if leads and work.inputs.evokeds:
            spread = std if std.data.shape[1] == 1 else None
            show_response(out, f"{prior}: {condition}", stc, forward, spread)


def run(work: Work, out: Output) -> None:
    """Run the step."""
    fits = _fit_priors(work)
    table = compare_models(fits).sort_values("delta", ascending=False)
    # A prior that has chosen among models is the answer, and the others follow by rank.
    order = sorted(table.index, key=lambda prior: fits[prior].candidates_ is None)
    fits = {prior: fits[prior] for prior in order}
    out.values.update(
        free_energy=table["free_energy"].to_dict(),
        estimates={},
        kind=work.forward()["src"].kind,
    )
    if "predictive_evidence" in table:
        out.values["predictive_evidence"] = table["predictive_evidence"].to_dict()

    _describe_choice(fits[order[0]], out)
    out.table("Peaks (head coordinates; m, s and A m)", _peaks(work, fits), "peaks")
    if len(work.inputs.evokeds) > 1:
        out.text(
            "Conditions",
            "The conditions share one prior, so a weak response leans towards the "
            "sources of the strong ones. A peak's place, probability and radius come "
            "from all conditions together: they do not show that the source is active "
            "in that row's condition. Use --condition to fit one alone.",
        )
    for prior, inverse in fits.items():
        _write_estimates(work, out, prior, inverse, prior == order[0])
    ranking = table.rename_axis("prior").reset_index()
    out.table("Priors ranked by evidence", ranking, "evidence")
    if len(fits) > 1:
        out.figure("Evidence", viz.plot_evidence(table))


STEP: Step = Step(
    "Inversion",
    run,
    wanted=lambda settings: True,
    settings=("prior", "mindist", "seed", *_OPTIONS),
    after=("states", "coreg"),
    check=check_head_model,
)
