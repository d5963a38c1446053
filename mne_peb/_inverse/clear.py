"""Whether the sensors show more than noise, whatever any model makes of it."""

import numpy as np
from scipy import stats

from .._common.typing import Array
from .._evidence.reml import Moment
from .._multidipole import Response

# The chance that noise passes for a response at some channel and time.
_ALPHA = 0.01
# Slow noise and a baseline's offset give an average's window a few times the power that its
# covariance says, and more than the baseline has. These are the ratios that count.
_OVER_COVARIANCE = 5.0
_OVER_BASELINE = 2.0
# Continuous data are more than noise from this ratio on.
_OVER_WEAKEST = 2.0


def _is_significant(response: Response, colorer: Array) -> bool:
    """Test every channel and time against the trials, with Bonferroni's correction."""
    assert response.residuals is not None
    variances = sum((colorer @ each) ** 2 for each in response.residuals)
    variances = np.maximum(variances / len(response.residuals), 1e-300)
    largest = np.max((colorer @ response.values) ** 2 / variances) ** 0.5
    n_averages, n_modes, n_times = response.values.shape
    n_tests = n_averages * n_modes * max(len(response.in_band(n_times)[0]), 1)
    return bool(
        largest > stats.t.isf(_ALPHA / 2 / n_tests, len(response.residuals) - 1)
    )


def _power(values: Array, gram: Array) -> float:
    """Give the mean square of whitened samples in the directions that sources drive."""
    samples = np.hstack(list(values))
    return float(np.sum(samples * (gram @ samples)) / samples.shape[1] / np.trace(gram))


def is_clear(
    response: Response | None, moment: Moment, gram: Array, colorer: Array
) -> bool:
    """Compare the data with their trials, their baseline, or their weakest directions.

    ``gram`` is the lead field's, and ``colorer`` takes the modes back to the channels.
    """
    if response is not None and response.residuals is not None:
        return _is_significant(response, colorer)
    if response is not None and response.baseline is not None:
        if not (after := response.after_baseline).any():
            return False
        before = _power(response.baseline, gram)
        return _power(response.values[..., after], gram) > _OVER_BASELINE * before
    values = moment.root[None] if response is None else response.values
    weakest = np.linalg.eigh(gram)[1][:, : (len(gram) + 1) // 2]
    needed = _OVER_WEAKEST if response is None else _OVER_COVARIANCE
    return _power(values, gram) > needed * _power(values, weakest @ weakest.T)
