"""Estimate the sources' dynamics with the Kalman smoother."""

from ... import viz
from ...kalman import KalmanEM
from ..inputs import Inputs
from ..output import Output
from ..work import Step, Work, check_head_model
from .estimates import fits_on_disk, former_title, show_response


def _check(inputs: Inputs) -> None:
    check_head_model(inputs)
    if inputs.noise_cov is None:
        raise ValueError("--kalman needs --cov.")


def run(work: Work, out: Output) -> None:
    """Run the step."""
    forward = work.forward()
    inputs = work.inputs
    kalman = KalmanEM(
        forward,
        inputs.noise_cov,
        orientation=work.settings.orientation,
        rank=inputs.rank,
    )
    kalman.fit(inputs.independent_evokeds or inputs.data)
    variance = kalman.source_variance_
    kalman.save(out.path("kalman", "smoother.h5"))
    out.estimate("kalman variance", variance)
    out.figure("Convergence", kalman.plot_convergence)
    caption = "The standard deviation of what drives each source at each sample."
    out.figure(
        "Learned source noise",
        lambda: viz.plot_glass_brain(variance.sqrt(), forward),
        caption,
    )
    for condition in inputs.conditions:
        stc = kalman.apply(condition.evoked)
        out.estimate(f"kalman {condition.name}", stc, former_title("kalman", condition))
        show_response(out, f"Kalman: {condition.name}", stc, forward)
    if fits_on_disk(inputs, len(variance.data)):
        out.estimate("kalman raw", kalman.apply(inputs.data))


STEP: Step = Step(
    "Kalman smoother",
    run,
    wanted=lambda settings: settings.kalman,
    settings=("orientation", "mindist"),
    after=("coreg",),
    check=_check,
)
