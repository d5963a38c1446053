"""All that goes into an analysis: the data, the noise and the head."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import TypeAlias

import mne

from .._base.checks import check_type
from .._base.typing import Json, PathLike
from .._data.channels.kinds import good_types
from .._data.files.parts import read_file
from .._forward.atlas import Atlas, read_subject
from .._forward.deep import deep_sources
from .._forward.head import Head
from .._forward.head_frame import read_head
from .._forward.parcellation import read_parcellation
from .._forward.template_fit import SOURCE_ERRORS
from .._inverse.peaks import COREG_ERROR
from .data import PreparedData, Source, prepare_data
from .decisions import Decisions
from .head import (
    check_sensors_outside,
    fitted_template,
    forward_for,
    sensors_for,
    serves,
    shared_template,
    usual_source_error,
)
from .noise import ChosenNoise, NoiseSource, choose_noise
from .options import Options

ForwardSource: TypeAlias = mne.Forward | Head | PathLike | None


@dataclass(frozen=True, eq=False)
class GivenHead:
    """The user's forward and head. Without either, the template is the head."""

    forward: mne.Forward | None = None
    head: Head | None = None

    @classmethod
    def read(cls, forward: ForwardSource, head: Head | None) -> "GivenHead":
        """Take those two arguments of :func:`mne_peb.localize`."""
        kinds = mne.Forward | Head | str | Path | None
        check_type("forward", forward, kinds, "a Forward, its path, a Head or None")
        check_type("head", head, Head | None, "a Head or None")
        if isinstance(forward, Head):
            if head is not None:
                raise ValueError("forward is a Head, so leave out head.")
            forward, head = None, forward
        if isinstance(forward, str | Path):
            path = Path(forward).expanduser()
            forward = read_file("a forward solution", path, mne.read_forward_solution)
        if head is not None:
            read = read_head(head.trans, head.src, head.bem, head.mindist)
            head = replace(head, trans=read.trans, src=read.src, bem=read.bem)
        return cls(forward, head)

    @property
    def is_template(self) -> bool:
        """Whether the user has given neither."""
        return self.forward is None and self.head is None

    @property
    def needs_positions(self) -> bool:
        """Whether an EEG forward would be computed from the electrodes' positions."""
        return self.forward is None and (self.head is None or self.head.has_scalp)

    def usable(self, options: Options, decisions: Decisions) -> Options:
        """Refuse the options that cannot apply to this head, and give the others."""
        if options.montage is not None and self.forward is not None:
            decisions.refuse("montage", "a given forward has its own positions")
            options = replace(options, montage=None)
        for name in "subject_folder", "talairach":
            if self.is_template and options.is_given(name):
                decisions.refuse(name, "the template is the head")
        if not self.is_template and options.is_given("mindist"):
            decisions.refuse("mindist", "a given forward or head has its own sources")
        return options

    def at(self, trans: mne.Transform) -> "GivenHead":
        """Give the same with another coregistration."""
        assert self.head is not None
        return replace(self, head=replace(self.head, trans=trans))


@dataclass(frozen=True, eq=False)
class Inputs:
    """The arguments of :func:`mne_peb.localize`, prepared.

    Attributes
    ----------
    options, decisions
        What the user has said, and what has been decided.
    data : PreparedData
        The recording.
    noise : ChosenNoise
        Its noise.
    uses_template : bool
        Whether the head is the fitted template.
    head : Head | None
        The head in this recording's sensors. None if only a forward is known.
    forward : mne.Forward
        The lead field.
    anatomy : dict
        What is known of MNI space and of regions, as the arguments of an atlas.
    atlas : Atlas
        The MNI coordinates and the regions of the forward's sources.
    source_error : float
        The root mean square error of a source's location that the head brings.
    """

    options: Options
    decisions: Decisions
    data: PreparedData
    noise: ChosenNoise
    uses_template: bool
    head: Head | None
    forward: mne.Forward
    anatomy: Json
    atlas: Atlas
    source_error: float


def prepare_inputs(
    inst: Source,
    given: GivenHead,
    noise_cov: NoiseSource,
    options: Options,
    shares_template: bool = False,
) -> Inputs:
    """Prepare the data, then their noise, and then the head, which takes longest."""
    decisions = Decisions()
    options = given.usable(options, decisions)
    data = prepare_data(inst, options, decisions, given.needs_positions)
    noise = choose_noise(noise_cov, data)
    return with_head(data, noise, given, shares_template)


