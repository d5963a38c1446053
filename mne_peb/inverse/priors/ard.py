"""Automatic relevance determination over patches."""

from functools import partial

from ...evidence.sparse import CURRENT_SCALE, ard
from .base import Prior

PRIOR = Prior.over_patches(
    "ard", "a variance per patch", partial(ard, current_scale=CURRENT_SCALE)
)
