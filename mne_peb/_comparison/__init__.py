"""Judging models: by their evidence, by held-out channels, and over a group."""

from .evidence import compare_models
from .group import select_models
from .sliding import evidence_over_time
from .validation import cross_validate

__all__ = ["compare_models", "cross_validate", "evidence_over_time", "select_models"]
