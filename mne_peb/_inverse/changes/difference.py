"""The sources of a difference wave, given those that its two conditions share."""

from dataclasses import replace

import mne
import numpy as np
import pandas as pd

from ..._multidipole import FoundSource
from ..estimator import PEBInverse
from .measures import positions_of, sources_of

# The log of a source's moment is known to this much, whatever the noise: it trades against
# the source's depth and area, and against the skull's conductivity.
MOMENT_ERROR = 0.35


def fit_beside(
    inverse: PEBInverse, evoked: mne.Evoked, known: list[FoundSource]
) -> PEBInverse:
    """Fit a response whose sources are likely to be among another fit's.

    So are those of a difference wave among its conditions', and a trial's among its
    average's.
    """
    data, model = inverse._prepare(evoked)
    return inverse._learn(replace(data, known=known), model)


def size_intervals(inverse: PEBInverse) -> pd.DataFrame:
    """Give the 95% interval of each source's largest moment in a fitted difference wave."""
    sources = sources_of(inverse)
    peaks = [np.abs(source.time_course).argmax() for source in sources]
    pairs = list(zip(sources, peaks, strict=True))
    sizes = np.abs([source.time_course[peak] for source, peak in pairs])
    errors = np.array([source.time_course_std[peak] for source, peak in pairs])
    factors = np.exp(1.96 * np.hypot(MOMENT_ERROR, np.minimum(errors / sizes, 1)))
    return positions_of(sources).assign(
        amplitude_low=sizes / factors, amplitude_high=sizes * factors
    )
