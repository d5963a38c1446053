"""The noise covariance: from a file, or from the recording's own quiet parts."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import mne
import numpy as np
from scipy import ndimage

from .._base.covariances import shrinkage_share, shrunk
from .._base.logging import logger, warn
from .._base.saved.files import read_object
from .._base.typing import PathLike
from ..exceptions import DataWarning
from .channels.kinds import channel_types, good_types
from .channels.selection import compensation_grade
from .files.ctf import CtfHeader
from .files.parts import ending_of, read_file
from .files.recordings import Loaded, ctf_trials, read_any
from .recording import Recording
from .screening import Steps
from .window import Selection

# Fewer samples before the event than this say too little about the noise.
FEWEST_SAMPLES = 10
# An event has so many times the power of the quiet span, and at its peak so many times that
# of a typical sample, which a drift or a rhythm has not.
_CLEAR_EVENT, _SHARP_EVENT = 10.0, 10.0
# In seconds: it peaks this soon after its mark, and lasts longer than an artefact.
_NEAR_THE_MARK, _ARTEFACT = 0.05, 0.004


def shrinkage(n_channels: int, n_samples: int, recording: Recording) -> float:
    """Give the share by which a covariance of so many samples is shrunk."""
    return shrinkage_share(n_channels, n_samples * recording.independent_share())


def shrunk_covariance(recording: Recording) -> mne.Covariance:
    """Estimate the covariance of stretches that are all noise, each without its mean.

    It is shrunk towards its diagonal by the share of the channels among the channels and
    the independent samples. Estimators that choose the share by themselves take filtered
    samples for independent ones, and shrink too little.
    """
    bad = {name for info in recording.infos for name in info["bads"]}
    names = [name for name in channel_types(recording.info) if name not in bad]
    scatter = np.zeros((len(names), len(names)))
    count = 0
    for stretch in recording.stretches:
        data = recording.read(stretch, names)
        data = data - data.mean(axis=1, keepdims=True)
        # Averages of more trials are quieter. This is the noise of a single trial.
        scatter += recording.naves[stretch.part] * data @ data.T
        count += len(stretch) - 1
    matrix = scatter / count
    share = shrinkage(len(names), count, recording)
    matrix = shrunk(matrix, np.diag(np.diag(matrix)), share)
    logger.info(f"The noise is from {count} samples, shrunk by {share:.2f}.")
    projs = recording.info.copy()["projs"]
    return mne.Covariance(
        matrix, names, [], projs, count, method="shrunk", verbose=False
    )


def _before(
    inst: mne.BaseEpochs | mne.Evoked, start: float, end: float
) -> Selection | None:
    """Give the span from a start to just before an end, if it has enough samples."""
    step = 1 / inst.info["sfreq"]
    times = inst.times[(inst.times > start - step / 2) & (inst.times < end - step / 2)]
    return Selection(times[0], times[-1]) if len(times) >= FEWEST_SAMPLES else None


def _stated_span(inst: mne.BaseEpochs | mne.Evoked) -> Selection | None:
    """Give the baseline, or all before its end if it is short.

    Data that have no baseline, or only the mean of the whole epoch, are quiet before zero.
    """
    times = inst.times
    step = 1 / inst.info["sfreq"]
    start, end = times[0], 0.0
    if inst.baseline is not None:
        first, last = inst.baseline
        if first > times[0] + step or last < times[-1] - step:
            start, end = first, last
    return _before(inst, start, end) or _before(inst, times[0], end)


def baseline_span(inst: mne.BaseEpochs | mne.Evoked) -> Selection | None:
    """Give the span that is taken for noise, or None if it has too few samples."""
    return _stated_span(inst) or _before(inst, inst.times[0], 0.0)


def begins_before(evoked: mne.Evoked, end: float) -> bool:
    """Tell whether an average is of one sharp event that begins before a baseline's end.

    So is that of spikes, which are marked near their peaks. The first half of the time
    before zero shows what is quiet.
    """
    times, types = evoked.times, good_types(evoked.info)
    is_early = times < times[0] / 2
    if times[-1] <= 0 or is_early.sum() < FEWEST_SAMPLES:
        return False
    values = evoked.get_data(list(types))
    values = values - values[:, is_early].mean(axis=1, keepdims=True)
    kinds = np.array(list(types.values()))
    powers = np.array(
        [np.mean(values[kinds == k] ** 2, axis=0) for k in np.unique(kinds)]
    )
    quiet = powers[:, is_early].mean(axis=1, keepdims=True)
    if not np.all(quiet > 0):
        return False
    # A median over time leaves out the artefact of an electrical stimulus.
    width = 2 * max(round(_ARTEFACT * evoked.info["sfreq"]), 1) + 1
    power = ndimage.median_filter(np.mean(powers / quiet, axis=0), width)
    return bool(
        times[power.argmax()] < _NEAR_THE_MARK
        and power.max() > _SHARP_EVENT * np.median(power)
        and power[times <= end].max(initial=0) > _CLEAR_EVENT
    )


def _quiet_span(
    recording: Recording, tmin: float | None, tmax: float | None
) -> Selection:
    """Give the span that is asked for, or else what all the parts' baselines share."""
    times = recording.parts[0].times
    if (tmin, tmax) == (None, None):
        spans = [baseline_span(part) for part in recording.parts]
        if all(spans) and not all(map(_stated_span, recording.parts)):
            warn(
                "Too little of the baseline is in the data. "
                "The noise is taken from all before zero.",
                DataWarning,
            )
        if known := [span for span in spans if span is not None]:
            tmin = max(span.tmin or 0.0 for span in known)
            tmax = min(span.tmax or 0.0 for span in known) + 1 / recording.sfreq
        elif (baseline := recording.parts[0].baseline) is not None:
            tmax = min(baseline[1], 0.0)
    end = 0.0 if tmax is None else tmax
    slack = 0.01 / recording.sfreq
    start = -np.inf if tmin is None else tmin
    count = min(
        np.sum((part.times > start - slack) & (part.times < end - slack))
        for part in recording.parts
    )
    if count < FEWEST_SAMPLES:
        raise ValueError(
            f"Only {count} samples precede {end:g} s in the baseline, and the noise needs "
            f"{FEWEST_SAMPLES}. Begin the epochs earlier, or give a noise covariance."
        )
    return Selection(tmin, min(end - 1 / recording.sfreq, times[-1]))