def with_head(
    data: PreparedData, noise: ChosenNoise, given: GivenHead, shares_template: bool
) -> Inputs:
    """Do that last step.

    With ``shares_template``, recordings with the same sensors get the very same template.
    """
    options, decisions, info = data.options, data.decisions, data.info
    anatomy: Json = {}
    head: Head | None = None
    if given.is_template:
        reason = "neither a forward nor a head was given"
        decisions.add("The fsaverage template is the head", reason, "forward")
        fit = shared_template if shares_template else fitted_template
        head, forward = fit(info, options.mindist)
    else:
        anatomy = read_subject(options.subject_folder, options.talairach)
        forward = given.forward
        if given.head is not None:
            head = replace(given.head, info=sensors_for(given.head, info))
            forward = _suitable_forward(given.forward, head, data)
            if head.mri_mni_t is not None:
                anatomy.setdefault("mri_mni_t", head.mri_mni_t)

    is_one_layer = head and forward is not given.forward and not head.has_scalp
    reason = "the BEM has one layer" if is_one_layer else "the forward lacks them"
    _note_unused_types(forward, data, reason)
    atlas = Atlas(forward, **anatomy)
    if options.atlas is not None:
        folder = None if given.is_template else options.subject_folder
        anatomy |= read_parcellation(options.atlas, atlas, folder)
        atlas = Atlas(forward, **anatomy)
        if not atlas.regions:
            raise ValueError(
                "No region of the atlas holds any of the forward's sources."
            )
    source_error = options.source_error
    if source_error is None:
        source_error = _choose_source_error(head, forward, atlas, data)
    return Inputs(
        options=options,
        decisions=decisions,
        data=data,
        noise=noise,
        uses_template=given.is_template,
        head=head,
        forward=forward,
        anatomy=anatomy,
        atlas=atlas,
        source_error=source_error,
    )


def _suitable_forward(
    given: mne.Forward | None, head: Head, data: PreparedData
) -> mne.Forward:
    """Give the user's forward if it suits the recording, or else one from the head."""
    if given is not None and serves(given, head, data.info):
        return given
    if head.source_error not in SOURCE_ERRORS:  # a fitted template has checked that
        check_sensors_outside(head, data.info)
    if given is not None:
        reason = "the given one has another coregistration or head position"
        data.decisions.add("The forward is computed anew", reason, "forward")
    return forward_for(head, data.info, given)


def _note_unused_types(forward: mne.Forward, data: PreparedData, reason: str) -> None:
    types = good_types(data.info)
    used = {types[name] for name in forward.ch_names if name in types}
    for kind in sorted(set(types.values()) - used) if used else []:
        if kind in data.options.names("ch_types"):
            data.decisions.refuse(f"ch_types {kind}", reason)
        data.decisions.add(f"The {kind} channels are left out", reason, "ch_types")


def _choose_source_error(
    head: Head | None, forward: mne.Forward, atlas: Atlas, data: PreparedData
) -> float:
    if head is not None and head.source_error != COREG_ERROR:
        error = head.source_error
    else:
        error = usual_source_error(atlas, forward, data.info)
    reason = "a careful coregistration is that far off"
    if error != COREG_ERROR:
        is_template = atlas.template_scales is not None
        reason = "a template is that far off" if is_template else "the head says so"
    choice = f"Radii allow for {error * 1e3:.0f} mm in the head's model"
    data.decisions.add(choice, reason, "source_error")
    return error


def choose_deep_forward(inputs: Inputs) -> mne.Forward | None:
    """Give the forward of the deep structures, if sources may lie in them."""
    is_wanted, head, decisions = inputs.options.deep, inputs.head, inputs.decisions
    if head is None or head.mri_mni_t is None:
        if is_wanted:
            decisions.refuse("deep", "it needs a head that knows MNI space")
        return None
    if is_wanted is None and inputs.uses_template:
        is_wanted = not (inputs.data.is_ongoing or inputs.options.fits_patterns)
        if is_wanted:
            choice = "Sources may also lie in deep structures"
            decisions.add(choice, "the template has them", "deep")
        else:
            reason = "a widespread rhythm can pass for one deep dipole"
            decisions.add("Sources lie in the cortex alone", reason, "deep")
    if not is_wanted:
        return None
    return forward_for(replace(head, src=deep_sources(head)), inputs.data.info, None)
