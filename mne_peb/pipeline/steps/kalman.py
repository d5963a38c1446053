"""Estimate the sources' dynamics with the Kalman smoother."""

import mne

from ... import viz
from ...kalman import KalmanEM
from ..inputs import Inputs
from ..output import Output
from ..work import Step, Work, check_head_model
from .inverse import show_response, time_courses


def _check(inputs: Inputs) -> None:
    inputs.require(("cov",), "--kalman")
    check_head_model(inputs)


def run(work: Work, out: Output) -> None:
    """Run the step."""
    forward = work.forward()
    inputs = work.inputs
    kalman = KalmanEM(
        forward,
        inputs.get("cov"),
        orientation=work.settings.orientation,
        rank=inputs.rank,
    )
    epoched = isinstance(inputs.data, mne.BaseEpochs)
    kalman.fit(inputs.evokeds if epoched else inputs.independent)
    variance = kalman.source_variance_
    kalman.save(out.path("kalman", "smoother.h5"))
    out.estimate("kalman variance", variance)
    out.figure("Convergence", kalman.plot_convergence())
    caption = "The standard deviation of what drives each source at each sample."
    out.figure(
        "Learned source noise", viz.plot_glass_brain(variance.sqrt(), forward), caption
    )
    for condition, stc in time_courses(work, kalman.apply, len(variance.data)):
        out.estimate(f"kalman {condition}", stc)
        if inputs.evokeds:
            show_response(out, f"Kalman: {condition}", stc, forward)


STEP: Step = Step(
    "Kalman smoother",
    run,
    wanted=lambda settings: settings.kalman,
    settings=("orientation", "mindist"),
    after=("coreg",),
    check=_check,
)
