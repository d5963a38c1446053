"""Which regions an inverse cannot tell apart, and which edges may be ghosts of others."""

import numpy as np

from .._common.typing import Array
from .surrogates import pairs_of

# Two regions are not separable if leakage alone gives their signals this correlation.
INSEPARABLE = 0.7
# A ghost is expected to have the edge's strength times both ends' leakage. It may have this
# many times that, since a source that is stronger than its neighbours leaks further.
GHOST_MARGIN = 3.0


def leakage_between(filters: Array, gain: Array) -> Array:
    """Give the correlations that independent, equal sources would give regions' signals.

    These are the cosines between the rows of the resolution matrix, for ``filters``
    (n_regions, n_modes) and a lead field (n_sources, n_orient, n_modes).
    """
    resolution = filters @ gain.reshape(-1, gain.shape[2]).T
    norms = np.linalg.norm(resolution, axis=1, keepdims=True)
    resolution /= np.where(norms > 0, norms, 1)
    return np.minimum(np.abs(resolution @ resolution.T), 1)


def find_ghosts(strengths: Array, leakage: Array, is_significant: Array) -> Array:
    """Give for each pair the stronger one that it may be a ghost of, or else -1.

    An edge also shows between the regions that its two ends leak to (Palva et al. 2018).
    A significant edge is no ghost of one that is not.
    """
    first, second = pairs_of(len(leakage))
    origins = np.full(len(strengths), -1)
    is_open = strengths > 0
    for edge in np.argsort(-strengths):
        if not is_open[edge]:
            continue
        is_open[edge] = False
        one, other = leakage[first[edge]], leakage[second[edge]]
        shares = np.maximum(one[first] * other[second], one[second] * other[first])
        is_ghost = is_open & (strengths <= GHOST_MARGIN * shares * strengths[edge])
        is_ghost &= is_significant[edge] | ~is_significant
        origins[is_ghost] = edge
        is_open &= ~is_ghost
    return origins
