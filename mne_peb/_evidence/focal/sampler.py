"""Gibbs sampling over the slots.

A chain first grows its sources one at a time, and learns the background beside them. The
best chain's background is then held fixed, so that all chains sample one posterior.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import groupby

import numpy as np
from arviz_stats.base import array_stats
from scipy.special import gammaln

from ..._common.typing import Array
from .background import Background
from .model import VARIANCES, FocalModel, Source
from .scan import Conditional, Scanner

_N_CHAINS = 3
_BATCH = 8  # sweeps between checks of the chains' agreement
# With a few dozen draws, R-hat scatters by about this much on agreeing chains.
MOST_RHAT = 1.2
_BURN_IN = 3  # sweeps
# A chain that stays this many nats below the best is stuck, and joins the best.
_STUCK = 5.0
# Vertices that are less probable than this in a slot add nothing to the estimate.
_NEGLIGIBLE = 2e-4
_QUICK_SWEEPS = 3

Slots = list[Source | None]


@dataclass(frozen=True)
class Visit:
    """Where one slot's source may be, at one step of a chain."""

    vertices: Array
    probabilities: Array


@dataclass(frozen=True)
class Draws:
    """The posterior, in the units and modes of the sampler's caller.

    Averages use each step's whole conditional, not only its draw (Rao-Blackwellisation).

    Attributes
    ----------
    inclusion : array, shape (n_sources,)
        The expected number of sources at each vertex.
    variances : array, shape (n_sources,)
        The expected variance there, per sample.
    kernel : array, shape (n_sources, n_orient, n_sampler_modes)
        From the sampler's modes to the posterior mean.
    configurations : list of array of int
        The sources' vertices after each sweep of each chain.
    visits : list of list of Visit
        The slots' conditionals in each of those sweeps.
    divergence : float
        What the sources' places and variances cost: the posterior's divergence from the
        prior, in nats.
    widespread_share : float
        The share of the signal that was put down to activity all over the head.
    rhat, ess : float
        R-hat and the effective sample size of the log posterior. NaN for one chain.
    """

    inclusion: Array
    variances: Array
    kernel: Array
    configurations: list[Array]
    visits: list[list[Visit]]
    divergence: float
    widespread_share: float
    rhat: float
    ess: float

    @property
    def converged(self) -> bool:
        """Whether the chains agree."""
        return not self.rhat > MOST_RHAT


def _sources(slots: Slots) -> list[Source]:
    return [source for source in slots if source is not None]


def _sweep(
    scanner: Scanner, slots: Slots, rng: np.random.Generator
) -> Iterator[tuple[Conditional, float]]:
    """Draw each slot anew, in place; yield its conditional and the log posterior."""
    conditional = None
    for index in range(len(slots)):
        slots[index] = None
        others = _sources(slots)
        # Empty slots in a row have the same conditional.
        if conditional is None or conditional.others != others:
            conditional = scanner.conditional(others)
        slots[index] = conditional.draw(rng)
        yield conditional, conditional.log_posterior(slots[index])


def _run(
    scanner: Scanner, slots: Slots, rng: np.random.Generator, n_sweeps: int
) -> float:
    """Sweep without keeping the draws, and give their mean log posterior."""
    values = [v for _ in range(n_sweeps) for _, v in _sweep(scanner, slots, rng)]
    return float(np.mean(values))


@dataclass(frozen=True)
class _Start:
    """Some sources, the background that was learned beside them, and how good they are."""

    sources: list[Source]
    scanner: Scanner
    widespread_share: float
    log_posterior: float


def _relearn(
    background: Background, sources: list[Source], rng: np.random.Generator
) -> _Start:
    """Learn the background, and then sweep over the sources and one empty slot."""
    model = background.model
    scanner = Scanner(model, background.learn(sources))
    slots: Slots = [*sources, None][: model.n_slots]
    *_, (_, log_posterior) = _sweep(scanner, slots, rng)
    return _Start(
        _sources(slots), scanner, background.widespread_share(), log_posterior
    )


def _grow(model: FocalModel, rng: np.random.Generator) -> _Start:
    """Find a start for a chain.

    At first the background holds all the data's power. It gives that up source by
    source, which anneals the search. With few sensors it can hide a source for good, so
    when none comes by itself the likeliest is tried, with a background that suits it.
    """
    background = Background(model)
    current = _relearn(background, [], rng)
    for _ in range(2 * model.n_slots + 2):
        count = len(current.sources)
        current = _relearn(background, current.sources, rng)
        if len(current.sources) > count:
            continue
        if len(current.sources) == model.n_slots:
            break
        likeliest = current.scanner.conditional(current.sources).likeliest()
        trial = _relearn(background, [*current.sources, likeliest], rng)
        if len(trial.sources) <= len(current.sources):
            return max(current, trial, key=lambda start: start.log_posterior)
        trial = _relearn(background, trial.sources, rng)
        if trial.log_posterior <= current.log_posterior:
            break
        current = trial
    return current


