"""One chain: it finds its own sources, learns its own background, and then samples.

A source that is switched off goes on being drawn as if it were on. That is the pseudo-prior
of Carlin and Chib (1995), and lets a doubtful source come and go freely.
"""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import expit

from ..._common.typing import Array
from ..groups import times
from .background import Background
from .others import Others, Source
from .places import Places
from .update import ERRORS, REACH, Step, first_guess, update
from .windows import Wave, Windows

# The prior on the number of sources is a Poisson distribution with this mean.
EXPECTED_SOURCES = 0.5
# The most nats that a source is taken to pay for its place, extent and wave.
MOST_COST = 20.0
# A source whose log odds are below this is given up, and so many of those end the search.
_HOPELESS = -4.0
_PATIENCE = 2
# The draws that a new source takes to find its place.
_SETTLING = 4
_CLEAR_EXCESS = 2.0
# New sources are sought at about this many places.
_SEARCHED = 2500
_BLOCK = 128  # places at a time, so that their scores stay in cache


@dataclass(frozen=True)
class Model:
    """All that the chains share."""

    background: Background
    places: Places
    windows: Windows
    max_sources: int


@dataclass(eq=False)
class Slot:
    """A source of one chain, and its steps by the sweeps in which they were kept."""

    source: Source
    log_odds: float = -np.inf
    is_on: bool = False
    steps: dict[int, tuple[float, Step]] = field(default_factory=dict)


def _matches(fields: Array, seen: Array, weights: Array) -> tuple[Array, Array]:
    """Fit waves to dipoles (n_places, 3, n_spatial), by what the data show of each wave.

    Gives the gains (n_places, n_waves), and the amplitudes (n_places, 3, n_waves).
    """
    along = times(fields, seen)
    amplitudes = along / np.maximum(times(fields * fields, weights), 1e-30)
    return np.einsum("ijk,ijk->ik", along, amplitudes) / 2, amplitudes


