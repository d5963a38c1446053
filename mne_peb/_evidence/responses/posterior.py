"""Run the chains, and gather their draws into a short list of sources."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from ..._common.typing import Array
from ..convergence import MOST_RHAT, diagnose
from .chain import Chain, Model, Search, Slot
from .places import Places

N_CHAINS = 3
_BURN_IN = 4
_BATCH = 8  # sweeps between checks of the chains' agreement
# Sources of different chains are one if they are this near in metres, and their waves are
# alike. Those of one chain are one if they are this near, whatever their waves.
_SAME_IN_CHAINS = 0.03
_SAME_PLACE = 0.008
_ALIKE = 0.6
_LEAST_PROBABILITY = 0.05


@dataclass
class Track:
    """The sums over the draws of one source, each weighted by its probability.

    Attributes
    ----------
    presence : array, shape (n_chains, n_sweeps)
        The probability that it is there.
    places : array, shape (n_sources, 1 + n_areas)
        The sum of each candidate's probability.
    moments : array, shape (n_sources, 3 + n_areas)
        That of the probability times the moments.
    pattern : array, shape (n_spatial,)
        That of its field.
    wave, squares : array, shape (n_times,)
        That of its wave, and of the wave's mean square.
    activity : array, shape (n_averages,)
        That of the probability that it is active in each.
    """

    presence: Array
    places: Array
    moments: Array
    pattern: Array
    wave: Array
    squares: Array
    activity: Array

    @classmethod
    def of(
        cls, slot: Slot, chain: int, shape: tuple[int, int], places: Places
    ) -> "Track":
        """Sum one slot's steps."""
        n_times = len(slot.source.wave.mean)
        track = cls(
            np.zeros(shape),
            np.zeros(places.strengths.shape),
            np.zeros(places.fields.shape[:2]),
            np.zeros(places.fields.shape[2]),
            np.zeros(n_times),
            np.zeros(n_times),
            np.zeros(len(next(iter(slot.steps.values()))[1].activity)),
        )
        for sweep, (probability, step) in slot.steps.items():
            source = step.source
            # A pattern and its wave may both change their signs.
            sign = -1 if source.pattern @ track.pattern < 0 else 1
            weights = probability * step.probabilities
            track.presence[chain, sweep] = probability
            track.places[step.vertices] += weights
            track.moments[step.vertices] += sign * probability * step.moments
            track.pattern += sign * probability * source.pattern
            track.wave += sign * probability * source.wave.mean
            mean, error = source.wave.mean, source.wave.samples - source.wave.mean
            track.squares += probability * (mean**2 + error**2)
            track.activity += probability * step.activity
        return track

    @property
    def weight(self) -> float:
        """The sum of its probabilities."""
        return float(self.places.sum())

    @property
    def is_lone(self) -> bool:
        """Whether it is probable in one of the chains, but not in all together."""
        return bool(self.presence.mean() < 0.5 <= self.presence.mean(axis=1).max())

    def powers(self) -> Array:
        """Give the power of its mean field, times its presence in each chain and sweep."""
        pattern, wave = self.pattern / self.weight, self.wave / self.weight
        return self.presence * np.sum(pattern**2) * np.sum(wave**2)

    def centre(self, places: Places) -> Array:
        """Give its mean place."""
        return np.tensordot(self.places, places.centres, 2) / self.weight

    def add(self, other: "Track") -> None:
        """Take in another track of the same source."""
        sign = -1 if other.pattern @ self.pattern < 0 else 1
        self.presence = 1 - (1 - self.presence) * (1 - other.presence)
        self.places += other.places
        self.moments += sign * other.moments
        self.pattern += sign * other.pattern
        self.wave += sign * other.wave
        self.squares += other.squares
        self.activity += other.activity


@dataclass(frozen=True)
class Sampled:
    """The sources that the chains have found, and the background beside them.

    ``rhat`` and ``ess`` are those of ``agreement``. No chain ever takes over another's
    state, so they say what the chains did.
    """

    tracks: list[Track]
    weights: Array
    rhat: float
    ess: float


