"""Automatic relevance determination over patches."""

from ...evidence.sparse import ard
from .base import Prior

PRIOR = Prior.over_patches("ard", "a variance per patch", ard)
