"""Morph the inversion's estimates to fsaverage."""

from collections.abc import Iterator

import mne

from ..._base.logging import logger, warn
from ..._base.mne_types import Estimate
from ..._forward.morph import check_morph, surface_spaces
from .._arguments import own_sources
from .._output import Output
from .._work import Step, Work, check_head_model
from .estimates import responses


def _check(work: Work) -> None:
    check_head_model(work)
    if not work.given.is_template:
        work.files.require(("surf",), "--morph")
        if work.settings.morph:
            check_morph(
                own_sources(work.files, work.settings), work.files.paths["surf"]
            )


def _estimates(work: Work) -> Iterator[tuple[str, Estimate]]:
    """Yield those of the priors that were named, by their titles, or else those of "ebb".

    A few focal sources make a poor group map.
    """
    if work.settings.prior or work.settings.fits_patterns:
        for title, name in work.values["inverse"]["estimates"].items():
            yield title, mne.read_source_estimate(work.folder / name)
        return
    yield "ebb rms", work.distributed.pooled["ebb"].source_rms_
    for name, stc in responses(work, work.distributed, "ebb").items():
        yield f"ebb response {name}", stc


def run(work: Work, out: Output) -> None:
    """Run the step."""
    out.values["estimates"] = {}
    try:
        morph = work.morph
    except ValueError as error:  # in a study, which morphs without being asked to
        has_surfaces = surface_spaces(work.corrected.forward["src"])
        (warn if has_surfaces else logger.info)(f"Not morphed: {error}")
        return
    for title, stc in _estimates(work):
        # The states of different recordings do not correspond.
        if title.split()[1] == "rms":
            stc = (stc**2).mean().sqrt()
            stc.tmin = 0
            stc.tstep = 1
        out.values["estimates"][title] = out.estimate(
            f"fsaverage {title}", morph.apply(stc)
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
