"""A spectrum's highest peak and its power law (Donoghue et al. 2020)."""

import warnings

import numpy as np

from .._common.typing import Array

# A peak rises this far above the power law, in log10 of power.
_LEAST_HEIGHT = 0.15
_MOST_PEAKS = 4
_WIDEST = 12.0  # Hz
_FEWEST_FREQUENCIES = 10
_COLUMNS = "peak_frequency", "peak_height", "exponent", "r_squared"


def fit_peak_and_slope(frequencies: Array, power: Array) -> dict[str, float]:
    """Fit one spectrum. What it does not show is NaN."""
    import specparam  # which is slow to import

    found = dict.fromkeys(_COLUMNS, np.nan)
    if len(frequencies) < _FEWEST_FREQUENCIES or not (power > 0).all():
        return found
    narrowest = 2 * (frequencies[1] - frequencies[0])
    model = specparam.SpectralModel(
        peak_width_limits=(narrowest, max(_WIDEST, 2 * narrowest)),
        max_n_peaks=_MOST_PEAKS,
        min_peak_height=_LEAST_HEIGHT,
        verbose=False,
    )
    with warnings.catch_warnings(action="ignore"):  # of its optimiser's trial steps
        model.fit(frequencies, power / power.max())
    if not model.results.has_model:
        return found
    found["exponent"] = float(model.get_params("aperiodic")[-1])
    fitted = model.results.model.modeled_spectrum
    found["r_squared"] = float(np.corrcoef(fitted, np.log10(power))[0, 1] ** 2)
    peaks = np.reshape(model.get_params("periodic"), (-1, 3))
    # At an end, a peak cannot be told from a bend of the power law.
    is_inside = (peaks[:, 0] > frequencies[1]) & (peaks[:, 0] < frequencies[-2])
    if len(peaks := peaks[is_inside]):
        found["peak_frequency"], found["peak_height"] = peaks[peaks[:, 1].argmax(), :2]
    return found