def estimate_noise(
    inst: mne.BaseEpochs | mne.Evoked | Sequence[mne.Evoked],
    tmax: float | None = None,
    *,
    tmin: float | None = None,
) -> mne.Covariance:
    """Estimate the noise from the baseline.

    Parameters
    ----------
    inst : Epochs | Evoked | list of Evoked
        Trials give a much better estimate than their average.
    tmax, tmin : float | None
        Where the quiet span ends and begins, in seconds. Without either, it is the span of
        ``inst.baseline``, or else all before zero.

    Returns
    -------
    noise_cov : mne.Covariance
        Of the good MEG and EEG channels. The fewer independent samples there are for each
        channel, the more it is shrunk towards its diagonal.

    See Also
    --------
    mne_peb.read_noise : Take the noise from a file.

    Examples
    --------
    >>> mne_peb.estimate_noise(mne_peb.make_epochs(raw, "square")).data.shape
    (30, 30)
    """
    whole = Recording(inst, kinds=["Epochs", "Evoked"])
    return shrunk_covariance(_quiet_span(whole, tmin, tmax).of(whole))


def _plus_minus(header: CtfHeader) -> list[mne.Evoked]:
    if not (trials := header.plus_minus_trials()):
        raise ValueError("it holds an average, but no plus-minus average")
    raw = mne.io.read_raw_ctf(header.folder)
    return [
        mne.EvokedArray(data, raw.info, header.tmin, nave=header.nave)
        for data in ctf_trials(raw, header, trials)
    ]


