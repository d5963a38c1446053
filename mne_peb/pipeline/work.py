"""What a step is, and what it gets to work with."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import mne

from ..io import read_estimator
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
    truth : array, shape (n_points, 3) | None
        Simulated sources to mark in the pictures, in MRI coordinates.
    """

    inputs: Inputs
    folder: Path
    values: dict[str, dict[str, Any]] = field(default_factory=dict)
    truth: Any = None

    @property
    def settings(self) -> Settings:
        """The job's settings."""
        return self.inputs.settings

    def states(self) -> Any:
        """Give the states that an earlier step found, if one did."""
        if "states" not in self.values:
            return None
        return read_estimator(self.folder / self.values["states"]["sequence"])

    def forward(self) -> Any:
        """Give the forward at the corrected head position, if that is reliable."""
        coreg = self.values.get("coreg", {})
        if not coreg.get("reliable"):
            return self.inputs.forward()
        return self.inputs.forward(
            mne.read_trans(self.folder / coreg["trans"], verbose=False)
        )

    def glass_brain(self, stc: Any, forward: Any, **options: Any) -> Any:
        """Draw an estimate, with the truth if there is one."""
        from ..viz import plot_glass_brain

        if self.truth is not None:
            options["truth"] = mne.transforms.apply_trans(
                forward["mri_head_t"], self.truth
            )
        return plot_glass_brain(stc, forward, **options)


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
    files: tuple[str, ...] = ("recording", "trans", "src", "bem", "forward", "cov")
    after: tuple[str, ...] = ()
    check: Callable[[Inputs], None] = lambda inputs: None


def check_head_model(inputs: Inputs) -> None:
    """Require a forward or what makes one, and that the files can be read."""
    if "forward" not in inputs.paths:
        inputs.require(("trans", "src", "bem"), "Without --forward, source work")
    for name in inputs.paths:
        inputs.get(name)
