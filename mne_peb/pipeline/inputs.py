"""A job's data, conditions and noise, prepared as its settings say."""

import warnings
from dataclasses import dataclass
from functools import cached_property

import mne
import numpy as np

from .._checks import name_list
from .._logging import logger, warn
from .._mne_types import Timed
from ..recordings import (
    apply_montage,
    conditions,
    estimate_noise,
    make_epochs,
    read_noise,
)
from ..recordings.conditions import Condition
from ..recordings.mixes import independent
from ..recordings.noise import baseline_span
from ..recordings.reading import Loaded
from ..recordings.trials import are_fixed_length
from ..sensors import Recording, make_sensor_space
from ..sensors.channels import has_average_reference
from ..sensors.ctf import CtfHeader
from ..sensors.geometry import unplaced_eeg
from ..sensors.kinds import channel_types, good_types, no_channels_error
from ..sensors.selection import filter_ends
from ..sensors.units import warn_of_a_single_trial
from .files import Contents, Files
from .head_model import HeadInputs, uses_template
from .settings import CUTTING, Settings, StudySettings, flag_of

__all__ = ["Files", "Inputs"]


@dataclass(frozen=True)
class _Noise:
    """A noise covariance, where it is from in words, and whether that is a baseline."""

    cov: mne.Covariance | None
    source: str = ""
    is_baseline: bool = False


