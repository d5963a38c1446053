"""Read a user's files, each once, and only when a step asks for it."""

import json
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, fields
from functools import cached_property
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

import mne
import numpy as np

from .._checks import check_option, name_list
from .._logging import logger, warn
from .._mne_types import Conductor, Ongoing, Timed
from .._typing import PathLike
from ..sensors import Recording, make_sensor_space
from ..sensors.channels import channel_types
from .settings import Settings

_Content = TypeVar("_Content")
# What a recording's file holds.
Loaded: TypeAlias = Ongoing | list[mne.Evoked]


@dataclass(frozen=True)
class Files:
    """The files of one recording.

    Attributes
    ----------
    recording : path-like
        Continuous data in any format that MNE reads, or epochs or evoked data.
    trans, src, bem : path-like | None
        The head-to-MRI transform, the source space, and BEM surfaces or a solution.
    forward : path-like | None
        A forward solution, in place of those three.
    cov : path-like | None
        The noise covariance, or an empty-room recording to compute it from.
    surf : path-like | None
        The subject's FreeSurfer ``surf`` folder, for the anatomy benchmark and morphing.
    rank : path-like | None
        A JSON file with the noise covariance's rank by sensor type, as an upper limit.
    """

    recording: PathLike
    trans: PathLike | None = None
    src: PathLike | None = None
    bem: PathLike | None = None
    forward: PathLike | None = None
    cov: PathLike | None = None
    surf: PathLike | None = None
    rank: PathLike | None = None

    def given(self) -> dict[str, Path]:
        """Give the paths that are set, by field, after checking that they exist."""
        values = {each.name: getattr(self, each.name) for each in fields(self)}
        paths = {name: Path(path).expanduser() for name, path in values.items() if path}
        for name, path in paths.items():
            if not path.exists():
                raise FileNotFoundError(f"The {name} file {path} does not exist.")
        return paths


def read_file(what: str, path: Path, reader: Callable[[Path], _Content]) -> _Content:
    """Call one of MNE's readers, and turn whatever goes wrong into one clear error."""
    with warnings.catch_warnings(), mne.use_log_level("warning"):
        warnings.filterwarnings("ignore", ".*does not conform to MNE naming")
        # MNE reads what is left of a truncated file, and only warns.
        warnings.filterwarnings("error", "(?s).*(Invalid tag|file is truncated)")
        try:
            return reader(path)
        except Exception as error:
            raise ValueError(
                f"Could not read {path} as {what}; it may be of another kind, or "
                f"truncated ({error})."
            ) from error


def _read_recording(path: Path) -> Loaded:
    """Give a Raw, an Epochs or a list of Evoked, whichever the file holds."""
    readers: list[Callable[[Path], Loaded]] = [mne.io.read_raw]
    if path.name.endswith((".fif", ".fif.gz")):
        readers += [mne.read_evokeds, mne.read_epochs]
        if "epo." in path.name:
            readers.reverse()
    elif path.suffix == ".set":
        readers.append(mne.read_epochs_eeglab)
    errors = []
    for reader in readers:
        try:
            return reader(path)
        except (ValueError, TypeError) as error:
            errors.append(error)
    raise errors[0]


def _read_bem(path: Path) -> Conductor:
    try:
        return mne.read_bem_solution(path)
    except RuntimeError:  # surfaces without a solution
        return mne.make_bem_solution(mne.read_bem_surfaces(path))


def _read_noise(path: Path) -> mne.Covariance:
    if not path.name.endswith("raw.fif") and ".fif" in path.suffixes:
        with suppress(ValueError):
            return mne.read_cov(path)
    return mne.compute_raw_covariance(mne.io.read_raw(path))


def _is_contrast(evoked: mne.Evoked, earlier: list[mne.Evoked]) -> bool:
    """Tell whether a response is a weighted sum of others, to the rounding of a file."""
    earlier = [each for each in earlier if each.data.shape == evoked.data.shape]
    if not earlier:
        return False
    scale = np.abs(evoked.data).max(axis=1, keepdims=True)
    *others, response = (
        np.nan_to_num(each.data / np.where(scale > 0, scale, np.inf)).ravel()
        for each in (*earlier, evoked)
    )
    basis = np.column_stack(others)
    residual = response - basis @ np.linalg.lstsq(basis, response)[0]
    return bool(np.linalg.norm(residual) < 1e-3 * np.linalg.norm(response))


