"""A job's head model: the given forward, or one from an anatomy or the template."""

from functools import cached_property
from pathlib import Path

import mne
import numpy as np

from .._logging import logger, warn
from .._mne_types import Conductor
from ..atlas import Atlas
from ..cortex.sources import has_sources, in_mri_frame
from ..datasets import Head, template_head
from ..datasets.fitted import SOURCE_ERRORS, template_error
from ..datasets.talairach import read_talairach
from ..inverse.peaks import COREG_ERROR
from ..sensors.geometry import check_head_position, sensors_for_forward
from ..sensors.kinds import channel_types
from .files import Contents
from .settings import Settings, StudySettings

_PARTS = "trans", "src", "bem"


def uses_template(files: Contents, settings: Settings) -> bool:
    """Tell whether the template is the head. In a study, own anatomy comes first."""
    has_own = "forward" in files.paths or set(_PARTS) <= set(files.paths)
    return settings.template and not (has_own and isinstance(settings, StudySettings))


def _same_move(first: mne.Transform, second: mne.Transform) -> bool:
    if first["from"] != second["from"]:
        first = mne.transforms.invert_transform(first)
    return np.allclose(first["trans"], second["trans"], atol=1e-4)


class HeadInputs:
    """The transform, the sources, the conductor and the forwards of one recording."""

    def __init__(self, files: Contents, settings: Settings, info: mne.Info) -> None:
        self.files = files
        self.settings = settings
        self.info = info
        self._forwards: dict[bytes, mne.Forward] = {}

    @property
    def _given(self) -> mne.Forward | None:
        return self.files.get("forward")

    @cached_property
    def template(self) -> Head | None:
        """The fitted template, if that is the head."""
        is_used = uses_template(self.files, self.settings)
        return template_head(self.info) if is_used else None

    def require_parts(self, purpose: str) -> None:
        """Refuse to go on without what a forward is computed from."""
        if self.template is None:
            self.files.require(
                ("bem",) if "forward" in self.files.paths else _PARTS, purpose
            )

    def require_own(self, flag: str) -> None:
        """Refuse work that only the subject's own cortex allows."""
        if uses_template(self.files, self.settings):
            raise ValueError(
                f"{flag} needs the subject's own cortex, and not --template."
            )
        self.require_parts(flag)

    def check(self) -> None:
        """Require a forward or what makes one, and that the files can be read."""
        if self.settings.template and not isinstance(self.settings, StudySettings):
            for name in "forward", *_PARTS, "surf", "talairach":
                if name in self.files.paths:
                    self.settings.refuse(f"--{name}", "--template is the head")
        if "forward" not in self.files.paths:
            self.require_parts("Without --forward or --template, source work")
        for name in self.files.paths:
            self.files.get(name)
        settings = self.settings
        makes_its_own = settings.coreg or settings.anatomy
        if self._given and settings.is_given("mindist") and not makes_its_own:
            settings.refuse("--mindist", "a given forward keeps its own sources")
        if "talairach" in self.files.paths:
            read_talairach(self.files.paths["talairach"], self._subject)

    @property
    def trans(self) -> mne.Transform:
        """From head to MRI coordinates, or back."""
        if self.template:
            return self.template.trans
        if "trans" not in self.files.paths and self._given:
            return mne.transforms.invert_transform(self._given["mri_head_t"])
        return self.files.get("trans")

    @property
    def bem(self) -> Conductor:
        """The conductor."""
        return self.template.bem if self.template else self.files.get("bem")

    @cached_property
    def src(self) -> mne.SourceSpaces:
        """The source space that the forward was made from, or else the forward's own."""
        src = self.template.src if self.template else self.files.get("src")
        if not self._given or (
            src is not None and has_sources(src, self._given["src"])
        ):
            return src
        if src is not None and not isinstance(self.settings, StudySettings):
            warn("--src lacks sources that the forward has, so the forward's are used.")
        return in_mri_frame(self._given)

    @property
    def _subject(self) -> Path | None:
        """The subject's FreeSurfer folder."""
        surf = None if self.template else self.files.paths.get("surf")
        return surf and surf.absolute().parent

    def scalp_folder(self) -> Path | None:
        """Give the FreeSurfer subjects' folder, if it has this source space's scalp."""
        subject = self._subject
        if subject is None or subject.name != self.src[0].get("subject_his_id"):
            return None
        has_scalp = (subject / "bem" / f"{subject.name}-head.fif").is_file()
        return subject.parent if has_scalp else None

    def atlas(self, forward: mne.Forward) -> Atlas:
        """Give what is known of the MNI coordinates and the regions of a forward."""
        talairach = None if self.template else self.files.paths.get("talairach")
        return Atlas.from_subject(forward, self._subject, talairach)

    def source_error(self, atlas: Atlas) -> float:
        """Give the error of a source's place, with a template's own whoever fitted it."""
        if self.template:
            return self.template.source_error
        if (scales := atlas.template_scales) is None:
            return COREG_ERROR
        has_meg = set(self._sensors().values()) != {"eeg"}
        # An MEG forward on the unscaled template rests on little more than the fiducials.
        if has_meg and np.allclose(scales, 1, atol=1e-3):
            return max(SOURCE_ERRORS)
        return template_error(self.info)

    def _given_serves(self) -> bool:
        """Tell whether the given forward has this coregistration, or is all there is."""
        if (forward := self._given) is None:
            return False
        same_trans = _same_move(self.trans, forward["mri_head_t"])
        if "bem" not in self.files.paths:
            if not same_trans:
                raise ValueError(
                    "The forward was made with another transform than --trans. Leave out "
                    "one of them, or add --bem to compute it anew."
                )
            return True
        moves = forward["info"]["dev_head_t"], self.info["dev_head_t"]
        has_meg = set(self._sensors().values()) - {"eeg"}
        return same_trans and (not has_meg or not all(moves) or _same_move(*moves))

    def forward(self, trans: mne.Transform | None = None) -> mne.Forward:
        """Give the forward for a corrected transform, or else for the user's files."""
        if trans is None and self._given_serves():
            return self._given
        self.require_parts("Without --forward or --template, source work")
        trans = self.trans if trans is None else trans
        key = trans["trans"].tobytes()
        if key not in self._forwards:
            self._forwards[key] = self._compute(trans)
        return self._forwards[key]

    def _sensors(self) -> dict[str, str]:
        """Give the types of the good channels that a given forward also has."""
        types = channel_types(self.info)
        wanted = set(self._given.ch_names if self._given else types)
        wanted -= set(self.info["bads"])
        return {name: kind for name, kind in types.items() if name in wanted}

    def _compute(self, trans: mne.Transform) -> mne.Forward:
        """Compute a forward like the given one, or for all sensors that the BEM serves."""
        types = self._sensors()
        meg = bool(set(types.values()) - {"eeg"})
        eeg = "eeg" in types.values()
        if eeg and not self.bem["is_sphere"] and len(self.bem["surfs"]) < 3:
            if not meg or self._given:
                raise ValueError(
                    "EEG needs a three-layer BEM, and this one has one layer."
                )
            logger.info("The BEM has one layer, so EEG is left out.")
            eeg = False
        names = [name for name, kind in types.items() if eeg or kind != "eeg"]
        if meg:
            check_head_position([self.info], None, "the recording")
        info = sensors_for_forward(
            self.template.info if self.template else self.info, names
        )
        src = self.src
        mindist = self.settings.mindist
        if self._given:  # whose sources have passed its own mindist
            src = in_mri_frame(self._given)
            mindist = 0.0
        logger.info("Computing the forward solution.")
        options = dict(mindist=mindist, ignore_ref=not info["comps"], verbose="warning")
        if self.template:  # which has warned of sensors inside its head
            options.update(on_inside="ignore")
        forward = mne.make_forward_solution(
            info, trans, src, self.bem, meg, eeg, **options
        )
        return self._like_given(forward) if self._given else forward

    def _like_given(self, forward: mne.Forward) -> mne.Forward:
        """Give a new forward the channels and the orientations of the given one."""
        given = self._given
        assert given is not None
        if forward["nsource"] != given["nsource"]:
            raise ValueError(
                f"{given['nsource'] - forward['nsource']} of the forward's sources lie "
                "outside the BEM. Give the BEM that it was made with."
            )
        names = set(given.ch_names) - set(given["info"]["bads"])
        kept = [name for name in forward.ch_names if name in names]
        forward.pick_channels(kept)
        if mne.forward.is_fixed_orient(given):
            mne.convert_forward_solution(
                forward, force_fixed=True, copy=False, verbose="warning"
            )
        return forward
