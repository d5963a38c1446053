"""Find the sources that a fitted inversion reports for some data."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._base.arrays import group_power, times
from .._base.checks import check_int, check_number
from .._base.covariances import Moment
from .._base.mne_types import Timed
from .._base.typing import Array
from .._data.recording import TIMED, Recording
from .._data.states.sequence import StateSequence
from .._data.whitening.modes import selected_blocks, state_moments
from .._data.window import Selection
from .._multidipole import FoundSource, thinned
from .apply.outputs import state_labels
from .apply.peak_table import Peak, as_vectors, local_maxima, strongest
from .joint import JointPosterior
from .mixture import MixturePosterior
from .record import InverseFit

# The root mean square error of a careful coregistration, in metres.
COREG_ERROR = 0.003
# The 95% radius of an isotropic Gaussian error, over its root mean square.
_RADIUS_PER_RMS = 1.61
# The root mean square distance from a point of the cortex to the nearest source, as a
# share of the spacing.
_OFF_MESH = 0.5
# What the skull's unknown conductivity adds if there is no MEG, in metres.
_EEG_ERROR = 0.004
_EXTENT = ["area", "area_low", "area_high", "onset", "offset"]


@dataclass(frozen=True)
class Limits:
    """The keyword arguments of :meth:`mne_peb.PEBInverse.peaks`."""

    n_peaks: int
    min_probability: float
    coreg_error: float

    def __post_init__(self) -> None:
        check_int("n_peaks", self.n_peaks)
        check_number("min_probability", self.min_probability, 0, 1)
        check_number("coreg_error, in metres,", self.coreg_error, 0, 0.1)


@dataclass(frozen=True)
class Columns:
    """One state's whitened data (n_modes, n_columns), and their times if they have any."""

    values: Array
    times: Array | None = None


def read_columns(
    fit: InverseFit,
    inst: Timed | None,
    states: StateSequence | None,
    selection: Selection,
) -> list[Columns]:
    """Give each state's samples of an Evoked, or else a root of its second moment."""
    if inst is None:
        return [Columns(_root(posterior.moment)) for posterior in fit.posteriors]
    recording = Recording([inst], kinds=TIMED)
    fit.space.check(recording, centred=True)
    labels = state_labels(recording, states, fit.has_states, fit.n_states)
    if recording.kind != "Evoked":
        matrices, _ = state_moments(recording, fit.space, selection, states)
        return [Columns(_root(matrix)) for matrix in matrices]
    ((window, values),) = selected_blocks(recording, fit.space, selection)
    in_window = np.zeros(len(window)) if labels is None else labels[0][window.span]
    masks = [in_window == state for state in range(fit.n_states)]
    return [Columns(values[:, mask], inst.times[window.span][mask]) for mask in masks]


def _root(matrix: Array) -> Array:
    return Moment(matrix, 1).root


def find_peaks(
    fit: InverseFit, state: int, data: Columns, limits: Limits
) -> list[Peak]:
    """Give one state's strongest sources."""
    if not data.values.size:
        return []
    count = limits.n_peaks
    posterior = fit.posteriors[state]
    if isinstance(posterior, JointPosterior | MixturePosterior):
        error = model_error(fit, limits.coreg_error)
        if isinstance(posterior, JointPosterior):
            peaks = _found_peaks(fit, posterior, data, error)
        else:
            peaks = _region_peaks(fit, posterior, data, _RADIUS_PER_RMS * error)
        return strongest(
            [p for p in peaks if p.probability >= limits.min_probability], count
        )
    power = group_power(times(posterior.kernel, _root(data.values @ data.values.T)))
    indices = local_maxima(fit.sources.positions, power, count)
    currents = times(posterior.kernel[indices], data.values)
    pairs = zip(indices, as_vectors(fit.sources, indices, currents), strict=True)
    peaks = [
        Peak(fit.sources.positions[i], moments, data.times) for i, moments in pairs
    ]
    return strongest(peaks, count)


def model_error(fit: InverseFit, coreg_error: float) -> float:
    """Give the root mean square of the errors that the model does not know of."""
    errors = [coreg_error, _OFF_MESH * fit.sources.spacing()]
    if fit.space.noise_types == ["eeg"]:
        errors.append(_EEG_ERROR)
    return float(np.linalg.norm(errors))


def columns_of(fit: InverseFit, has_deep: bool) -> list[str]:
    """List the columns that a fit's table has beyond every table's."""
    if not isinstance(fit.posteriors[0], JointPosterior):
        return []
    has_shares = fit.posteriors[0].alternatives is not None
    return [*_EXTENT, *["share"] * has_shares, *["structure"] * has_deep]


def in_order_of_strength(table: pd.DataFrame) -> pd.DataFrame:
    """Sort rows by their share of the field, or else by their current.

    A deep source needs a large current, and is no stronger for that.
    """
    key = "share" if "share" in table else "amplitude"
    return table.sort_values(key, ascending=False, kind="stable")


def _direction(fit: InverseFit, source: FoundSource) -> Array:
    """Give the direction of a source's net moment."""
    total = as_vectors(fit.sources, source.vertices, source.currents[..., None]).sum(
        axis=0
    )[:, 0]
    if source.direction is not None:
        total = total + source.direction
    return total / max(np.linalg.norm(total), 1e-300)


