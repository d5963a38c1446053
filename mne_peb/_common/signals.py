"""Operations along time, on arrays whose last axis is one clean stretch."""

import numpy as np
from scipy import fft

from .typing import Array


def quadrature(signals: Array) -> Array:
    """Give the Hilbert transform: the imaginary part of the analytic signal."""
    n_times = signals.shape[-1]
    length = fft.next_fast_len(n_times, real=True)
    spectrum = fft.rfft(signals, length)
    spectrum *= -1j  # irfft ignores what this makes of the zero and Nyquist terms
    return fft.irfft(spectrum, length, overwrite_x=True)[..., :n_times]


def envelope(signals: Array) -> Array:
    """Give the amplitude envelope."""
    return np.hypot(signals, quadrature(signals))
