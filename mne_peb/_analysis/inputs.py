"""All that goes into an analysis: the data, the noise and the head."""

import copy
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import TypeAlias

import mne

from .._atlas import Atlas
from .._atlas.atlas import read_subject
from .._common.checks import check_type
from .._common.mne_types import Estimate
from .._common.typing import Json, PathLike, Rank
from .._head import Head, template_head
from .._head.deep import deep_sources
from .._head.fields import read_head
from .._head.fitted import SOURCE_ERRORS
from .._inverse.peaks import COREG_ERROR
from .._user_data.content import read_file
from .._user_data.trial_noise import (
    FEWEST_TRIALS,
    TrialNoise,
    covariance_alone,
    n_residuals,
)
from .._whitening.kinds import good_types
from .data import PreparedData, Source
from .decisions import Decisions, Refuse
from .head import (
    check_sensors_outside,
    forward_for,
    sensors_for,
    serves,
    usual_source_error,
)
from .noise import ChosenNoise, NoiseSource, binding_ranks, choose_noise
from .options import Options
from .shared_template import shared_template

ForwardSource: TypeAlias = mne.Forward | Head | PathLike | None


class Inputs:
    """The arguments of :func:`mne_peb.localize`, each prepared when it is first needed.

    ``refuse`` says what becomes of an argument that cannot apply. By default it is an
    error. With ``shares_template``, recordings with the same sensors get the very same
    template and forward, which must then not be changed.
    """

    shares_template = False

    def __init__(
        self,
        inst: Source,
        forward: ForwardSource,
        noise_cov: NoiseSource,
        head: Head | None,
        options: Options,
        refuse: Refuse | None = None,
    ) -> None:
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
        self.decisions = Decisions(refuse)
        self.uses_template = forward is None and head is None
        self.options = self._without_the_unusable(options, forward is not None)
        self._given_forward = forward
        self._given_head = head
        self._given_noise = noise_cov
        needs_positions = forward is None and (head is None or head.has_scalp)
        self.data = PreparedData(inst, self.options, self.decisions, needs_positions)

    def _without_the_unusable(self, options: Options, has_forward: bool) -> Options:
        if options.montage is not None and has_forward:
            self.decisions.refuse("montage", "a given forward has its own positions")
            options = replace(options, montage=None)
        for name in "subject_folder", "talairach":
            if self.uses_template and options.is_given(name):
                self.decisions.refuse(name, "the template is the head")
        if not self.uses_template and options.is_given("mindist"):
            self.decisions.refuse(
                "mindist", "a given forward or head has its own sources"
            )
        return options

    def at(self, trans: mne.Transform) -> "Inputs":
        """Give the same inputs with another coregistration."""
        assert self.head is not None
        moved = copy.copy(self)
        for name in "forward", "deep_forward", "atlas":
            vars(moved).pop(name, None)
        moved.head = replace(self.head, trans=trans)
        return moved

    def weighted(self, source_weights: Estimate) -> "Inputs":
        """Give the same inputs with other ``source_weights``."""
        changed = copy.copy(self)
        changed.options = replace(self.options, source_weights=source_weights)
        return changed

    @cached_property
    def noise(self) -> ChosenNoise:
        """The noise."""
        noise = choose_noise(self._given_noise, self.data)
        if self.options.trial_noise is False and isinstance(noise.cov, TrialNoise):
            return replace(noise, cov=covariance_alone(noise.cov))
        return noise

    @cached_property
    def trial_noise(self) -> TrialNoise | None:
        """That noise with the trials' residuals, if there are trials to take them from."""
        options, epochs, cov = self.options, self.data.inst, self.noise.cov
        problem = ""
        if not isinstance(epochs, mne.BaseEpochs) or self.data.is_ongoing:
            problem = "the data are not trials"
        elif options.fit_to == "trials":
            problem = "the trials themselves are fitted"
        elif options.diagonal_noise:
            problem = "only the noise's variances are kept"
        elif n_residuals(epochs) < FEWEST_TRIALS:
            problem = "there are too few trials"
        elif cov is None:
            problem = "there is no noise covariance"
        if options.trial_noise and problem:
            self.decisions.refuse("trial_noise", problem)
        if problem or options.trial_noise is False or isinstance(cov, TrialNoise):
            return None
        if options.trial_noise is None:
            choice = "The trials' residuals give the noise in space and time"
            self.decisions.add(
                choice, "brain noise is slow and rhythmic", "trial_noise"
            )
        # A band's filter needs the whole trial.
        window = {} if options.band else dict(tmin=options.tmin, tmax=options.tmax)
        return TrialNoise(epochs, cov, **window)

    @cached_property
    def deep_forward(self) -> mne.Forward | None:
        """The forward of the deep structures, if sources may lie in them."""
        asked, head = self.options.deep, self.head
        if head is None or head.mri_mni_t is None:
            if asked:
                self.decisions.refuse("deep", "it needs a head that knows MNI space")
            return None
        if not (self._decide_deep() if asked is None else asked):
            return None
        return forward_for(replace(head, src=deep_sources(head)), self.data.info, None)

    def _decide_deep(self) -> bool:
        """Decide whether to search deep structures, where the user has not said."""
        if not self.uses_template:
            return False
        if self.data.is_ongoing:
            reason = "a widespread ongoing rhythm can pass for one deep dipole"
            self.decisions.add("Sources lie in the cortex alone", reason, "deep")
            return False
        choice = "Sources may also lie in deep structures"
        self.decisions.add(choice, "the template has them", "deep")
        return True

    @cached_property
    def rank(self) -> Rank:
        """The rank to impose, if there is one."""
        if not self.options.max_rank:
            return self.options.rank
        return binding_ranks(self.options.max_rank, self.data, self.noise.cov)

    @cached_property
    def head(self) -> Head | None:
        """The head in this recording's sensors. None if only a forward is known."""
        info = self.data.info
        if self.uses_template:
            reason = "neither a forward nor a head was given"
            self.decisions.add("The fsaverage template is the head", reason, "forward")
            if self.shares_template:
                return shared_template(info, self.options.mindist).head
            return replace(template_head(info), mindist=self.options.mindist)
        if (given := self._given_head) is None:
            return None
        return replace(given, info=sensors_for(given, info))

    @cached_property
    def forward(self) -> mne.Forward:
        """The given forward if it suits the recording, or else one from the head."""
        given, head, info = self._given_forward, self.head, self.data.info
        if self.shares_template and self.uses_template:
            shared = shared_template(info, self.options.mindist)
            if head is shared.head:  # and not one that has been moved
                return shared.forward
        if head is None or (given is not None and serves(given, head, info)):
            self._note_unused_types(given, "the forward lacks them")
            return given
        if (
            head.source_error not in SOURCE_ERRORS
        ):  # a fitted template has warned of that itself
            check_sensors_outside(head, info)
        if given is not None:
            reason = "the given one has another coregistration or head position"
            self.decisions.add("The forward is computed anew", reason, "forward")
        forward = forward_for(head, info, given)
        reason = "the forward lacks them" if head.has_scalp else "the BEM has one layer"
        self._note_unused_types(forward, reason)
        return forward

    def _note_unused_types(self, forward: mne.Forward, reason: str) -> None:
        types = good_types(self.data.info)
        used = {types[name] for name in forward.ch_names if name in types}
        for kind in sorted(set(types.values()) - used) if used else []:
            if kind in self.options.names("ch_types"):
                self.decisions.refuse(f"ch_types {kind}", reason)
            self.decisions.add(f"The {kind} channels are left out", reason, "ch_types")

    @cached_property
    def anatomy(self) -> Json:
        """What is known of MNI space and of regions, as the arguments of an atlas."""
        if self.uses_template:
            return {}
        found = read_subject(self.options.subject_folder, self.options.talairach)
        if self.head is not None and self.head.mri_mni_t is not None:
            found.setdefault("mri_mni_t", self.head.mri_mni_t)
        return found

    @cached_property
    def atlas(self) -> Atlas:
        """The MNI coordinates and the regions of the forward's sources."""
        return Atlas(self.forward, **self.anatomy)

    @cached_property
    def source_error(self) -> float:
        """The root mean square error of a source's place that the head brings."""
        if self.options.source_error is not None:
            return self.options.source_error
        if self.head is not None and self.head.source_error != COREG_ERROR:
            error = self.head.source_error
        else:
            error = usual_source_error(self.atlas, self.forward, self.data.info)
        reason = "a careful coregistration is that far off"
        if error != COREG_ERROR:
            is_template = self.atlas.template_scales is not None
            reason = "a template is that far off" if is_template else "the head says so"
        choice = f"Radii allow for {error * 1e3:.0f} mm in the head's model"
        self.decisions.add(choice, reason, "source_error")
        return error
