"""Bayesian model averaging, and a sampler for any parameter of an inversion."""

from .average import ModelAverage, occams_window
from .estimator import Averaging, PeakRegion
from .parameters import ParameterSearch

__all__ = [
    "Averaging",
    "ModelAverage",
    "ParameterSearch",
    "PeakRegion",
    "occams_window",
]
