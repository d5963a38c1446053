"""Small sums and factors, without the overhead of SciPy's checks."""

import numpy as np
from scipy.linalg import lapack

from ..._common.typing import Array


def logsumexp(scores: Array) -> float:
    """Give the log of the sum of the exponentials of all scores."""
    largest = scores.max()
    return float(largest + np.log(np.exp(scores - largest).sum()))


def cholesky(matrix: Array) -> Array:
    """Give the lower Cholesky factor of a symmetric matrix."""
    factor, failed = lapack.dpotrf(matrix.T, lower=True)
    if failed:
        raise np.linalg.LinAlgError("A precision is not positive definite.")
    return factor


def inverse_factor(matrix: Array) -> Array:
    """Give the inverse of that factor."""
    return lapack.dtrtri(cholesky(matrix), lower=True)[0] if len(matrix) else matrix


def solve_lower(factor: Array, values: Array) -> Array:
    """Solve a lower triangular system."""
    return lapack.dtrtrs(factor, values, lower=True)[0]


def invert_3_by_3(matrices: Array) -> tuple[Array, Array]:
    """Give the inverses and the log determinants of positive matrices (n, 3, 3).

    It eliminates one row after another, in all matrices at once.
    """
    (a, b, c), (_, d, e), (_, _, f) = matrices.transpose(1, 2, 0)
    # The matrix is L diag(a, second, third) Lᵀ, with these three entries in L.
    b_share, c_share = b / a, c / a
    second = d - b_share * b
    e_share = (e - c_share * b) / second
    third = f - c_share * c - e_share**2 * second
    rows = np.zeros(matrices.shape)  # of L⁻¹
    rows[:, [0, 1, 2], [0, 1, 2]] = 1
    rows[:, 1, 0] = -b_share
    rows[:, 2, 1] = -e_share
    rows[:, 2, 0] = b_share * e_share - c_share
    pivots = np.column_stack([a, second, third])
    return rows.mT @ (rows / pivots[..., None]), np.log(np.abs(a * second * third))
