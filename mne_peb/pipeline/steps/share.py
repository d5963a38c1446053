"""Prepare what the group's prior needs of one recording."""

from pathlib import Path

from ...group import GroupPrior
from ..errors import caught_warnings
from ..output import Output
from ..settings import StudySettings
from ..work import INVERSE_OPTIONS, Step, Work, check_head_model


def run(work: Work, out: Output) -> None:
    """Run the step."""
    # Any prior will do, and the inversion itself will give the same warnings.
    with caught_warnings():
        inverse = work.make_inverse("iid", work.inputs.noise_cov).fit(
            work.inputs.inverted
        )
    path = out.path("share", "summary.h5")
    GroupPrior().save_subject(path, inverse, work.morph)
    out.values["file"] = path.name


def fit_group(paths: list[Path], settings: StudySettings) -> GroupPrior:
    """Fit the group's prior to the recordings' files."""
    return GroupPrior().fit_saved(paths)


STEP: Step = Step(
    "Share of the group's prior",
    run,
    wanted=lambda settings: getattr(settings, "group_prior", False),
    settings=("mindist", *INVERSE_OPTIONS),
    files=(*Step.files, "surf"),
    after=("coreg",),
    check=check_head_model,
)
