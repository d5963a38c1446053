"""Noise in space and time, as the trials of a response show it."""

import copy
from pathlib import Path

import mne
import numpy as np

from .._base.checks import check_type, name_list
from .._base.logging import warn
from .._base.saved.files import write_object
from .._base.typing import Array, Band, PathLike
from ..exceptions import IgnoredWarning
from .channels.kinds import good_types
from .noise_cov import baseline_span, estimate_noise
from .recording import Recording
from .whitening.space import SensorSpace
from .window import Selection, band_limit

# With fewer trials than this, the average itself says more about its noise.
FEWEST_TRIALS = 12
# More trials are added up with random signs, so that the size does not grow with them.
_MOST_RESIDUALS = 128
# Conditions whose trials differ in number by less than this factor may pool their noise.
_UNEQUAL = 1.3


class TrialNoise(mne.Covariance):
    """A noise covariance that also holds how the trials differ from their average.

    Brain noise is slow, has rhythms with their own patterns, and changes after a stimulus.
    The trials' residuals show all of that within the very window that is fitted. Pass this
    as ``noise_cov`` to fit one of their averages. The "auto" and "focal" priors then whiten
    in space and time; other priors with the brain noise model, and :class:`KalmanEM`, learn
    how much of that noise's shape they need. To all else it is the covariance alone.

    Parameters
    ----------
    epochs : mne.Epochs
        At least twelve trials more than event types. Each type loses its own average.
    noise_cov : mne.Covariance | None
        The covariance of one trial. None is :func:`estimate_noise`'s, or that of the
        residuals if the trials have no baseline.
    tmin, tmax : float | None
        Keep the residuals only within this window, in seconds. A fit with a ``band``
        needs them at all the average's times.

    See Also
    --------
    mne_peb.localize : Measures it wherever there are trials.

    Examples
    --------
    >>> trials = mne_peb.make_epochs(raw, "square")
    >>> noise = mne_peb.TrialNoise(trials)
    >>> noise.save("square-noise.h5")
    >>> type(mne_peb.read_noise("square-noise.h5")).__name__
    'TrialNoise'
    """

    def __init__(
        self,
        epochs: mne.BaseEpochs,
        noise_cov: mne.Covariance | None = None,
        *,
        tmin: float | None = None,
        tmax: float | None = None,
    ) -> None:
        check_type("epochs", epochs, mne.BaseEpochs, "Epochs")
        check_type(
            "noise_cov", noise_cov, mne.Covariance | None, "a Covariance or None"
        )
        recording = Recording(epochs)
        (epochs,) = recording.parts
        if (count := n_residuals(epochs)) < FEWEST_TRIALS:
            raise ValueError(
                f"The trials have {count} independent residuals, and their noise needs "
                f"{FEWEST_TRIALS}. Use estimate_noise."
            )
        selection = Selection(tmin, tmax)
        if (window := selection.window(recording, recording.stretches[0])) is None:
            raise selection.nothing_left()
        names = list(good_types(epochs.info))
        residuals = _draws(recording, names, window.span)
        if noise_cov is None and baseline_span(epochs) is not None:
            noise_cov = estimate_noise(epochs)
        elif noise_cov is None:
            noise_cov = _covariance(residuals, names, epochs.info)
        dict.update(self, noise_cov.copy())
        self.update(
            draws=residuals,
            draw_names=names,
            draw_times=epochs.times[window.span].copy(),
        )

    def save(
        self, fname: PathLike, *, overwrite: bool = False, verbose: object = None
    ) -> None:
        """Save it, for :func:`mne_peb.read_noise`.

        Parameters
        ----------
        fname : path-like
            An HDF5 file, ending in ``.h5``. A FIF file would hold only the covariance, for
            which there is :func:`mne.write_cov`.
        overwrite : bool
            Whether to replace an existing file.
        verbose : bool | str | int | None
            Unused, and there because MNE's covariances have it.
        """
        if Path(fname).suffix.lower() not in (".h5", ".hdf5"):
            raise ValueError(
                f"The trials' noise needs a file that ends in .h5, got {fname}."
            )
        write_object(fname, self, overwrite)


def covariance_alone(noise: mne.Covariance) -> mne.Covariance:
    """Give a copy without any trials' residuals."""
    plain = mne.Covariance.__new__(mne.Covariance)
    plain.update(
        {key: value for key, value in noise.items() if not key.startswith("draw")}
    )
    return plain.copy()