class _Averages:
    """Running sums over sweeps."""

    def __init__(
        self, model: FocalModel, scanner: Scanner, widespread_share: float
    ) -> None:
        self.model = model
        self.widespread_share = widespread_share
        self.scanner = scanner
        self.kernel = np.zeros(model.gain.shape[::-1])
        self.inclusion = np.zeros(len(self.kernel))
        self.variances = np.zeros(len(self.kernel))
        self.divergence = 0.0
        self.configurations: list[Array] = []
        self.visits: list[list[Visit]] = []

    def sweep(self, slots: Slots, rng: np.random.Generator) -> float:
        """Add one sweep of a chain, and give the log posterior after it."""
        steps = list(_sweep(self.scanner, slots, rng))
        visits = []
        for _, repeats in groupby((slot for slot, _ in steps), id):
            same = list(repeats)
            visits += [self._add(same[0], len(same))] * len(same)
        self.visits.append(visits)
        vertices = np.array([source.vertex for source in _sources(slots)], int)
        self.configurations.append(vertices)
        # A chain keeps to one of the equally good ways to put its sources into slots.
        n_ways = gammaln(len(slots) + 1) - gammaln(len(slots) - len(vertices) + 1)
        self.divergence += sum(slot.divergence for slot, _ in steps) - n_ways
        return steps[-1][1]

    def _add(self, slot: Conditional, count: int) -> Visit:
        by_vertex = slot.probabilities.sum(axis=0)
        vertices = np.flatnonzero(by_vertex > _NEGLIGIBLE)
        probabilities = by_vertex[vertices]
        if len(vertices):
            levels = slot.probabilities[:, vertices] / probabilities
            variances = np.exp(np.log(VARIANCES) @ levels)
            kernels = self.scanner.kernels(slot, vertices, variances)
            weights = count * probabilities
            self.kernel[vertices] += weights[:, None, None] * kernels
            self.inclusion[vertices] += weights
            self.variances[vertices] += weights * variances
        return Visit(vertices, probabilities)

    def draws(self, rhat: float, ess: float) -> Draws:
        count = len(self.visits)
        return Draws(
            self.inclusion / count,
            self.variances / count * self.model.variance_unit,
            self.kernel / count * self.model.gain_unit,
            self.configurations,
            self.visits,
            max(self.divergence / count, 0.0),
            self.widespread_share,
            rhat,
            ess,
        )


def _diagnose(log_posteriors: Array) -> tuple[float, float]:
    """Give R-hat and the effective sample size of values (n_chains, n_sweeps)."""
    # Rounded, so that one configuration has one value whichever slot was drawn last.
    values = np.round(log_posteriors - log_posteriors.max(), 1)
    if not np.ptp(values):
        return 1.0, float(values.size)
    with np.errstate(divide="ignore", invalid="ignore"):  # chains that never moved
        rhat = array_stats.rhat(values, chain_axis=0, draw_axis=1, method="z_scale")
        ess = array_stats.ess(values, chain_axis=0, draw_axis=1)
    return float(np.nan_to_num(rhat, nan=np.inf)), float(np.nan_to_num(ess))


def sample(model: FocalModel, seed: int, max_sweeps: int, quick: bool = False) -> Draws:
    """Sample until the chains agree.

    Parameters
    ----------
    model : FocalModel
        The data and the lead field.
    seed : int
        Seeds the chains.
    max_sweeps : int
        The most sweeps of each chain that are kept.
    quick : bool
        Run one short chain, which is enough to predict held-out data.

    Returns
    -------
    draws : Draws
        The posterior.
    """
    rng = np.random.default_rng(seed)
    starts = [_grow(model, rng) for _ in range(1 if quick else _N_CHAINS)]
    best = max(starts, key=lambda start: start.log_posterior)
    scanner = best.scanner
    chains: list[Slots] = [
        [*start.sources, *[None] * (model.n_slots - len(start.sources))]
        for start in starts
    ]
    averages = _Averages(model, scanner, best.widespread_share)
    if quick:
        for _ in range(_QUICK_SWEEPS):
            averages.sweep(chains[0], rng)
        return averages.draws(np.nan, np.nan)

    heights = np.array([_run(scanner, slots, rng, _BURN_IN) for slots in chains])
    for stuck in np.flatnonzero(heights < heights.max() - _STUCK):
        chains[stuck] = list(chains[heights.argmax()])
    history = []
    for done in range(1, max_sweeps + 1):
        history.append([averages.sweep(slots, rng) for slots in chains])
        if done % _BATCH == 0 and _diagnose(np.array(history).T)[0] < MOST_RHAT:
            break
    if len(history) < _BATCH:  # too few sweeps to tell
        return averages.draws(np.inf, 0.0)
    return averages.draws(*_diagnose(np.array(history).T))
