"""Fit each prior, rank them, and write their estimates."""

from typing import Any

from ... import viz
from ..._logging import logger
from ...inverse import PEBInverse, compare_models
from ..output import Output
from ..work import Step, Work, check_head_model

# Continuous estimates of more values than this are left to the saved estimator.
_LARGEST_ESTIMATE = 20_000_000
_OPTIONS = ("tmin", "tmax", "band", "depth", "orientation")


def fit_prior(work: Work, forward: Any, prior: str) -> PEBInverse:
    """Fit one prior to the job's data."""
    options = {name: getattr(work.settings, name) for name in _OPTIONS}
    inverse = PEBInverse(forward, work.inputs.get("cov"), prior=prior, **options)
    return inverse.fit(work.inputs.data, work.states())


def _estimates(work: Work, inverse: PEBInverse) -> list[tuple[str, Any]]:
    """Give the time courses to write, by condition."""
    data, states = work.inputs.data, work.states()
    if work.inputs.evokeds and states is None:
        return [
            (evoked.comment, inverse.apply(evoked)) for evoked in work.inputs.evokeds
        ]
    if not work.inputs.evokeds:
        if len(inverse.source_rms_.data) * data.n_times <= _LARGEST_ESTIMATE:
            return [("raw", inverse.apply(data, states))]
    logger.info("For time courses, use the saved estimator's apply(..., label=).")
    return []


def run(work: Work, out: Output) -> None:
    """Run the step."""
    forward, priors = work.forward(), work.settings.prior
    fits = {}
    for number, prior in enumerate(priors, 1):
        logger.info(f"Fitting prior {number} of {len(priors)}: {prior}.")
        fits[prior] = fit_prior(work, forward, prior)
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
    out.values.update(free_energy=table["free_energy"].to_dict(), estimates={})
    for prior in table.index:
        inverse, is_best = fits[prior], prior == table.index[0]
        inverse.save(out.path(prior, "inverse.h5"))
        rms, std = inverse.source_rms_, inverse.source_std_
        out.values["estimates"][prior] = out.estimate(f"{prior} rms", rms)
        out.estimate(f"{prior} std", std)
        caption = "Root mean square current over the fitted data."
        out.figure(f"{prior}: all data", work.glass_brain(rms, forward), caption)
        if is_best and rms.data.shape[1] > 1:
            for state in range(rms.data.shape[1]):
                figure = work.glass_brain(rms, forward, column=state)
                out.figure(f"{prior}: state {state}", figure)
        for condition, stc in _estimates(work, inverse):
            out.estimate(f"{prior} {condition}", stc)
            if is_best and work.inputs.evokeds:
                peak = int(abs(stc.data).max(axis=0).argmax())
                figure = work.glass_brain(stc, forward, column=peak)
                caption = f"At the peak, {stc.times[peak] * 1e3:.0f} ms."
                out.figure(f"{prior}: {condition}", figure, caption)
                figure = viz.plot_time_courses(stc, std=std)
                out.figure(f"{prior}: {condition}, strongest sources", figure)


STEP = Step(
    "Inversion",
    run,
    wanted=lambda settings: True,
    settings=("prior", "mindist", *_OPTIONS),
    after=("states", "coreg"),
    check=check_head_model,
)
