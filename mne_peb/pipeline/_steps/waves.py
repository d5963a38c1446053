"""Keep what the study's tests of time courses need of one recording."""

from dataclasses import replace

import mne

from ..._base.saved.files import write_object
from ..._data.conditions import matching
from ..._data.files.recordings import read_recording
from ..._group.subject import Subject
from .._output import Output
from .._settings import StudySettings
from .._work import Step, Work, check_head_model


def _with_trials(work: Work) -> Work:
    """Cut continuous data around the conditions that are compared."""
    settings = work.settings
    assert isinstance(settings, StudySettings)
    if settings.condition or not settings.compared:
        return work
    inst = (
        read_recording(work.files.paths["recording"])
        if settings.fits_patterns
        else work.data.inst
    )
    if not isinstance(inst, mne.io.BaseRaw):
        return work
    # Of conditions in files of their own, each file has only one.
    events, wanted = list(map(str, inst.annotations.description)), settings.compared
    if work.condition and not all(matching(name, events) for name in wanted):
        wanted = [work.condition]
    return replace(work, settings=replace(settings, condition=tuple(wanted)))


def run(work: Work, out: Output) -> None:
    """Run the step."""
    settings = work.settings
    assert isinstance(settings, StudySettings)
    work = _with_trials(work)
    if (
        work.data.is_ongoing and not settings.frequencies
    ):  # another task of the study may have responses
        reason = "its data are ongoing. To cut trials around events, add --condition"
        settings.refuse("A test of responses", reason)
        return
    inputs = work.corrected
    subject, path = Subject.of(inputs, work.condition), out.path("waves", "subject.h5")
    write_object(path, subject, False)
    out.values.update(file=path.name, noise=work.noise.origin)
    pairs = zip(subject.conditions, subject.counts, strict=True)
    counts = ", ".join(f"{name} ({count:g})" for name, count in pairs)
    out.text("Averages", f"Conditions and trials: {counts}.")
    out.listing("Decided", [str(each) for each in inputs.decisions.in_order()])


def _is_wanted(settings: StudySettings) -> bool:
    """Without any other result, a study at least describes the group's time courses."""
    is_light = settings.estimates == "no" and not settings.tests_strength
    has_others = settings.states is not None or settings.has_rhythms
    return (
        settings.tests_waves or settings.fits_patterns or (is_light and not has_others)
    )


STEP: Step = Step(
    "Waves",
    run,
    wanted=lambda settings: (
        isinstance(settings, StudySettings) and _is_wanted(settings)
    ),
    settings=(
        "band",
        "mindist",
        "source_error",
        "compared",
        "difference",
        "fitted_span",
    ),
    files=(*Step.files, "surf", "talairach"),
    after=("coreg",),
    check=lambda work: check_head_model(_with_trials(work)),
    read_by_group=("tmin", "tmax"),
)
