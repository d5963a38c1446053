"""A source's row in a table: its place, its probability and its radius."""

import numpy as np
from scipy import optimize, special

from ..._common.typing import Array
from .found import FoundSource

# A row's probability is that of a source this near its place, in metres.
_NEAR = 0.02


def place(source: FoundSource) -> tuple[Array, Array, float]:
    """Give a source's place, its posterior's distances from that, and its probability.

    The probability is that of a source near this place, and not of one anywhere.
    """
    points, weights = source.places, source.weights
    near = _NEAR + np.sqrt(np.nan_to_num(source.area[0]) / np.pi) / 2
    centre = weights @ points
    for _ in range(3):  # towards the densest part, if the posterior has several
        distances = np.linalg.norm(points - centre, axis=1)
        centre = np.average(
            points, 0, weights * np.exp(-((distances / near) ** 2) / 2) + 1e-300
        )
    distances = np.linalg.norm(points - centre, axis=1)
    return (
        centre,
        distances,
        float(source.probability * min(weights @ (distances <= near), 1)),
    )


def radius(distances: Array, weights: Array, error: float) -> float:
    """Give the radius that holds 95% of a posterior to which a Gaussian error is added."""
    std = max(error / np.sqrt(3), 1e-4)
    edges = np.linspace(0, distances.max() + 1e-9, 65)
    shares = np.histogram(distances, edges, weights=weights)[0]
    offsets = ((edges[1:] + edges[:-1]) / 2 / std) ** 2

    def beyond(size: float) -> float:
        return float(shares @ special.chndtr((size / std) ** 2, 3, offsets) - 0.95)

    return float(optimize.brentq(beyond, 0, edges[-1] + 5 * std, xtol=1e-6))
