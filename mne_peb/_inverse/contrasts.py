"""Differences between conditions that share a prior."""

from dataclasses import dataclass

import mne
import numpy as np

from .._common.logging import warn
from .._common.mne_types import Estimate
from .._common.typing import Array
from .._cortex import make_estimate, make_map
from .._evidence.groups import source_products, times
from .._user_data.conditions import Condition
from .._whitening import Recording, Selection
from ..exceptions import StatisticsWarning
from .power import mean_response, noise_level, scatter_of
from .record import InverseFit

# Conditions whose trials' measured noise is further apart than this factor differ in it.
_UNEQUAL_NOISE = 1.25


@dataclass(frozen=True, repr=False)
class Contrast:
    """The posterior of a weighted sum of responses.

    Attributes
    ----------
    mean : SourceEstimate
        In A m. Free orientations give the norm of the difference, or its vectors.
    std : SourceEstimate
        Its standard deviation.
    probability : SourceEstimate
        The probability that it exceeds the threshold, in the direction of its mean.
    """

    mean: Estimate
    std: Estimate
    probability: Estimate

    def __repr__(self) -> str:
        return f"<Contrast | highest probability {self.probability.data.max():.3f}>"


@dataclass(frozen=True)
class Responses:
    """Some conditions' whitened averages.

    Attributes
    ----------
    values : array, shape (n_conditions, n_modes, n_times)
        The averages.
    counts : array, shape (n_conditions,)
        Their numbers of trials.
    tmin, tstep : float
        Their time axis.
    """

    values: Array
    counts: Array
    tmin: float
    tstep: float

    @classmethod
    def of(
        cls, fit: InverseFit, parts: list[Condition], selection: Selection
    ) -> "Responses":
        """Average each condition within a window and a band."""
        recording = Recording([part.inst for part in parts], kinds=["Evoked", "Epochs"])
        first, *others = recording.parts
        if not all(
            len(each.times) == len(first.times)
            and np.allclose(each.times, first.times, 0, 0.01 / recording.sfreq)
            for each in others
        ):
            raise ValueError("The conditions differ in their times. Crop them alike.")
        counts = [
            max(each.nave, 1) if isinstance(each, mne.Evoked) else len(each)
            for each in recording.parts
        ]
        values = [mean_response(part, fit.space, selection) for part in parts]
        window = selection.window(recording, recording.stretches[0])
        assert window is not None
        tmin = recording.time_of(window)
        return cls(np.array(values), np.array(counts), tmin, 1 / recording.sfreq)


def posterior_contrast(
    fit: InverseFit,
    responses: Responses,
    weights: Array,
    indices: Array,
    threshold: float,
    vector: bool,
) -> Contrast:
    """Apply the one kernel to the weighted sum, and give it that sum's error.

    A kernel for each number of trials would shrink the conditions differently, and so make
    a difference where there is none.
    """
    if fit.noise is None or fit.nave is None:
        raise ValueError(
            "This fit is from mne-peb 0.1, which kept no noise. Fit it again."
        )
    scale = float(np.sum(weights**2))
    noise_scale = np.sum(weights**2 * fit.nave / responses.counts)
    posterior = fit.posteriors[0].of_sum(scale, (noise_scale - scale) * fit.noise[0])
    green = fit.sources.green(fit.smoothness)
    summed = np.tensordot(weights, responses.values, 1)

    def wrap(values: Array, vector: bool = False) -> Estimate:
        axis = responses.tmin, responses.tstep
        return make_estimate(fit.sources, values, *axis, indices=indices, vector=vector)

    return Contrast(
        wrap(times(posterior.kernel[indices], summed), vector),
        wrap(posterior.std(green, indices)(summed)),
        wrap(posterior.exceedance(green, indices, threshold)(summed)),
    )


def _over_root(products: Array, power: Array) -> Array:
    return products / np.sqrt(np.where(power > 0, power, np.inf))


def _relative_noise(
    fit: InverseFit, parts: list[Condition], selection: Selection
) -> Array:
    """Give each condition's variance in one trial; ones unless they clearly differ."""
    levels = np.array([noise_level(part, fit.space, selection) for part in parts])
    if np.all(levels > 0) and levels.max() > _UNEQUAL_NOISE * levels.min():
        return levels
    return np.ones(len(parts))


def response_strength(
    fit: InverseFit,
    parts: list[Condition],
    weights: Array,
    selection: Selection,
    window: float | None,
) -> Estimate:
    """Give the weighted sum's part along the conditions' mean, in sliding windows.

    In that mean each condition counts by its precision. If the weights sum to zero, the
    sum's noise is then independent of it, whatever the conditions' counts of trials and
    levels of noise. So without a true difference the result is symmetric about zero.
    """
    responses = Responses.of(fit, parts, selection)
    precisions = responses.counts / _relative_noise(fit, parts, selection)
    n_times = responses.values.shape[2]
    width = n_times if window is None else max(1, round(window / responses.tstep))
    width = min(width, n_times)
    step = max(1, width // 2)
    # The windows lie in the middle of the span, if they do not fill it.
    first = (n_times - width) % step // 2
    summed = np.tensordot(weights, responses.values, 1)
    pooled = np.average(responses.values, 0, precisions)
    kernel = fit.kernel(0)
    columns = []
    for start in range(first, n_times - width + 1, step):
        own, common = (
            times(kernel, each[:, start : start + width]) for each in (summed, pooled)
        )
        products = np.mean(np.sum(own * common, axis=1), axis=1)
        columns.append(_over_root(products, np.mean(np.sum(common**2, axis=1), axis=1)))
    tmin = responses.tmin + (first + (width - 1) / 2) * responses.tstep
    values = np.column_stack(columns)[:, None]
    return make_estimate(fit.sources, values, tmin, step * responses.tstep)


def power_strength(
    fit: InverseFit,
    parts: list[Condition],
    weights: Array,
    selection: Selection,
    measure: str,
) -> Estimate:
    """Give the weighted sum of root mean squares, to first order about the pooled one.

    Unlike the roots themselves, that is linear in each condition's power, and so has no
    bias that depends on its number of samples.
    """
    if measure == "total" and isinstance(parts[0].inst, mne.Evoked):
        warn(
            "The power of an average includes noise that depends on its number of trials. "
            'Use measure="evoked", or give the trials.',
            StatisticsWarning,
        )
    scatters = [scatter_of(part, fit.space, selection, measure) for part in parts]
    moments = np.array([each.moment for each in scatters])
    pooled = np.average(moments, 0, [each.n_samples for each in scatters])
    summed = np.tensordot(weights, (moments + pooled) / 2, 1)
    kernel = fit.kernel(0)
    values = _over_root(
        source_products(kernel, summed), source_products(kernel, pooled)
    )
    return make_map(fit.sources, values)
