"""Estimate the sources' dynamics with the Kalman smoother."""

from functools import partial

from ... import viz
from ...kalman import KalmanEM
from ..inputs import Inputs
from ..output import Output
from ..work import Step, Work, check_head_model
from .estimates import fits_on_disk, former_title, show_map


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
    atlas = inputs.head.atlas(forward)
    show_map(out, "Learned source noise", variance.sqrt(), atlas, caption)
    for condition in inputs.conditions:
        stc = kalman.apply(condition.evoked)
        out.estimate(f"kalman {condition.name}", stc, former_title("kalman", condition))
        title = f"Kalman: {condition.name}"
        show_map(out, title, stc, atlas, "Each source's largest current.")
        out.figure(f"{title}, strongest sources", partial(viz.plot_time_courses, stc))
    out.methods(
        "Source dynamics were also estimated with a Kalman smoother, whose variances were "
        "learned from the data (Lamus et al., 2007)."
    )
    if fits_on_disk(inputs, len(variance.data)):
        out.estimate("kalman raw", kalman.apply(inputs.data))


STEP: Step = Step(
    "Kalman smoother",
    run,
    wanted=lambda settings: settings.kalman,
    settings=("orientation", "mindist"),
    after=("coreg",),
    files=(*Step.files, "surf", "talairach"),
    check=_check,
)
