"""The Green's function of the source graph, ``G = expm(smoothness (A - D))``."""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.special import ive

from .._base.parallel import in_threads
from .._base.recent import Recent
from .._base.typing import Array
from .neighbours import adjacency

_TOLERANCE = 1e-6
# A patch sums to one, and ends where it falls below this.
_TAIL = 3e-6
# Values per block of columns: small enough for the recurrence to stay in cache.
_BLOCK = 2**18
_PATCHES: Recent[sparse.csr_array] = Recent(2)
_SERIES: Recent[tuple[sparse.csr_array, Array]] = Recent(4)


class Green:
    """Diffusion along the source graph, applied without forming its matrix.

    Parameters
    ----------
    edges : array of int, shape (n_edges, 2)
        The pairs of neighbours.
    n_sources : int
        The number of sources.
    smoothness : float
        The diffusion time. Zero gives the identity.
    """

    def __init__(self, edges: Array, n_sources: int, smoothness: float) -> None:
        self.edges = edges
        self.n_sources = n_sources
        self.smoothness = smoothness

    @cached_property
    def _series(self) -> tuple[sparse.csr_array, Array]:
        """``2 X`` and the ``cₖ`` of ``G = Σ cₖ Tₖ(X)``, in Chebyshev polynomials."""
        return _SERIES.get(
            [self.edges, self.n_sources, self.smoothness], self._chebyshev
        )

    def _chebyshev(self) -> tuple[sparse.csr_array, Array]:
        links = adjacency(self.edges, self.n_sources)
        degree = links.sum(axis=1)
        # Merris's bound on the largest eigenvalue of a graph's Laplacian.
        top = np.max(degree + links @ degree / np.maximum(degree, 1), initial=1)
        twice = (links + sparse.diags_array(top / 2 - degree)) * (4 / top)
        time = self.smoothness * top / 2
        coefficients = 2 * ive(np.arange(30 + int(2 * time)), time)
        coefficients[0] /= 2
        count = max(2, np.count_nonzero(coefficients > _TOLERANCE))
        return sparse.csr_array(twice).sorted_indices(), coefficients[:count]

    def _expand(self, values: Array) -> Array:
        twice = self._series[0].astype(values.dtype)
        coefficients = self._series[1].astype(values.dtype)
        older = values
        newer = twice @ values / 2
        total = coefficients[0] * older + coefficients[1] * newer
        for coefficient in coefficients[2:]:
            following = twice @ newer
            following -= older
            older = newer
            newer = following
            total += coefficient * newer
        return total

    def smooth(self, values: Array) -> Array:
        """Give ``G @ values`` for an array whose first axis is the sources."""
        flat = values.reshape(self.n_sources, -1)
        result = np.empty(flat.shape)
        width = max(8, _BLOCK // self.n_sources)
        _ = self._series  # before the threads need it
        # The series is no more exact than single precision, which is twice as fast.
        size = max(flat.max(), -flat.min()) or 1.0  # keeps any units within its range

        def fill(start: int) -> None:
            block = np.empty(flat[:, start : start + width].shape, np.float32)
            np.divide(flat[:, start : start + width], size, out=block, casting="unsafe")
            result[:, start : start + width] = self._expand(block)

        in_threads(fill, range(0, flat.shape[1], width))
        result *= size
        return result.reshape(values.shape)

    def patches(self, centres: Array) -> sparse.csr_array:
        """Give the rows of ``G`` at ``centres``, sparse, without their faint tails."""
        inputs = self.edges, self.n_sources, self.smoothness, np.asarray(centres)
        return _PATCHES.get(inputs, lambda: self._rows(centres)).copy()

    def _rows(self, centres: Array) -> sparse.csr_array:
        twice, coefficients = self._series
        count = len(centres)
        older = sparse.csr_array(
            (np.ones(count), (np.arange(count), centres)), (count, self.n_sources)
        )
        newer = older @ twice / 2
        total = coefficients[0] * older + coefficients[1] * newer
        for coefficient in coefficients[2:]:
            older, newer = newer, newer @ twice - older
            _drop(newer, _TAIL / coefficient)
            total += coefficient * newer
        return _drop(total, _TAIL)

    def diagonal(self) -> Array:
        """Give the diagonal of ``G``, as the squared norms of its root's rows."""
        root = Green(self.edges, self.n_sources, self.smoothness / 2)
        blocks = np.array_split(np.arange(self.n_sources), self.n_sources // 4096 + 1)
        return np.concatenate([root._rows(b).power(2).sum(axis=1) for b in blocks])


def _drop(matrix: sparse.csr_array, below: float) -> sparse.csr_array:
    matrix.data[np.abs(matrix.data) < below] = 0
    matrix.eliminate_zeros()
    return matrix