class Search:
    """Finds the dipole and the wave that best match what some sources leave."""

    def __init__(self, model: Model) -> None:
        self.places = model.places
        visible = np.flatnonzero(np.isfinite(model.places.log_priors[:, 0]))
        self.vertices = visible[:: max(1, len(visible) // _SEARCHED)]
        self.log_priors = model.places.log_priors[self.vertices].max(axis=1)
        dipoles = model.places.fields[self.vertices, :3].astype(float)
        # Each place's dipoles become orthonormal, without those that are barely seen.
        values, vectors = np.linalg.eigh(dipoles @ dipoles.mT)
        is_seen = values > 0.01 * values[:, -1:]
        scales = is_seen / np.sqrt(np.where(is_seen, values, 1))
        self.fields = (scales[..., None] * (vectors.mT @ dipoles)).astype(np.float32)
        self.on_axes, self.in_time = model.windows.guesses()

    def best(
        self, others: Others, avoided: list[Source], rng: np.random.Generator
    ) -> Source:
        """Draw a match by its likelihood, away from sources that were already tried."""
        seen = (others.weighted @ self.on_axes).astype(np.float32)
        weights = (others.diagonal @ self.on_axes**2).astype(np.float32)
        blocks = np.array_split(self.fields, len(self.fields) // _BLOCK + 1)
        best = self.log_priors + np.concatenate(
            [_matches(block, seen, weights)[0].max(axis=1) for block in blocks]
        )
        positions = self.places.cortex.positions
        for each in avoided:
            distances = np.linalg.norm(
                positions[self.vertices] - positions[each.vertex], axis=1
            )
            best[distances < REACH] = -np.inf
        index = int(np.argmax(best + rng.gumbel(size=len(best))))
        scores, amplitudes = _matches(self.fields[[index]], seen, weights)
        guess = scores.argmax()
        pattern = amplitudes[0, :, guess] @ self.fields[index].astype(float)
        size = max(float(np.linalg.norm(pattern)), 1e-6)
        values, samples = size * self.on_axes[:, guess], size * self.in_time[:, guess]
        wave = Wave(values, samples, samples, values[:, None])
        return first_guess(self.places, int(self.vertices[index]), pattern / size, wave)


class Chain:
    """The state of one chain."""

    def __init__(self, model: Model, search: Search, rng: np.random.Generator) -> None:
        self.model = model
        self.search = search
        self.rng = rng
        self.slots: list[Slot] = []
        self.retired: list[Slot] = []
        self.weights = model.background.first_weights()
        self.learn(10)

    def _active(self, without: Slot | None = None) -> list[Source]:
        return [
            slot.source for slot in self.slots if slot.is_on and slot is not without
        ]

    def others(self, without: Slot | None = None) -> Others:
        """Give the background and the active sources as noise."""
        background = self.model.background
        variances = background.variances(self.weights)
        return Others(background.data, variances, self._active(without))

    def learn(self, n_steps: int) -> None:
        """Bring the background's variances nearer to what the active sources leave."""
        for _ in range(n_steps):
            others = self.others()
            observed, expected = others.weighted**2, others.expected_squares()
            self.weights = self.model.background.updated(
                self.weights, observed, expected
            )

    def _step(self, slot: Slot, others: Others) -> Step:
        """Draw one source, whose moment is expected to be like the active ones'."""
        sources = [slot.source, *self._active(slot)]
        sizes = [np.linalg.norm(each.wave.samples) for each in sources]
        usual = float(np.exp(np.mean(np.log(sizes))))
        model = self.model
        step = update(slot.source, others, model.places, model.windows, usual, self.rng)
        slot.source = step.source
        excess = model.background.excess_along(
            slot.source.pattern, slot.source.wave.values, self.weights
        )
        # More noise shrinks what a source gains in fit, and leaves what it costs.
        gain = min(step.information / 2, max(step.log_bayes_factor, 0) + MOST_COST)
        doubt = gain * (1 - 1 / max(excess, 1))
        slot.log_odds = step.log_bayes_factor - doubt + np.log(EXPECTED_SOURCES)
        return step

    def _settle(self, slot: Slot, n_steps: int) -> float:
        """Draw a source several times, and give its log odds in the later draws."""
        others = self.others(slot)
        log_odds = []
        for _ in range(n_steps):
            self._step(slot, others)
            log_odds.append(slot.log_odds)
        return float(np.mean(log_odds[n_steps // 2 :]))

    def _is_loose(self, slot: Slot) -> bool:
        """Tell whether an active source's error is large enough to hide another source."""
        return slot.is_on and slot.source.errors.sum() > 1.01 * ERRORS[1] ** 2

    def _hidden_source(self, avoided: list[Source]) -> tuple[Slot, float]:
        """Seek a source that has another's wave, and has passed for that one's error.

        Give its log odds beside the errors as they are.
        """
        before = {slot: slot.source for slot in self.slots if self._is_loose(slot)}
        least = ERRORS[0] ** 2 * self.model.places.error_shape
        for each, source in before.items():
            each.source = replace(source, errors=least)
        slot = Slot(self.search.best(self.others(), avoided, self.rng))
        self._settle(slot, _SETTLING)
        for each, source in before.items():
            each.source = source
        return slot, self._settle(Slot(slot.source), 1)

    def _is_shrinking(self, weights: Array) -> bool:
        """Tell whether the background exceeds the trials', and has fallen from before."""
        background = self.model.background
        if background.draws is None:
            return False
        now, before = map(background.excess_over_trials, (self.weights, weights))
        return _CLEAR_EXCESS < now < before

    def try_a_source(self, tried: list[Source], hidden: bool) -> bool:
        """Seek one more source, and tell whether it is worth keeping.

        The background and the other sources have taken up a part of it. So its log odds are
        the mean of those before and after they have made room.
        """
        if len(self._active()) >= self.model.max_sources:
            return False
        avoided = [*tried, *(slot.source for slot in self.slots if not slot.is_on)]
        if hidden:
            slot, log_odds = self._hidden_source(avoided)
        else:
            slot = Slot(self.search.best(self.others(), avoided, self.rng))
            log_odds = self._settle(slot, _SETTLING)
        weights = self.weights
        before = {
            each: each.source for each in self.slots if hidden and self._is_loose(each)
        }
        self.slots.append(slot)
        slot.is_on = True
        for each in before:
            self._settle(each, 2)
        self.learn(2)
        # A background that had taken up a clear source needs longer to let go of it.
        for _ in range(_SETTLING if log_odds > 2 * _HOPELESS else 0):
            if not self._is_shrinking(weights):
                break
            self._settle(slot, 1)
            self.learn(2)
        log_odds = (log_odds + self._settle(slot, 2)) / 2
        slot.is_on = bool(self.rng.random() < expit(log_odds))
        if not slot.is_on:
            self.weights = weights
            for each, source in before.items():
                each.source = source
        if log_odds < _HOPELESS:
            tried.append(self.slots.pop().source)
        return log_odds >= _HOPELESS

    def grow(self) -> None:
        """Add sources one by one, until neither a plain nor a hidden one is found."""
        for hidden in False, True:
            tried: list[Source] = []
            failures = 0
            for _ in range(2 * self.model.max_sources):
                if failures == _PATIENCE or (
                    hidden and not any(map(self._is_loose, self.slots))
                ):
                    break
                count = len(self._active())
                failures = 0 if self.try_a_source(tried, hidden) else failures + 1
                if len(self._active()) > count > 0:
                    self.sweep()

    def sweep(self, number: int | None = None) -> float:
        """Draw each source, and switch it on or off. Give the power of the active ones.

        A sweep with a ``number`` is kept.
        """
        for slot in list(self.slots):
            step = self._step(slot, self.others(slot))
            has_room = len(self._active(slot)) < self.model.max_sources
            probability = float(expit(slot.log_odds)) * has_room
            slot.is_on = bool(self.rng.random() < probability)
            if number is not None:
                slot.steps[number] = probability, step
            if slot.log_odds < 2 * _HOPELESS:
                self.slots.remove(slot)
                self.retired.append(slot)
        self.learn(1)
        field = np.zeros(self.model.background.data.shape)
        for each in self._active():
            field += np.outer(each.pattern, each.wave.values)
        return float(np.sum(field**2))
