"""Measure how small a distortion of the cortex each prior can detect."""

from functools import partial

from ... import viz
from ..._model_selection.anatomy.benchmark import AnatomyBenchmark
from ..._model_selection.anatomy.library import MeshLibrary
from .._arguments import require_own_head
from .._output import Output
from .._work import Step, Work, check_head_model


def _check(work: Work) -> None:
    require_own_head(work.files, work.settings, "--anatomy")
    work.files.require(("surf",), "--anatomy")
    check_head_model(work)


def run(work: Work, out: Output) -> None:
    """Run the step."""
    inputs = work.corrected
    head = inputs.head
    assert head is not None
    settings = work.settings
    subject = work.files.paths["surf"].absolute().parent
    library = MeshLibrary(
        subject.name, subject.parent, spacing=head.src, orders=settings.orders
    )
    states = None if work.data.evokeds else work.states()
    # Thousands of fits are too many for a search, unless nothing else was asked for.
    benchmark = AnatomyBenchmark(
        library,
        head.trans,
        head.bem,
        work.noise.cov,
        priors=settings.map_priors,
        mindist=settings.mindist,
        rank=work.noise.rank,
        rng=settings.seed,
    ).fit(work.data.filtered, states)
    benchmark.save(path := out.path("anatomy", "benchmark.h5"))
    out.values["benchmark"] = path.name
    out.methods(
        "Resolution was measured by comparing the true cortex with "
        f"{len(settings.orders)} smoothed copies of it (Little et al., 2018)."
    )
    out.figure(
        "Fit by mesh, against the true cortex",
        partial(viz.plot_anatomy_subject, benchmark),
    )
    out.table("Scores by mesh (distances in metres)", benchmark.summary(), "anatomy")


STEP: Step = Step(
    "Anatomy benchmark",
    run,
    wanted=lambda settings: settings.anatomy,
    settings=("prior", "mindist", "band", "orders", "seed"),
    files=("recording", "trans", "src", "bem", "forward", "cov", "rank", "surf"),
    after=("states", "coreg"),
    check=_check,
)
