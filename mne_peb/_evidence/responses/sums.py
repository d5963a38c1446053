"""A sum of probabilities from their logs, without the overhead of SciPy's."""

import numpy as np

from ..._common.typing import Array


def logsumexp(scores: Array) -> float:
    """Give the log of the sum of the exponentials of all scores."""
    largest = scores.max()
    return float(largest + np.log(np.exp(scores - largest).sum()))
