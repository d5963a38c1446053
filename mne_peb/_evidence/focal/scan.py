"""The evidence for one more source, at every vertex and variance at once.

Let ``Σ`` be the covariance of the noise and of the other sources. For a vertex's lead field
``L`` and the ``K`` columns ``Y``, write ``A = Lᵀ Σ⁻¹ L`` and ``B = Lᵀ Σ⁻¹ Y Yᵀ Σ⁻¹ L``. By
Woodbury's identity, a source of variance ``γ`` there adds to the log-likelihood::

    γ tr((I + γ A)⁻¹ B) / 2 - K log|I + γ A| / 2

Both terms follow from polynomials in ``γ``, whose coefficients are computed once.
"""

from dataclasses import dataclass

import numpy as np

from ..._common.typing import Array
from .model import VARIANCES, FocalModel, Source

# The prior probability that a slot holds a source.
OCCUPANCY = 0.08
# A source must be able to add this much whitened power to the data. A weaker one could
# not be told from none, and would be counted only because the prior allows it.
_LEAST_POWER = 12.0
# The entries that a symmetric 3 × 3 matrix is kept as, and their places in the whole.
_ROWS = (0, 1, 2, 0, 0, 1)
_COLUMNS = (0, 1, 2, 1, 2, 2)
_WHOLE = [[0, 3, 4], [3, 1, 5], [4, 5, 2]]
_MULTIPLICITY = np.array([1, 1, 1, 2, 2, 2])
# Smaller probabilities would be denormal numbers, which are very slow.
_LEAST_LOG = -60.0


def _products(fields: Array) -> Array:
    """Give ``Xᵀ X`` of each source's ``X`` in (n_rows, n_orient, n_sources), by entry."""
    pairs = zip(_ROWS, _COLUMNS, strict=True) if fields.shape[1] == 3 else [(0, 0)]
    return np.array(
        [np.einsum("kv,kv->v", fields[:, i], fields[:, j]) for i, j in pairs], float
    )


def _polynomials(a: Array, b: Array) -> tuple[Array, Array]:
    """Give the coefficients of γ, γ² and γ³ in ``|I + γA|`` and ``γ tr(adj(I + γA) B)``."""
    if len(a) == 1:
        return a, b
    xx, yy, zz, xy, xz, yz = a
    adjugate = np.array(
        [
            yy * zz - yz * yz,
            xx * zz - xz * xz,
            xx * yy - xy * xy,
            xz * yz - xy * zz,
            xy * yz - xz * yy,
            xy * xz - xx * yz,
        ]
    )
    trace_a = xx + yy + zz
    trace_b = b[:3].sum(axis=0)
    determinant = xx * adjugate[0] + xy * adjugate[3] + xz * adjugate[4]
    return np.array([trace_a, adjugate[:3].sum(axis=0), determinant]), np.array(
        [
            trace_b,
            trace_a * trace_b - _MULTIPLICITY @ (a * b),
            _MULTIPLICITY @ (adjugate * b),
        ]
    )


@dataclass(frozen=True)
class Conditional:
    """The posterior of one slot, given the sources in the others.

    Attributes
    ----------
    others : list of Source
        Those sources.
    log_others : float
        Their log posterior with this slot empty, up to a constant.
    log_odds : array, shape (n_levels, n_sources)
        What each source in this slot would add to that.
    probabilities : array, shape (n_levels, n_sources)
        The same as probabilities. They sum to one with ``empty``.
    empty : float
        The probability that the slot is empty.
    divergence : float
        The Kullback-Leibler divergence of this posterior from the slot's prior.
    information : array, shape (1 or 6, n_sources)
        ``A``, by entry.
    explained : array, shape (n_rows, n_modes)
        ``R``, with which the whitened ``Σ⁻¹`` is ``I - Rᵀ R``.
    """

    others: list[Source]
    log_others: float
    log_odds: Array
    probabilities: Array
    empty: float
    divergence: float
    information: Array
    explained: Array

    def draw(self, rng: np.random.Generator) -> Source | None:
        """Draw the slot's content."""
        for_vertex, for_level = rng.random(2)
        running = np.cumsum(self.probabilities.sum(axis=0))
        if for_vertex >= running[-1]:
            return None
        vertex = int(np.searchsorted(running, for_vertex, "right"))
        running = np.cumsum(self.probabilities[:, vertex])
        return Source(vertex, int(np.searchsorted(running, for_level * running[-1])))

    def likeliest(self) -> Source:
        """Give the most probable source, however probable the empty slot is."""
        level, vertex = np.unravel_index(self.log_odds.argmax(), self.log_odds.shape)
        return Source(int(vertex), int(level))

    def log_posterior(self, source: Source | None) -> float:
        """Give the log posterior of all slots, with this content in this one."""
        if source is None:
            return self.log_others
        return self.log_others + float(self.log_odds[source.level, source.vertex])


