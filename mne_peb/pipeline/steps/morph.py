"""Morph the inversion's estimates to fsaverage."""

import mne

from ..._logging import logger, warn
from ...datasets.morph import check_morph, surface_spaces
from ...inverse.priors import named
from ..inputs import Inputs
from ..output import Output
from ..work import Step, Work, check_head_model


def _check(inputs: Inputs) -> None:
    check_head_model(inputs)
    if inputs.head.template is None:
        inputs.files.require(("surf",), "--morph")
        if inputs.settings.morph:
            check_morph(inputs.head.src, inputs.paths["surf"])


def run(work: Work, out: Output) -> None:
    """Run the step."""
    out.values["estimates"] = {}
    try:
        morph = work.morph
    except ValueError as error:  # in a study, which morphs without being asked to
        has_surfaces = surface_spaces(work.forward()["src"])
        (warn if has_surfaces else logger.info)(f"Not morphed: {error}")
        return
    inverse = work.values["inverse"]
    for title, name in inverse["estimates"].items():
        prior, kind = title.split()[:2]
        # A few sources make a poor group map, so theirs is morphed only on request.
        if not named(prior).linear and not work.settings.is_given("prior"):
            continue
        stc = mne.read_source_estimate(work.folder / name)
        # The states of different recordings do not correspond.
        if kind == "rms":
            stc = (stc**2).mean().sqrt()
            stc.tmin = 0
            stc.tstep = 1
        former = inverse["former_titles"].get(title)
        out.values["estimates"][title] = out.estimate(
            f"fsaverage {title}", morph.apply(stc), former and f"fsaverage {former}"
        )
    out.text(
        "Morphed",
        f"{len(out.values['estimates'])} estimates, to fsaverage's ico5 vertices.",
    )


STEP: Step = Step(
    "Morph to fsaverage",
    run,
    wanted=lambda settings: settings.morph,
    settings=("prior",),
    files=("surf",),
    after=("inverse",),
    check=_check,
)
