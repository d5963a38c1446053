"""What a step is, and what it gets to work with."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

import mne

from .._base.saved.files import read_object
from .._base.typing import Json
from .._data.conditions import matching
from .._data.states.sequence import StateSequence
from .._forward.atlas import read_subject
from .._forward.morph import FsaverageMorph
from .._localize.data import PreparedData
from .._localize.inputs import GivenHead, Inputs, with_head
from .._localize.localize import find_sources
from .._localize.noise import ChosenNoise, choose_noise
from .._localize.result import Localization
from ._arguments import check_head_files, given_head, given_noise, read_data
from ._files import Contents
from ._output import Output
from ._settings import Settings, StudySettings


@dataclass(frozen=True)
class SharedModel:
    """A model that was fitted to all subjects: its file, and a key made from its inputs."""

    path: Path
    key: str


@dataclass
class Work:
    """A job in progress.

    Attributes
    ----------
    files : Contents
        The user's files.
    settings : Settings
        The user's settings.
    folder : Path
        Holds the files of the finished steps.
    values : dict
        Their ``Output.values``, by step.
    shared : dict
        The group's models, by the step that contributed to them.
    warnings : list of str
        Those that it has given so far.
    writes_sources : bool
        Whether the inversion's fits and estimates are wanted as files.
    condition : str | None
        In a study, that of the whole recording.
    """

    files: Contents
    settings: Settings
    folder: Path
    values: dict[str, Json] = field(default_factory=dict)
    shared: dict[str, SharedModel] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    writes_sources: bool = True
    condition: str | None = None

    # Each stage of localize's preparation runs once, if a step that is not done needs it.

    @cached_property
    def given(self) -> GivenHead:
        """The head that the files state."""
        return given_head(self.files, self.settings)

    @cached_property
    def data(self) -> PreparedData:
        """The recording."""
        return read_data(self.files, self.settings, self.given)

    @cached_property
    def noise(self) -> ChosenNoise:
        """Its noise."""
        return choose_noise(given_noise(self.files, self.settings), self.data)

    def inputs_at(self, trans: mne.Transform | None) -> Inputs:
        """Give those with the head, at the given coregistration or at another."""
        given = self.given if trans is None else self.given.at(trans)
        is_study = isinstance(self.settings, StudySettings)
        return with_head(self.data, self.noise, given, shares_template=is_study)

    def states(self) -> StateSequence | None:
        """Give the states that an earlier step found, if one did."""
        if "states" not in self.values:
            return None
        return read_object(self.folder / self.values["states"]["sequence"])

    def trans(self) -> mne.Transform | None:
        """Give the corrected transform, if an earlier step found a reliable one."""
        coreg = self.values.get("coreg", {})
        if not coreg.get("reliable"):
            return None
        return mne.read_trans(self.folder / coreg["trans"], verbose=False)

    @cached_property
    def corrected(self) -> Inputs:
        """The inputs at the best head position that is known."""
        return self.inputs_at(self.trans())

    @cached_property
    def morph(self) -> FsaverageMorph:
        """The morph from the forward's sources to fsaverage."""
        on_template = self.given.is_template
        if not on_template and "surf" not in self.files.paths:
            raise ValueError("Morphing needs the subject's FreeSurfer surfaces.")
        surf = None if on_template else self.files.paths["surf"]
        return FsaverageMorph(self.corrected.forward["src"], surf)

    @cached_property
    def guided(self) -> Inputs:
        """Those inputs with the group's prior, if the study has one."""
        if "share" not in self.shared:
            return self.corrected
        group_prior = read_object(self.shared["share"].path)
        weights = group_prior.weights_for(self.morph)
        options = replace(self.corrected.options, source_weights=weights)
        return replace(self.corrected, options=options)

    @cached_property
    def with_difference(self) -> Inputs:
        """Those with a study's difference, if this recording has both its responses."""
        inputs, names = self.guided, self.settings.difference
        known = [each.name for each in inputs.data.conditions]
        if not names or inputs.data.is_ongoing or self.settings.states is not None:
            return inputs
        if not all(matching(name, known) for name in names):
            return inputs
        return replace(inputs, options=replace(inputs.options, difference=names))

    @cached_property
    def distributed(self) -> Localization:
        """The fit of "ebb", for a step that needs a map where the user named no prior."""
        inputs = self.with_difference
        options = replace(
            inputs.options, prior="ebb", each_trial=False, deep=None, trial_noise=None
        )
        return find_sources(replace(inputs, options=options), self.states())


@dataclass(frozen=True)
class Step:
    """One stage of a job.

    Attributes
    ----------
    title : str
        Its section in the report.
    run : callable
        Does the work.
    wanted : callable
        Tells from the settings whether to run it.
    settings, files, after : tuple of str
        The settings, input files and earlier steps that its result depends on.
    check : callable
        Refuses unsuitable inputs before any step has run.
    shared : tuple of str
        The group's models that it uses, if the study has them.
    read_by_group : tuple of str
        The settings that it leaves to the group's analysis of its result.
    """

    title: str
    run: Callable[[Work, Output], None]
    wanted: Callable[[Settings], bool]
    settings: tuple[str, ...]
    files: tuple[str, ...] = (
        "recording",
        "trans",
        "src",
        "bem",
        "forward",
        "cov",
        "rank",
    )
    after: tuple[str, ...] = ()
    check: Callable[[Work], None] = lambda work: None
    shared: tuple[str, ...] = ()
    read_by_group: tuple[str, ...] = ()


def check_head_model(work: Work) -> None:
    """Require a forward or what makes one, and files that can be read."""
    check_head_files(work.files, work.settings)
    for name in work.files.paths:
        work.files.get(name)
    _ = work.noise  # and so the data
    if not work.given.is_template:
        read_subject(work.data.options.subject_folder, work.data.options.talairach)