class Scanner:
    """The model, whitened by one covariance of the background."""

    def __init__(self, model: FocalModel, background: Array) -> None:
        factor = np.linalg.cholesky(background)
        self.whitener = np.linalg.inv(factor)
        flat = model.gain.reshape(len(model.gain), -1)
        self.gain: Array = (self.whitener.astype(np.float32) @ flat).reshape(
            model.gain.shape
        )
        self.data = self.whitener @ model.data
        self.n_columns = self.data.shape[1]
        self.log_constant = -self.n_columns * np.log(np.diag(factor)).sum()
        self.information = _products(self.gain)
        power = self.information[:3].sum(axis=0)
        too_weak = self.n_columns * np.outer(VARIANCES, power) < _LEAST_POWER
        places = (
            np.ones(len(power)) if model.place_weights is None else model.place_weights
        )
        self.log_prior_odds = np.log(
            places * (OCCUPANCY / (1 - OCCUPANCY) / too_weak.size)
        )
        self.log_priors = np.where(too_weak, -np.inf, self.log_prior_odds)

    def conditional(self, others: list[Source]) -> Conditional:
        """Score every content of one slot."""
        n_modes, n_orient, n_sources = self.gain.shape
        fields = np.zeros((0, n_modes))
        for source in others:
            field = self.gain[:, :, source.vertex].T * np.sqrt(source.variance)
            fields = np.vstack([fields, field])
        factor = np.linalg.cholesky(np.eye(len(fields)) + fields @ fields.T)
        explained = np.linalg.solve(factor, fields)
        weighted_data = self.data - explained.T @ (explained @ self.data)
        log_others = self.log_constant + sum(
            self.log_prior_odds[s.vertex] for s in others
        )
        log_others -= np.vdot(self.data, weighted_data) / 2
        log_others -= self.n_columns * np.log(np.diag(factor)).sum()

        # One product gives both R L and Yᵀ Σ⁻¹ L for all vertices.
        rows = np.vstack([explained, weighted_data.T]).astype(np.float32)
        seen = (rows @ self.gain.reshape(n_modes, -1)).reshape(-1, n_orient, n_sources)
        information = self.information - _products(seen[: len(explained)])
        of_determinant, of_fit = _polynomials(
            information, _products(seen[len(explained) :])
        )
        powers = VARIANCES[:, None] ** np.arange(1, n_orient + 1)
        determinant = np.maximum(1 + powers @ of_determinant, 1)
        gained = (
            powers @ of_fit / determinant - self.n_columns * np.log(determinant)
        ) / 2

        log_odds = gained + self.log_priors
        top = max(log_odds.max(), 0.0)
        probabilities = np.exp(np.maximum(log_odds - top, _LEAST_LOG))
        total = probabilities.sum() + np.exp(-top)
        probabilities /= total
        log_evidence = top + np.log(total * (1 - OCCUPANCY))
        return Conditional(
            others,
            float(log_others),
            log_odds,
            probabilities,
            float(np.exp(-top) / total),
            float(np.vdot(probabilities, gained) - log_evidence),
            information,
            explained,
        )

    def kernels(self, slot: Conditional, vertices: Array, variances: Array) -> Array:
        """Give ``(A + I / γ)⁻¹ Lᵀ Σ⁻¹``, the estimator if a slot's source is at a vertex.

        Its shape is (n_vertices, n_orient, n_modes), and it takes unwhitened modes.
        """
        n_orient = self.gain.shape[1]
        entries = np.array(_WHOLE)[:n_orient, :n_orient]
        precisions = slot.information[:, vertices].T[:, entries]
        precisions += np.eye(n_orient) / variances[:, None, None]
        fields = self.gain[:, :, vertices].T.reshape(-1, len(self.gain)).astype(float)
        fields -= fields @ slot.explained.T @ slot.explained
        weighted = (fields @ self.whitener).reshape(len(vertices), n_orient, -1)
        return np.linalg.inv(precisions) @ weighted
