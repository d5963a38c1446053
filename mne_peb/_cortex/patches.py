"""Where to centre patches."""

import numpy as np

from .._common.typing import Array


def spread_evenly(
    positions: Array, count: int, rng: np.random.Generator | None = None
) -> Array:
    """Pick points one by one, each as far as possible from those before it.

    Parameters
    ----------
    positions : array, shape (n_points, 3)
        The candidates.
    count : int
        How many to pick. All are picked if there are no more than that.
    rng : numpy.random.Generator | None
        Draws the first point. With None it is the one nearest the centre.

    Returns
    -------
    indices : array of int
        The picked points, sorted.
    """
    if count >= len(positions):
        return np.arange(len(positions))
    points = np.ascontiguousarray((positions - positions.mean(axis=0)).T)
    squares = np.sum(points**2, axis=0)
    newest = np.argmin(squares) if rng is None else rng.integers(len(squares))
    nearest = np.full(len(squares), np.inf)
    picked = []
    for _ in range(count):
        picked.append(newest)
        distances = squares + (squares[newest] - 2 * points[:, newest] @ points)
        np.minimum(nearest, distances, out=nearest)
        nearest[newest] = -np.inf
        # Rounded, so that ties on a grid fall the same way in any coordinate frame.
        newest = np.argmax(nearest >= nearest.max() * (1 - 1e-6) - 1e-15)
    return np.sort(picked)
