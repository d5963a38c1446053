"""Several subjects: a prior that they share, and tests over them."""

from .clusters import ClusterTest, cluster_test
from .prior import GroupPrior
from .states import compare_states

__all__ = ["ClusterTest", "GroupPrior", "cluster_test", "compare_states"]