class Inputs:
    """What a job's steps work on."""

    def __init__(self, files: Files, settings: Settings) -> None:
        self.files = Contents(files)
        self.paths = self.files.paths
        self.settings = settings

    @cached_property
    def head(self) -> HeadInputs:
        """The head model."""
        return HeadInputs(self.files, self.settings, self.info)

    @cached_property
    def _ctf(self) -> CtfHeader | None:
        path = self.paths["recording"]
        return CtfHeader.read(path) if path.is_dir() else None

    @cached_property
    def _whole(self) -> Loaded:
        """All that the file holds, with its channels prepared."""
        data = self.files.get("recording")
        if isinstance(data, list):
            data = [evoked for evoked in data if evoked.kind == "average"]
            if not data:
                raise ValueError("The file holds only standard errors, and no average.")
            return [self._prepared(evoked) for evoked in data]
        return self._prepared(data)

    def _prepared(self, inst: Timed) -> Timed:
        """Mark the bad channels, place the electrodes, and choose among the sensors."""
        settings = self.settings
        if unknown := [name for name in settings.bads if name not in inst.ch_names]:
            raise ValueError(f"bads names unknown channels: {name_list(unknown)}.")
        inst.info["bads"] = list(dict.fromkeys([*inst.info["bads"], *settings.bads]))
        montage = settings.montage
        has_eeg = (
            "eeg" in settings.ch_types and "eeg" in channel_types(inst.info).values()
        )
        if montage is not None and not has_eeg:
            settings.refuse("--montage", "no EEG is used")
            montage = None
        elif montage is not None and "forward" in self.paths:
            settings.refuse("--montage", "a given forward has its own positions")
            montage = None
        if has_eeg and self._is_standard:
            inst = apply_montage(inst, montage)
        if self._is_standard and (unplaced := unplaced_eeg(inst.info)):
            warn(f"Not using {name_list(unplaced)}: no EEG channel has a position.")
            inst.info["bads"] += unplaced
        self._choose_channels(inst)
        return inst

    def _choose_channels(self, inst: Timed) -> None:
        settings = self.settings
        wanted = {*settings.ch_types, *(["mag", "grad"] * ("meg" in settings.ch_types))}
        types = channel_types(inst.info)
        present = set(types.values())
        present |= {"meg"} if present - {"eeg"} else set()
        if not present:
            raise no_channels_error(inst.info)
        if not wanted & present:
            raise ValueError(
                f"The recording has no {' or '.join(settings.ch_types)} channels."
            )
        if settings.is_given("ch_types"):
            for kind in set(settings.ch_types) - present:
                settings.refuse(f"--ch-types {kind}", "the recording has none")
        # Marked and not dropped, since an applied projector may span them.
        unused = [name for name, kind in types.items() if kind not in wanted]
        inst.info["bads"] = list(dict.fromkeys([*inst.info["bads"], *unused]))

        has_eeg = "eeg" in good_types(inst.info).values()
        # MNE-BIDS-Pipeline adds the projector to its epochs, but not to its raw data.
        by_default = self._is_automatic or isinstance(settings, StudySettings)
        if not has_eeg and settings.average_reference:
            settings.refuse("--average-reference", "no EEG is used")
        elif has_eeg and (settings.average_reference or by_default):
            if not has_average_reference(inst.info):
                logger.info("Adding the average reference projector to the EEG.")
                inst.set_eeg_reference("average", projection=True, verbose="error")

    @property
    def is_cut(self) -> bool:
        """Whether the trials are cut from continuous data here."""
        is_raw = isinstance(self.files.get("recording"), mne.io.BaseRaw)
        return is_raw and bool(self.settings.condition)

    @property
    def _is_standard(self) -> bool:
        """Whether the head or the electrodes are standard ones."""
        return self.settings.montage is not None or uses_template(
            self.files, self.settings
        )

    @property
    def _is_automatic(self) -> bool:
        """Whether the reference and the noise are found without being asked for."""
        return self.is_cut or self._is_standard

    @cached_property
    def data(self) -> Loaded:
        """The chosen conditions' Raw, Epochs or list of Evoked."""
        settings = self.settings
        data = self._whole
        if not self.is_cut:
            for name in CUTTING:
                if settings.is_given(name):
                    settings.refuse(
                        flag_of(name), "no trials are cut from continuous data"
                    )
        if isinstance(data, list):
            return [condition.evoked for condition in self.conditions]
        if self.is_cut:
            return self._cut(data)
        if isinstance(data, mne.io.BaseRaw):
            if settings.no_baseline:
                settings.refuse("--no-baseline", "continuous data have no baseline")
            return data
        if settings.condition:
            groups = conditions.event_groups(data, settings.condition)
            data = conditions.trials_of(data, sum(groups.values(), []))
        return self._with_baseline(data)

    def _cut(self, raw: mne.io.BaseRaw) -> mne.Epochs:
        settings = self.settings
        tmin, tmax = settings.window
        baseline: tuple[float | None, float | None] | None = settings.baseline
        if baseline is None and not settings.no_baseline:
            baseline = None, 0 if tmin < 0 else None
        return make_epochs(
            raw,
            settings.condition,
            tmin=tmin,
            tmax=tmax,
            baseline=baseline,
            reject=settings.rejection,
            stim_channel=settings.stim_channel,
            trigger_mask=settings.trigger_mask,
            trigger_edges=settings.trigger_edges,
        )

    def _with_baseline(self, inst: mne.BaseEpochs | mne.Evoked) -> Timed:
        if inst.baseline is not None or self.settings.no_baseline:
            return inst
        name = getattr(inst, "comment", "The epochs")
        if inst.times[0] < 0:
            logger.info(f"{name}: no baseline, so subtracting the mean before zero.")
            inst.apply_baseline((None, 0), verbose=False)
        elif self._ctf is not None:  # its sensors have large offsets
            logger.info(
                f"{name}: nothing precedes zero, so subtracting the whole mean."
            )
            inst.apply_baseline((None, None), verbose=False)
        return inst

    @property
    def info(self) -> mne.Info:
        """The recording's header."""
        return (self._whole[0] if isinstance(self._whole, list) else self._whole).info

    @cached_property
    def conditions(self) -> list[Condition]:
        """One response per condition; none for continuous data."""
        wanted = self.settings.condition
        if isinstance(self._whole, list):
            found = conditions.of_averages(self._whole, wanted)
            for condition in found:
                self._with_baseline(condition.evoked)
            singles = [
                e.comment for e in independent([c.evoked for c in found]) if e.nave <= 1
            ]
            if singles:
                warn_of_a_single_trial(singles)
            return found
        if isinstance(self.data, mne.io.BaseRaw):
            return []
        epochs = self.data
        return conditions.of_trials(epochs, conditions.event_groups(epochs, wanted))

    @property
    def evokeds(self) -> list[mne.Evoked]:
        """The conditions' averages."""
        return [condition.evoked for condition in self.conditions]

    @cached_property
    def is_ongoing(self) -> bool:
        """Whether the data are continuous, or cut at even steps and not at events."""
        data = self.data
        if not isinstance(data, mne.BaseEpochs):
            return not isinstance(data, list)
        return not self.is_cut and are_fixed_length(data)

    @cached_property
    def independent_evokeds(self) -> list[mne.Evoked]:
        """The averages without contrasts and mixes, which would count samples twice."""
        kept = independent(self.evokeds)
        for evoked in self.evokeds:
            if not any(evoked is each for each in kept):
                logger.info(f"{evoked.comment} is made of others, so it is not fitted.")
        return kept

    @property
    def independent(self) -> Loaded:
        """The data to fit."""
        return self.independent_evokeds if isinstance(self.data, list) else self.data

    @property
    def inverted(self) -> Loaded:
        """What the inversion learns from: where it may, averages and not trials."""
        by_averages = self._is_automatic and self.settings.states is None
        if by_averages and not self.is_ongoing:
            return self.independent_evokeds
        return self.independent

    @cached_property
    def filtered(self) -> Loaded:
        """The data to fit in the band, by MNE's filter, which crosses no gap."""
        if self.settings.band is None:
            return self.independent
        ends = filter_ends(self.settings.band, Recording(self.independent))
        if isinstance(self.independent, list):
            return [e.copy().filter(*ends, verbose="warning") for e in self.independent]
        with mne.use_log_level("warning"):
            data = self.independent.copy().load_data()
            return data.filter(*ends, skip_by_annotation=("edge", "bad"))

    @cached_property
    def _noise(self) -> _Noise:
        if "cov" in self.paths:
            path = self.paths["cov"]
            return _Noise(read_noise(path, self.info), path.name)
        if self._ctf and self._ctf.nave > 0 and self._ctf.plus_minus_trials():
            noise_cov = read_noise(self.paths["recording"], self.info)
            return _Noise(noise_cov, "the plus-minus average, shrunk")
        is_declined = getattr(self.settings, "noise_cov", None) == "none"
        if self._is_automatic and not (self.is_ongoing or is_declined):
            is_average = isinstance(self.data, list)
            if all(map(baseline_span, self.evokeds)):
                whose = "the average's own" if is_average else "the trials'"
                noise_cov = estimate_noise(self.independent)
                return _Noise(noise_cov, f"{whose} baseline, shrunk", is_baseline=True)
        return _Noise(None)

    @property
    def noise_cov(self) -> mne.Covariance | None:
        """The noise covariance, if there is one."""
        return self._noise.cov

    @property
    def noise_is_baseline(self) -> bool:
        """Whether the noise was estimated here from what precedes the events."""
        return self._noise.is_baseline

    @property
    def noise_source(self) -> str:
        """Where the noise comes from, in words."""
        return self._noise.source

    @cached_property
    def rank(self) -> dict[str, int] | None:
        """The stated rank, where it is lower than the one that the data show."""
        if not (stated := self.files.get("rank")):
            return None
        with mne.use_log_level("error"), warnings.catch_warnings(action="ignore"):
            space, _ = make_sensor_space(Recording(self.data), self.noise_cov)
        shares = dict(
            zip(
                space.noise_types,
                np.einsum("kii->k", space.noise_components),
                strict=True,
            )
        )
        shares["meg"] = shares.get("mag", 0) + shares.get("grad", 0)
        return {k: n for k, n in stated.items() if n < round(shares.get(k, 0))} or None