def noise_of_difference(
    first: mne.BaseEpochs, second: mne.BaseEpochs, pooled: TrialNoise
) -> TrialNoise:
    """Give the residuals that suit the difference of two conditions' averages.

    Pooled residuals are mostly the larger condition's, while the difference's noise is
    mostly the smaller one's. So each draw is then one of each, as in Scheffé's test.
    """
    counts = np.array([len(first), len(second)])
    if (
        counts.max() < _UNEQUAL * counts.min()
        or min(map(n_residuals, (first, second))) < 2
    ):
        return pooled
    names, times = pooled["draw_names"], pooled["draw_times"]
    start = int(np.abs(first.times - times[0]).argmin())
    span = slice(start, start + len(times))
    shares = 1 / counts / np.sum(1 / counts)
    few, many = sorted(
        (
            np.float32(np.sqrt(share)) * _draws(Recording(epochs), names, span)
            for share, epochs in zip(shares, (first, second), strict=True)
        ),
        key=len,
    )
    count = min(max(len(few), FEWEST_TRIALS), len(many))
    noise = copy.copy(pooled)
    noise.update(draws=few[np.arange(count) % len(few)] + many[:count])
    return noise


def with_own_baseline(noise: TrialNoise, trial: mne.Evoked) -> TrialNoise:
    """Add one trial's baseline to the draws, with a third of the weight.

    A trial may fall in a burst of a rhythm or of an artefact, which the others lack.
    """
    pooled, span = noise["draws"], baseline_span(trial)
    if span is None:
        return noise
    values = trial.get_data(noise["draw_names"], tmin=span.tmin, tmax=span.tmax)
    length = pooled.shape[2]
    starts = range(0, values.shape[1] - length + 1, max(length // 2, 1))
    if not starts:
        return noise
    own = np.array([values[:, start : start + length] for start in starts])
    own *= np.sqrt(len(pooled) / len(own) / 2)
    noise = copy.copy(noise)
    noise.update(draws=np.concatenate([pooled, own.astype(np.float32)]))
    return noise


def n_residuals(epochs: mne.BaseEpochs) -> int:
    """Count the trials, less one for each event type's average."""
    return len(epochs.events) - len(np.unique(epochs.events[:, 2]))


def _draws(recording: Recording, names: list[str], span: slice) -> Array:
    """Give draws of one trial's noise, shape (n_draws, n_channels, n_times)."""
    _, types, counts = np.unique(
        recording.parts[0].events[:, 2], return_inverse=True, return_counts=True
    )
    kept = np.flatnonzero(counts[types] > 1)
    # Row by row, this takes the trials to the draws.
    mixing = np.zeros((min(len(kept), _MOST_RESIDUALS), len(types)))
    signs = np.random.default_rng(0).choice([-1, 1], len(kept))
    mixing[np.arange(len(kept)) % len(mixing), kept] = signs
    by_type = mixing @ (types[:, None] == np.arange(len(counts))) / counts
    norms = np.linalg.norm(mixing - by_type[:, types], axis=1)

    shape = len(names), span.stop - span.start
    residuals, sums = np.zeros((len(mixing), *shape)), np.zeros((len(counts), *shape))
    for number, index in enumerate(kept):
        trial = recording.read(recording.stretches[index], names)[:, span]
        residuals[number % len(mixing)] += signs[number] * trial
        sums[types[index]] += trial
    residuals -= np.tensordot(by_type, sums, 1)
    return (residuals / norms[:, None, None]).astype(np.float32)


def _covariance(residuals: Array, names: list[str], info: mne.Info) -> mne.Covariance:
    """Give the draws' covariance, shrunk as that of a baseline is."""
    samples = np.hstack(list(residuals)).astype(float)
    count = samples.shape[1]
    matrix = samples @ samples.T / count
    share = len(names) / (len(names) + count * 2 * info["lowpass"] / info["sfreq"])
    matrix = (1 - share) * matrix + share * np.diag(np.diag(matrix))
    return mne.Covariance(matrix, names, [], info.copy()["projs"], count, verbose=False)


def whitened_residuals(
    noise: TrialNoise,
    space: SensorSpace,
    times: Array,
    window: slice,
    band: Band | None,
) -> Array | None:
    """Give the draws in a window of an average's times, or None with a warning.

    A band is taken from the whole average, so the draws must then have all its times.
    """
    if band is None:
        times, window = times[window], slice(None)
    known = noise["draw_times"]
    step = (known[-1] - known[0]) / max(len(known) - 1, 1)
    first = int(np.abs(known - times[0]).argmin())
    own = known[first : first + len(times)]
    problem = ""
    if lost := [name for name in space.ch_names if name not in noise["draw_names"]]:
        problem = f"they lack {name_list(lost)}"
    elif len(own) < len(times) or np.abs(own - times).max() > step / 4:
        problem = f"they have other times than {times[0]:.3f} to {times[-1]:.3f} s"
    if problem:
        warn(f"The trials' residuals are not used, since {problem}.", IgnoredWarning)
        return None
    rows = mne.pick_channels(noise["draw_names"], space.ch_names, ordered=True)
    residuals = np.empty(
        (len(noise["draws"]), space.n_modes, len(times[window])), np.float32
    )
    for index, draw in enumerate(noise["draws"]):
        whitened = space.whitener @ draw[rows, first : first + len(times)]
        if band is not None:
            whitened = band_limit(whitened, 1 / step, band)
        residuals[index] = whitened[:, window]
    return residuals
