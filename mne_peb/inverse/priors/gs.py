"""Greedy search over nested sets of patches."""

from ...evidence.greedy import greedy_search
from .base import Prior

PRIOR = Prior.over_patches("gs", "greedy search over patches", greedy_search)
