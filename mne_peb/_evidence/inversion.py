"""Invert the small covariance matrices that every search needs hundreds of."""

import numpy as np
from scipy.linalg import lapack

from .._common.parallel import one_thread
from .._common.typing import Array


def invert(covariance: Array) -> tuple[Array, float]:
    """Give a positive definite matrix's inverse, and the log of its determinant.

    Through the Cholesky factor, this is three times as fast as ``numpy.linalg.inv``.
    """
    with one_thread():
        factor, failed = lapack.dpotrf(covariance, lower=True)
        if failed:
            raise np.linalg.LinAlgError("A model covariance is not positive definite.")
        inverse_factor, _ = lapack.dtrtri(factor, lower=True)
    return inverse_factor.T @ inverse_factor, 2 * float(np.log(np.diag(factor)).sum())
