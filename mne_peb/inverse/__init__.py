"""Parametric empirical Bayes source estimates."""

from .comparison import compare_models
from .estimator import PEBInverse

__all__ = ["PEBInverse", "compare_models"]