def _found_peaks(
    fit: InverseFit, posterior: JointPosterior, data: Columns, error: float
) -> list[Peak]:
    """Give each source's location and extent, and its moment in some data."""
    peaks = []
    courses = [source.filter @ data.values for source in posterior.found]
    is_resolved = False
    if posterior.alternatives is not None and posterior.averages is not None:
        if (average := posterior.average_of(data.values)) is not None:
            courses = list(posterior.time_courses(average, data.values))
            is_resolved = True
        elif (mixed := _time_courses(posterior, data)) is not None:
            courses, is_resolved = [mean for mean, _ in mixed], True
    averages = posterior.standing_for(data.values)
    for source, structure, course, average in zip(
        posterior.found, posterior.structures, courses, averages, strict=True
    ):
        probability = source.local_probability
        if average is not None:
            probability *= float(source.activity[average])
        span, active = [np.nan] * 2, None
        if posterior.times is not None:
            span = posterior.times[list(source.active_samples(average))].tolist()
        if posterior.times is not None and data.times is not None and not is_resolved:
            # Elsewhere the filter passes only noise, and other sources.
            outside = np.maximum(span[0] - data.times, data.times - span[1])
            active = outside <= max(outside.min(), 1e-9)
        moments = np.outer(_direction(fit, source), course)
        more = dict(
            zip(_EXTENT, [*source.area, *span], strict=True), structure=structure
        )
        if source.field_share is not None:
            shares = source.field_share
            more["share"] = float(shares.mean() if average is None else shares[average])
        row = source.position, moments, data.times, probability, source.radius(error)
        peaks.append(Peak(*row, more, active, posterior.is_ongoing))
    return peaks


def set_table(
    fit: InverseFit, data: Columns | None, min_probability: float
) -> pd.DataFrame:
    """Tabulate each state's sets of sources, or one average's, the likeliest first."""
    records = []
    for state, posterior in enumerate(fit.posteriors):
        if not isinstance(posterior, JointPosterior):
            continue
        sets = posterior.alternatives or []
        if data is not None:
            pairs = zip(
                posterior.found, posterior.standing_for(data.values), strict=True
            )
            activity = [1 if own is None else each.activity[own] for each, own in pairs]
            sets = thinned((each, [activity[i] for i in each.sources]) for each in sets)
        for each in sets:
            if each.probability >= min_probability:
                found = [posterior.found[index] for index in each.sources]
                found.sort(key=lambda source: -source.strength)
                positions = [source.position.tolist() for source in found]
                records.append(
                    [each.probability, len(found), positions, each.has_eyes, state]
                )
    table = pd.DataFrame(
        records, columns="probability n_sources positions eyes state".split()
    )
    return table if fit.has_states else table.drop(columns="state")


def _time_courses(posterior: JointPosterior, data: Columns | None) -> Array | None:
    """Give the sources' means and standard deviations in a fitted average, or in a mix."""
    both = np.array([[s.time_course, s.time_course_std] for s in posterior.found])
    averages = posterior.averages
    if averages is None or (data is None and len(averages) == 1):
        return both
    if data is None or (weights := posterior.mix_of(data.values)) is None:
        return None
    means, stds = both.reshape(-1, 2, len(averages), averages.shape[2]).swapaxes(0, 1)
    return np.stack([weights @ means, np.sqrt(weights**2 @ stds**2)], axis=1)


def time_course_table(
    fit: InverseFit, data: Columns | None, min_probability: float
) -> pd.DataFrame:
    """Tabulate the sources' posterior time courses, the strongest source first."""
    posterior = fit.posteriors[0]
    if (
        not isinstance(posterior, JointPosterior)
        or posterior.times is None
        or (courses := _time_courses(posterior, data)) is None
    ):
        raise ValueError(
            'Waves need a fit of one average, with the prior "auto" or "focal". Of several '
            "fitted averages, pass one as evoked."
        )
    tables: list[pd.DataFrame] = []
    pairs = zip(posterior.found, courses, strict=True)
    for source, (mean, std) in sorted(pairs, key=lambda pair: -pair[0].strength):
        if source.local_probability >= min_probability:
            if posterior.alternatives is None:  # release 0.3 saved it with any sign
                mean = mean * np.sign(mean[np.abs(mean).argmax()])
            row = dict(zip("xyz", source.position, strict=True), time=posterior.times)
            tables.append(
                pd.DataFrame(dict(source=len(tables), **row, mean=mean, std=std))
            )
    columns = ["source", "x", "y", "z", "time", "mean", "std"]
    return (
        pd.concat(tables, ignore_index=True)
        if tables
        else pd.DataFrame(columns=columns)
    )


def _region_peaks(
    fit: InverseFit, posterior: MixturePosterior, data: Columns, model_radius: float
) -> list[Peak]:
    """For a fit of release 0.2: give each region's centre, and its summed currents."""
    peaks = []
    for region in posterior.regions:
        points = fit.sources.positions[region.vertices]
        centre = region.weights @ points
        distances = np.linalg.norm(points - centre, axis=1)
        spread = np.quantile(
            distances, 0.95, weights=region.weights, method="inverted_cdf"
        )
        kernels = posterior.mean_kernel[
            np.searchsorted(posterior.support, region.vertices)
        ]
        kernel = as_vectors(fit.sources, region.vertices, kernels).sum(axis=0)
        radius = float(np.hypot(spread, model_radius))
        peaks.append(
            Peak(centre, kernel @ data.values, data.times, region.probability, radius)
        )
    return peaks
