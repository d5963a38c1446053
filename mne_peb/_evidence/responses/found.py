"""From the chains' sums to each source's place, extent, currents and filter."""

from dataclasses import dataclass

import numpy as np

from ..._common.typing import Array
from .background import Background
from .patches import AREAS
from .places import Places
from .posterior import Sampled, Track

# A point is drawn over the second of the patches' areas. The head's position is never
# known so well that a current could be put on one vertex.
_POINT_PATCH = 1
# Vertices with less than this share of a source's largest current are left at zero.
_NEGLIGIBLE = 1e-3
# A source is active while its wave has this share of its peak.
_ACTIVE = 0.2


@dataclass(frozen=True)
class FoundSource:
    """One source of the posterior, given that it exists.

    Attributes
    ----------
    probability : float
        That it exists.
    places, weights : array, shape (n_places, 3) and (n_places,)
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
    pattern, filter : array, shape (n_modes,)
        Its field for a unit moment, with the lead field's error; and the weights that give
        its moment from whitened data.
    power : float
        That moment's mean square.
    wave, wave_std : array, shape (n_averages * n_times,)
        The moment's posterior mean and standard deviation.
    activity : array, shape (n_averages,)
        The probability that it is active in each.
    divergence : float
        What its place and extent cost: their posterior's divergence from their prior.
    direction : array, shape (3,) | None
        The sum of its moments in deep structures, which ``currents`` then leave out.
    """

    probability: float
    places: Array
    weights: Array
    vertex: int
    area: Array
    vertices: Array
    cover: Array
    currents: Array
    pattern: Array
    filter: Array
    power: float
    wave: Array
    wave_std: Array
    activity: Array
    divergence: float
    direction: Array | None = None

    def is_active(self, average: int | None = None) -> Array:
        """Tell when its wave is clear and large, in one average or in each."""
        waves = np.reshape(
            [np.abs(self.wave), self.wave_std], (2, len(self.activity), -1)
        )
        size, std = waves if average is None else waves[:, [average]]
        is_active = (size >= _ACTIVE * size.max()) & (size > 2 * std)
        return is_active | (size == size.max())

    def active_samples(self, average: int | None = None) -> tuple[int, int]:
        """Give the first and last sample at which it is active, in one average or any."""
        active = np.flatnonzero(self.is_active(average).any(axis=0))
        return int(active[0]), int(active[-1])


def _area(shares: Array, cell_area: float) -> Array:
    """Give the median and the 95% interval, from the probabilities of a point and a patch.

    Each patch stands for the areas that are nearer to its own than to the next.
    """
    ratio = np.sqrt(AREAS[1] / AREAS[0])
    edges = np.log(np.r_[AREAS[0] / ratio**3, AREAS / ratio, AREAS[-1] * ratio])
    below = np.cumsum(np.r_[0, shares + 1e-12])
    areas = np.exp(np.interp([0.5, 0.025, 0.975], below, edges))
    # A mesh cannot tell apart areas below that of one of its sources.
    areas[2] = max(areas[2], cell_area)
    return areas


def _currents(track: Track, places: Places) -> tuple[Array, Array]:
    """Give the mean moments (n_sources, n_orient), and the chance of being covered."""
    cortex = places.cortex
    moments, shares = track.moments / track.weight, track.places / track.weight
    currents, cover = moments[:, : cortex.normals.shape[1]], shares[:, 0]
    for index, shape in enumerate(cortex.shapes):
        covers = (shape > 0).T
        if index == _POINT_PATCH and cortex.share_axes:
            stays = shape.sum(axis=1) == 0
            currents = shape.T @ currents + stays[:, None] * currents
            cover = covers @ cover + stays * cover
        currents = (
            currents + (shape.T @ moments[:, 3 + index])[:, None] * cortex.normals
        )
        cover = cover + covers @ shares[:, 1 + index]
    return currents, np.minimum(cover, 1)


def _filters(patterns: Array, powers: Array, noise: Array) -> Array:
    """Give each source the filter of unit gain that passes least of all else."""
    covariance = np.diag(noise) + patterns.T * powers @ patterns
    filters = np.linalg.solve(covariance, patterns.T).T
    return filters / np.sum(filters * patterns, axis=1, keepdims=True)


def found_sources(
    sampled: Sampled, background: Background, places: Places
) -> list[FoundSource]:
    """Describe the chains' sources, in the modes that the background was made from."""
    tracks = sampled.tracks
    if not tracks:
        return []
    patterns = np.array([track.pattern / track.weight for track in tracks])
    # Tracks of one place that were joined are there together, so their waves add up.
    waves = np.array([track.wave / track.presence.sum() for track in tracks])
    probabilities = np.array([track.presence.mean() for track in tracks])
    to_samples = np.linalg.pinv(background.temporal)
    noise = background.variances(sampled.weights) @ np.mean(to_samples**2, axis=1)
    filters = _filters(patterns, probabilities * np.mean(waves**2, axis=1), noise)
    to_modes = np.linalg.pinv(background.spatial)

    found = []
    for index, track in enumerate(tracks):
        currents, cover = _currents(track, places)
        magnitudes = np.linalg.norm(currents, axis=1)
        vertices = np.flatnonzero(magnitudes > _NEGLIGIBLE * magnitudes.max())
        moment = magnitudes[vertices].sum()
        shares = track.places / track.weight
        likely = shares > _NEGLIGIBLE * shares.max() / 10
        vertex = int(shares.sum(axis=1).argmax())
        area = _area(shares.sum(axis=0), places.cortex.cell_area)
        spread = track.squares / track.weight - (track.wave / track.weight) ** 2
        log_ratios = np.log(shares[likely]) - places.log_priors[likely]
        found.append(
            FoundSource(
                probability=float(probabilities[index]),
                places=places.centres[likely],
                weights=shares[likely] / shares[likely].sum(),
                vertex=vertex,
                area=area if places.cortex.on_surface[vertex] else area * np.nan,
                vertices=vertices,
                cover=cover[vertices],
                currents=currents[vertices] / moment,
                pattern=to_modes @ patterns[index] / moment,
                filter=moment * filters[index] @ background.spatial,
                power=float(np.mean((moment * waves[index]) ** 2)),
                wave=moment * waves[index],
                wave_std=moment * np.sqrt(np.maximum(spread, 0)),
                activity=np.minimum(track.activity / track.presence.sum(), 1),
                divergence=float(shares[likely] @ log_ratios),
            )
        )
    return found