def _same_move(first: mne.Transform, second: mne.Transform) -> bool:
    if first["from"] != second["from"]:
        first = mne.transforms.invert_transform(first)
    return np.allclose(first["trans"], second["trans"], atol=1e-4)


_READERS: dict[str, tuple[str, Callable[[Path], object]]] = {
    "recording": ("a recording", _read_recording),
    "trans": ("a head-to-MRI transform", mne.read_trans),
    "src": ("a source space", mne.read_source_spaces),
    "bem": ("a BEM", _read_bem),
    "forward": ("a forward solution", mne.read_forward_solution),
    "cov": ("a covariance or an empty-room recording", _read_noise),
    "rank": ("JSON", lambda path: dict(json.loads(path.read_bytes()))),
}


class Inputs:
    """The objects in a job's files, prepared as its settings say."""

    def __init__(self, files: Files, settings: Settings) -> None:
        self.paths = files.given()
        self.settings = settings
        self._objects: dict[str, object] = {}
        self._forwards: dict[bytes, mne.Forward] = {}

    def get(self, name: str) -> Any:
        """Give the object in one of the files, or None if there is no such file."""
        if name in self.paths and name in _READERS and name not in self._objects:
            what, reader = _READERS[name]
            self._objects[name] = read_file(what, self.paths[name], reader)
        return self._objects.get(name)

    def require(self, names: tuple[str, ...], purpose: str) -> None:
        """Refuse to go on without some of the files."""
        if missing := [f"--{name}" for name in names if name not in self.paths]:
            raise ValueError(f"{purpose} needs {' and '.join(missing)}.")

    @cached_property
    def data(self) -> Loaded:
        """A Raw, an Epochs or a list of Evoked."""
        data = self.get("recording")
        wanted = self.settings.condition
        if isinstance(data, list):
            data = [evoked for evoked in data if evoked.kind == "average"]
            for name in wanted:
                check_option("condition", name, [evoked.comment for evoked in data])
            return [self._prepare(e) for e in data if not wanted or e.comment in wanted]
        if wanted and isinstance(data, mne.BaseEpochs):
            tags = [tag for name in data.event_id for tag in (name, *name.split("/"))]
            for name in wanted:
                check_option("condition", name, dict.fromkeys(tags))
            data = data[list(wanted)]
        elif wanted:
            warn("Continuous data have no conditions, so --condition is ignored.")
        return self._prepare(data)

    def _prepare(self, inst: Timed) -> Timed:
        settings = self.settings
        if unknown := [name for name in settings.bads if name not in inst.ch_names]:
            raise ValueError(f"bads names unknown channels: {name_list(unknown)}.")
        wanted = {*settings.ch_types, *(["mag", "grad"] * ("meg" in settings.ch_types))}
        types = channel_types(inst.info)
        if not wanted & set(types.values()):
            raise ValueError(
                f"The recording has no {' or '.join(settings.ch_types)} channels."
            )
        # Marked and not dropped, since an applied projector may span them.
        unused = [name for name, kind in types.items() if kind not in wanted]
        inst.info["bads"] = list(
            dict.fromkeys([*inst.info["bads"], *settings.bads, *unused])
        )
        if settings.average_reference and "eeg" in wanted & set(types.values()):
            inst.set_eeg_reference("average", projection=True, verbose="error")
        uncorrected = getattr(inst, "baseline", ()) is None and inst.times[0] < 0
        if uncorrected and not settings.no_baseline:
            name = getattr(inst, "comment", "The epochs")
            logger.info(f"{name}: no baseline, so subtracting the mean before zero.")
            inst.apply_baseline((None, 0), verbose=False)
        return inst

    @property
    def info(self) -> mne.Info:
        """The recording's header."""
        return (self.data[0] if isinstance(self.data, list) else self.data).info

    @cached_property
    def evokeds(self) -> list[mne.Evoked]:
        """One response per condition; none for continuous data."""
        if isinstance(self.data, mne.BaseEpochs):
            names = [
                n
                for n, code in self.data.event_id.items()
                if code in self.data.events[:, 2]
            ]
            return self.data[names].average(by_event_type=True)
        return self.data if isinstance(self.data, list) else []

    @cached_property
    def independent(self) -> Loaded:
        """The data to fit: all but the contrasts, which would count samples twice."""
        if not isinstance(self.data, list):
            return self.data
        kept: list[mne.Evoked] = []
        for evoked in self.data:
            if _is_contrast(evoked, kept):
                logger.info(f"{evoked.comment} is a contrast, so it is not fitted.")
            else:
                kept.append(evoked)
        return kept

    @cached_property
    def filtered(self) -> Loaded:
        """Those data in the band, for the estimators that take none."""
        if self.settings.band is None:
            return self.independent
        low, high = self.settings.band
        ends = low or None, high if high < self.info["sfreq"] / 2 else None
        if isinstance(self.independent, list):
            return [e.copy().filter(*ends, verbose="warning") for e in self.independent]
        with mne.use_log_level("warning"):
            return self.independent.copy().load_data().filter(*ends)

    @cached_property
    def rank(self) -> dict[str, int] | None:
        """The stated rank, where it is lower than the one that the data show."""
        if not (stated := self.get("rank")):
            return None
        with mne.use_log_level("error"), warnings.catch_warnings(action="ignore"):
            space, _ = make_sensor_space(Recording(self.data), self.get("cov"))
        shares = dict(
            zip(
                space.noise_types,
                np.einsum("kii->k", space.noise_components),
                strict=True,
            )
        )
        shares["meg"] = shares.get("mag", 0) + shares.get("grad", 0)
        return {k: n for k, n in stated.items() if n < round(shares.get(k, 0))} or None

    def _forward_serves(self) -> bool:
        """Tell whether the given forward has this coregistration, or is all there is."""
        if (forward := self.get("forward")) is None:
            return False
        same_trans = "trans" not in self.paths or _same_move(
            self.get("trans"), forward["mri_head_t"]
        )
        if not {"trans", "src", "bem"} <= set(self.paths):
            if not same_trans:
                raise ValueError(
                    "The forward was made with another transform than --trans. Leave out "
                    "one of them, or add --src and --bem to compute it anew."
                )
            return True
        moves = forward["info"]["dev_head_t"], self.info["dev_head_t"]
        return same_trans and (not all(moves) or _same_move(*moves))

    def forward(self, trans: mne.Transform | None = None) -> mne.Forward:
        """Give the forward for a corrected transform, or else for the user's files."""
        if trans is None and self._forward_serves():
            return self.get("forward")
        self.require(("trans", "src", "bem"), "Without --forward, source work")
        trans = self.get("trans") if trans is None else trans
        key = trans["trans"].tobytes()
        if key not in self._forwards:
            self._forwards[key] = self.make_forward(trans, self.get("src"))
        return self._forwards[key]

    def make_forward(self, trans: mne.Transform, src: mne.SourceSpaces) -> mne.Forward:
        """Compute a forward for the sensors in use that the BEM can serve."""
        info = self.info
        bem = self.get("bem")
        used = {
            t for name, t in channel_types(info).items() if name not in info["bads"]
        }
        meg = bool(used - {"eeg"})
        eeg = "eeg" in used
        if eeg and not bem["is_sphere"] and len(bem["surfs"]) < 3:
            if not meg:
                raise ValueError(
                    "EEG needs a three-layer BEM, and this one has one layer."
                )
            logger.info("The BEM has one layer, so EEG is left out.")
            eeg = False
        if meg and info["dev_head_t"] is None:
            raise ValueError(
                "The recording has no head position (dev_head_t), which MEG source work "
                "needs. Copy it from a run that has one."
            )
        logger.info("Computing the forward solution.")
        options = dict(mindist=self.settings.mindist, verbose="warning")
        return mne.make_forward_solution(
            info, trans, src, bem, meg, eeg, ignore_ref=not info["comps"], **options
        )
