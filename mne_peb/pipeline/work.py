"""What a step is, and what it gets to work with."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import mne

from .._typing import Json
from ..datasets import FsaverageMorph
from ..inverse import PEBInverse
from ..io import read_object
from ..states import StateSequence
from .inputs import Inputs
from .output import Output
from .settings import Settings

INVERSE_OPTIONS = ("tmin", "tmax", "band", "depth", "orientation", "loose")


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
    inputs : Inputs
        The user's objects.
    folder : Path
        Holds the files of the finished steps.
    values : dict
        Their ``Output.values``, by step.
    shared : dict
        The group's models, by the step that contributed to them.
    """

    inputs: Inputs
    folder: Path
    values: dict[str, Json] = field(default_factory=dict)
    shared: dict[str, SharedModel] = field(default_factory=dict)

    @property
    def settings(self) -> Settings:
        """The job's settings."""
        return self.inputs.settings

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

    def forward(self) -> mne.Forward:
        """Give the forward at the best head position that is known."""
        return self.inputs.head.forward(self.trans())

    @cached_property
    def morph(self) -> FsaverageMorph:
        """The morph from that forward's sources to fsaverage."""
        on_template = self.inputs.head.template is not None
        if not on_template and "surf" not in self.inputs.paths:
            raise ValueError("Morphing needs the subject's FreeSurfer surfaces.")
        surf = None if on_template else self.inputs.paths["surf"]
        return FsaverageMorph(self.forward()["src"], surf)

    def make_inverse(
        self, prior: str, noise_cov: mne.Covariance | None, predictive: bool = False
    ) -> PEBInverse:
        """Set up an inversion as the settings say, with any prior of the group."""
        weights = None
        if "share" in self.shared:
            weights = read_object(self.shared["share"].path).weights_for(self.morph)
        return PEBInverse(
            self.forward(),
            noise_cov,
            prior=prior,
            predictive=predictive,
            rank=self.inputs.rank,
            rng=self.settings.seed,
            source_weights=weights,
            **{name: getattr(self.settings, name) for name in INVERSE_OPTIONS},
        )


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
    check: Callable[[Inputs], None] = lambda inputs: None
    shared: tuple[str, ...] = ()


def check_head_model(inputs: Inputs) -> None:
    """Require a forward or what makes one, and data and noise that can be read."""
    inputs.head.check()
    _ = inputs.data, inputs.noise_cov
