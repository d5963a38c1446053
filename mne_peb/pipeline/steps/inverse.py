"""Fit each prior, rank them, and write their estimates."""

from collections import Counter
from functools import partial

import pandas as pd

from ... import viz
from ..._logging import logger
from ..._mne_types import Estimate
from ...inverse import PEBInverse, compare_models
from ...recordings.conditions import Condition
from ...sensors.kinds import channel_types
from ..output import Output
from ..work import Step, Work, check_head_model
from .estimates import fits_on_disk, former_title, show_response

_N_PEAKS = 5  # for each prior and condition
_OPTIONS = ("tmin", "tmax", "band", "depth", "orientation", "loose")


def _apply(work: Work, inverse: PEBInverse, condition: Condition) -> Estimate:
    """Invert one response."""
    if (states := work.states()) is None:
        return inverse.apply(condition.evoked)
    return inverse.apply_average(work.inputs.data, states, event=condition.events)


def _fit_priors(work: Work) -> dict[str, PEBInverse]:
    """Fit each prior. Several also get the score that ranks them fairly."""
    priors = work.settings.prior
    options = {name: getattr(work.settings, name) for name in _OPTIONS}
    fits = {}
    for number, prior in enumerate(priors, 1):
        logger.info(f"Fitting prior {number} of {len(priors)}: {prior}.")
        inverse = PEBInverse(
            work.forward(),
            work.inputs.noise_cov,
            prior=prior,
            predictive=len(priors) > 1,
            rank=work.inputs.rank,
            rng=work.settings.seed,
            **options,
        )
        fits[prior] = inverse.fit(work.inputs.inverted, work.states())
    return fits


def _peaks(work: Work, fits: dict[str, PEBInverse]) -> pd.DataFrame:
    """List each prior's peaks: of each response, or else of the fitted data's power."""
    responses = {evoked.comment: evoked for evoked in work.inputs.evokeds}
    if work.inputs.is_ongoing or work.states() is not None:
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


def _describe_data(work: Work, inverse: PEBInverse, out: Output) -> None:
    """Say which channels, noise and trials went in."""
    inputs = work.inputs
    types = channel_types(inputs.info)
    used = Counter(types[name] for name in inverse.ch_names_)
    counts = [
        f"{used[kind]} of {n} {kind}" for kind, n in Counter(types.values()).items()
    ]
    out.text(
        "Data",
        f"The fit uses {', '.join(counts)} channels. The noise covariance is from "
        f"{inputs.noise_source}.",
    )
    if inputs.conditions:
        rows = [dict(condition=c.name, trials=c.evoked.nave) for c in inputs.conditions]
        out.table("Conditions and their trials", pd.DataFrame(rows), "conditions")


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
    draw = partial(viz.plot_glass_brain, rms, forward)
    out.figure(f"{prior}: all data", draw, caption)
    if leads and rms.data.shape[1] > 1:
        for state in range(rms.data.shape[1]):
            out.figure(f"{prior}: state {state}", partial(draw, column=state))
    for condition in work.inputs.conditions:
        stc = _apply(work, inverse, condition)
        title = f"{prior} response {condition.name}"
        out.values["estimates"][title] = out.estimate(
            f"{prior} {condition.name}", stc, former_title(prior, condition)
        )
        out.values["former_titles"][title] = former_title(
            f"{prior} response", condition
        )
        if leads:
            spread = std if std.data.shape[1] == 1 else None
            show_response(out, f"{prior}: {condition.name}", stc, forward, spread)
    if fits_on_disk(work.inputs, len(rms.data)):
        out.estimate(f"{prior} raw", inverse.apply(work.inputs.data, work.states()))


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
        former_titles={},
    )
    if "predictive_evidence" in table:
        out.values["predictive_evidence"] = table["predictive_evidence"].to_dict()

    _describe_data(work, fits[order[0]], out)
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
        out.figure("Evidence", partial(viz.plot_evidence, table))


STEP: Step = Step(
    "Inversion",
    run,
    wanted=lambda settings: True,
    settings=("prior", "mindist", "seed", *_OPTIONS),
    after=("states", "coreg"),
    check=check_head_model,
)
