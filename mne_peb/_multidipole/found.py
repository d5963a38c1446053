"""One source of the posterior, and its row in a table."""

from dataclasses import dataclass

import numpy as np
from scipy import optimize, special

from .._base.typing import Array

# A row's probability is that of a source this near its position, in metres.
NEAR = 0.02
# A source is active while its time course has this share of its peak.
_ACTIVE = 0.2


@dataclass(frozen=True)
class FoundSource:
    """One source of the posterior, given that it exists.

    Attributes
    ----------
    probability : float
        That it exists.
    positions, weights : array, shape (n_positions, 3) and (n_positions,)
        The posterior of its centre.
    vertex : int
        Its likeliest central source. One beyond the forward's is a deep one.
    area : array, shape (3,)
        The median and the 95% interval of its area in m². NaN off the cortical surface.
    vertices : array of int, shape (n_vertices,)
        The sources that it may cover.
    cover : array, shape (n_vertices,)
        The probability that it covers each.
    currents : array, shape (n_vertices, n_orient)
        Their mean moments, whose magnitudes add up to one.
    filter : array, shape (n_modes,)
        The weights that give its moment from whitened data.
    power : float
        That moment's mean square.
    time_course, time_course_std : array, shape (n_averages * n_times,)
        The moment's posterior mean and standard deviation.
    activity : array, shape (n_averages,)
        The probability that it is active in each.
    direction : array, shape (3,) | None
        The sum of its moments in deep structures, which ``currents`` then leave out.
    field_share : array, shape (n_averages,) | None
        The share of each one's whitened power that it explains. None up to release 0.3.
    asymmetry : float
        What ``positions`` lack if it is one of a mirrored pair: a root mean square in m.
    topography : array, shape (n_modes,) | None
        The whitened field of a unit moment. None up to release 0.3.
    """

    probability: float
    positions: Array
    weights: Array
    vertex: int
    area: Array
    vertices: Array
    cover: Array
    currents: Array
    filter: Array
    power: float
    time_course: Array
    time_course_std: Array
    activity: Array
    direction: Array | None = None
    field_share: Array | None = None
    asymmetry: float = 0.0
    topography: Array | None = None

    @property
    def strength(self) -> float:
        """What sources are sorted by: their share of the field, if that is known."""
        if self.field_share is None:
            return float(np.abs(self.time_course).max())
        return float(self.field_share.mean())

    def is_active(self, average: int | None = None) -> Array:
        """Tell when its time course is clear and large, in one average or in each."""
        both = np.reshape(
            [np.abs(self.time_course), self.time_course_std],
            (2, len(self.activity), -1),
        )
        size, std = both if average is None else both[:, [average]]
        is_active = (size >= _ACTIVE * size.max()) & (size > 2 * std)
        return is_active | (size == size.max())

    def active_samples(self, average: int | None = None) -> tuple[int, int]:
        """Give the first and last sample at which it is active, in one average or any."""
        active = np.flatnonzero(self.is_active(average).any(axis=0))
        return int(active[0]), int(active[-1])

    @property
    def _near(self) -> float:
        return NEAR + np.sqrt(np.nan_to_num(self.area[0]) / np.pi) / 2

    @property
    def position(self) -> Array:
        """The centre of its posterior, or of the densest part if that has several."""
        centre = self.weights @ self.positions
        for _ in range(3):
            distances = np.linalg.norm(self.positions - centre, axis=1)
            weights = self.weights * np.exp(-((distances / self._near) ** 2) / 2)
            centre = np.average(self.positions, 0, weights + 1e-300)
        return centre

    def _distances(self) -> Array:
        return np.linalg.norm(self.positions - self.position, axis=1)

    @property
    def local_probability(self) -> float:
        """The probability of a source near its position, and not of one anywhere."""
        share = float(self.weights @ (self._distances() <= self._near))
        return float(self.probability * min(share, 1))

    def radius(self, error: float) -> float:
        """Give its 95% radius, with the root mean square of a further error."""
        error = float(np.hypot(error, self.asymmetry))
        return credible_radius(self._distances(), self.weights, error)


def credible_radius(distances: Array, weights: Array, error: float) -> float:
    """Give the radius that holds 95% of a posterior to which a Gaussian error is added."""
    std = max(error / np.sqrt(3), 1e-4)
    edges = np.linspace(0, distances.max() + 1e-9, 65)
    shares = np.histogram(distances, edges, weights=weights)[0]
    offsets = ((edges[1:] + edges[:-1]) / 2 / std) ** 2

    def beyond(size: float) -> float:
        return float(shares @ special.chndtr((size / std) ** 2, 3, offsets) - 0.95)

    return float(optimize.brentq(beyond, 0, edges[-1] + 5 * std, xtol=1e-6))
