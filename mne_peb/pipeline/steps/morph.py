"""Morph the inversion's estimates to fsaverage."""

import shutil
import tempfile
from pathlib import Path

import mne
import numpy as np

from ...datasets import write_template_subject
from ..inputs import Inputs
from ..output import Output
from ..work import Step, Work


def _check(inputs: Inputs) -> None:
    inputs.require(("surf",), "--morph")


def run(work: Work, out: Output) -> None:
    """Run the step."""
    out.values["estimates"] = {}
    morph = None
    if work.values["inverse"]["kind"] != "surface":
        out.text("Not morphed", "Only estimates on surfaces are morphed.")
        return
    # MNE stores its morph maps beside the subjects, and the user's folder is not ours.
    with tempfile.TemporaryDirectory() as folder, mne.use_log_level("error"):
        template = write_template_subject(folder)
        (surf := Path(folder) / "own" / "surf").mkdir(parents=True)
        for hemi in "lh", "rh":
            shutil.copyfile(
                work.inputs.paths["surf"] / f"{hemi}.sphere.reg",
                surf / f"{hemi}.sphere.reg",
            )
        for title, name in work.values["inverse"]["estimates"].items():
            stc = mne.read_source_estimate(work.folder / name, "own")
            if (
                title.split()[1] == "rms"
            ):  # the states of different recordings do not correspond
                stc = (stc**2).mean().sqrt()
                stc.tmin = 0
                stc.tstep = 1
            # fsaverage5's vertices are the first 10,242 of fsaverage.
            vertices = [np.arange(10242)] * 2
            morph = morph or mne.compute_source_morph(
                stc, "own", template, folder, spacing=vertices, warn=False
            )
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
    settings=(),
    files=("surf",),
    after=("inverse",),
    check=_check,
)