def _distance_if_same(first: Track, second: Track, places: Places) -> float:
    """Give the distance between two tracks, or infinity if they are two sources."""
    distance = float(np.linalg.norm(first.centre(places) - second.centre(places)))
    together = np.sum(first.presence * second.presence)
    if together > min(first.presence.sum(), second.presence.sum()) / 2:
        return distance if distance < _SAME_PLACE else np.inf
    norms = np.linalg.norm(first.wave) * np.linalg.norm(second.wave)
    are_alike = abs(first.wave @ second.wave) > _ALIKE * norms
    return (
        distance
        if distance < (_SAME_IN_CHAINS if are_alike else _SAME_PLACE)
        else np.inf
    )


def _gathered(tracks: list[Track], places: Places) -> list[Track]:
    """Join the tracks that are one source, the nearest two first."""
    tracks = list(tracks)
    distances = np.full((len(tracks), len(tracks)), np.inf)
    for first, second in combinations(range(len(tracks)), 2):
        distances[first, second] = _distance_if_same(
            tracks[first], tracks[second], places
        )
    left = set(range(len(tracks)))
    while np.isfinite(distances).any():
        first, second = divmod(int(distances.argmin()), len(tracks))
        tracks[first].add(tracks[second])
        left.remove(second)
        distances[second] = distances[:, second] = np.inf
        for other in left - {first}:
            distance = _distance_if_same(tracks[first], tracks[other], places)
            distances[min(first, other), max(first, other)] = distance
    return [
        tracks[i]
        for i in sorted(left)
        if tracks[i].presence.mean() > _LEAST_PROBABILITY
    ]


def agreement(powers: Array, tracks: list[Track]) -> tuple[float, float]:
    """Give R-hat and the effective sample size, from the powers (n_chains, n_sweeps).

    Chains can agree on the total power while one of them has a strong source that the
    others take for a lead field's error. The table would leave that source out. So the
    power must also agree without each such lone source, and without all of them.
    """
    if powers.shape[1] < _BATCH:  # too few sweeps cannot tell
        return np.inf, 0.0
    rhat, ess = diagnose(powers)
    if lone := [track.powers() for track in tracks if track.is_lone]:
        total = np.maximum(sum(track.powers() for track in tracks), 1e-300)
        for left_out in *lone, sum(lone):
            rhat = max(rhat, diagnose(powers * (1 - left_out / total))[0])
    return rhat, ess


def sample(
    model: Model,
    seed: int,
    max_sweeps: int,
    quick: bool = False,
    progress: Callable[[Iterable, str], Iterable] = lambda steps, title: steps,
) -> Sampled:
    """Sample until the chains agree.

    ``quick`` runs one short chain, to predict from. ``progress`` wraps each long loop.
    """
    search = Search(model)
    seeds = np.random.SeedSequence(seed).spawn(1 if quick else N_CHAINS)
    chains = [Chain(model, search, np.random.default_rng(each)) for each in seeds]
    for chain in progress(chains, "Starting the chains"):
        chain.grow()
        for _ in range(0 if quick else _BURN_IN):
            chain.sweep()
        if not quick:  # now that the others have found their places
            chain.grow()
    powers: list[list[float]] = []
    weights = np.zeros(len(chains[0].weights))
    sweeps = range(min(max_sweeps, _BURN_IN) if quick else max_sweeps)
    for sweep in progress(sweeps, "Sampling until the chains agree"):
        powers.append([chain.sweep(sweep) for chain in chains])
        weights += sum(chain.weights for chain in chains)
        may_stop = len(powers) % _BATCH == 0 and len(powers) > _BATCH
        if may_stop and diagnose(np.array(powers).T)[0] < MOST_RHAT:
            break
    shape = len(chains), len(powers)
    tracks = [
        Track.of(slot, index, shape, model.places)
        for index, chain in enumerate(chains)
        for slot in (*chain.slots, *chain.retired)
        if sum(probability for probability, _ in slot.steps.values())
        > 0.01 * len(powers)
    ]
    tracks = _gathered(tracks, model.places)
    rhat, ess = (np.nan, np.nan) if quick else agreement(np.array(powers).T, tracks)
    return Sampled(tracks, weights / np.prod(shape), rhat, ess)