def _read(path: Path) -> mne.Covariance | Loaded:
    if path.suffix.lower() in (".h5", ".hdf5"):
        if not isinstance(saved := read_object(path), mne.Covariance):
            raise ValueError("it holds no noise")
        return saved
    if ending_of(path).startswith(".fif"):
        with suppress(ValueError):
            return mne.read_cov(path)
    if path.is_dir() and (header := CtfHeader.read(path)) and header.nave > 0:
        return _plus_minus(header)
    data = read_any(path)
    if isinstance(data, list):
        raise ValueError("it holds responses")
    return data


def _match_grade(parts: list, info: mne.Info, name: str) -> None:
    """Bring noise to the compensation grade of the data."""
    wanted = compensation_grade(info, info["ch_names"])
    for part in parts:
        grade = compensation_grade(part.info, part.ch_names)
        has_meg = "mag" in channel_types(info).values()
        if grade == wanted or not has_meg:
            continue
        try:
            if isinstance(part, mne.BaseEpochs):
                raise ValueError("it holds trials")
            part.apply_gradient_compensation(wanted, verbose=False)
        except (RuntimeError, ValueError) as error:
            raise ValueError(
                f"{name} has compensation grade {grade} and the data grade {wanted}, and "
                f"it cannot be converted ({error}). Save it with its reference channels."
            ) from error
        logger.info(f"Converted {name} from compensation grade {grade} to {wanted}.")


def _room_covariance(raw: mne.io.BaseRaw) -> mne.Covariance:
    recording = Recording(raw)
    names = list(good_types(raw.info))
    steps = Steps(recording, names)
    for stretch in recording.stretches:
        for piece in recording.pieces(stretch, len(names)):
            steps.add(piece, recording.read(piece, names, clean=False))
    steps.warn("The empty-room data")
    if len({stretch.run for stretch in recording.stretches}) > 1:
        raw.load_data()
        for stretch in recording.stretches:  # MNE would take one mean for all runs
            centred = recording.read(stretch, names) - recording.offset(stretch, names)
            raw[names, stretch.span] = centred
    return mne.compute_raw_covariance(raw)


def read_noise(fname: PathLike, info: mne.Info | None = None) -> mne.Covariance:
    """Read a noise covariance, or compute it from a file of noise.

    Parameters
    ----------
    fname : path-like
        A covariance; an empty-room recording, continuous or in trials; or a CTF average,
        whose plus-minus average is its noise.
    info : mne.Info | None
        The header of the data. A recording is brought to their compensation grade, and
        loses their bad channels. A covariance does not record its grade.

    Returns
    -------
    noise_cov : mne.Covariance
        The covariance.

    See Also
    --------
    mne_peb.estimate_noise : Take the noise from a baseline.

    Examples
    --------
    >>> cov = mne_peb.read_noise(datasets.fetch_file("sample/empty_room-cov.fif"))
    """
    path = Path(fname).expanduser()
    noise = read_file("a covariance or an empty-room recording", path, _read)
    if isinstance(noise, mne.Covariance):
        return noise
    return noise_covariance(noise, info, path.name)


def noise_covariance(noise: Loaded, info: mne.Info | None, name: str) -> mne.Covariance:
    """Compute the covariance of a recording of noise, which is changed to suit ``info``."""
    parts = noise if isinstance(noise, list) else [noise]
    with mne.use_log_level("warning"):
        if info is not None:
            for part in parts:
                shared = [bad for bad in info["bads"] if bad in part.ch_names]
                part.info["bads"] = sorted({*part.info["bads"], *shared})
            _match_grade(parts, info, name)
        if isinstance(noise, mne.io.BaseRaw):
            return _room_covariance(noise)
        return shrunk_covariance(Recording(parts))
