"""Parametric empirical Bayes source estimates."""

from .._moved import moved
from .estimator import PEBInverse
from .record import InverseFit

__all__ = ["InverseFit", "PEBInverse"]
__getattr__ = moved(__name__, compare_models="mne_peb._comparison")
