"""What a step is, and what it gets to work with."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import mne

from .._typing import Json
from ..io import read_object
from ..states import StateSequence
from .inputs import Inputs
from .output import Output
from .settings import Settings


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
    """

    inputs: Inputs
    folder: Path
    values: dict[str, Json] = field(default_factory=dict)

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


def check_head_model(inputs: Inputs) -> None:
    """Require a forward or what makes one, and data and noise that can be read."""
    inputs.head.check()
    _ = inputs.data, inputs.noise_cov
