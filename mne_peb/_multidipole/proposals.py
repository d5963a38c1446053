"""Scans of the whole brain on a coarse grid, which tell the search where to look."""

import numpy as np

from .._common.typing import Array
from .._evidence.groups import times
from .candidates import EYES, PAIR, SINGLE
from .evidence import Evidence
from .scans import fit_fields
from .sets import SAME, Model, Source

N_BIRTHS = 2
_N_GUESSES = 16
# Guesses of a time course differ from each other by at least this cosine.
_DISTINCT = 0.9


class Proposals:
    """Finds sources that a set may lack, or that may replace one of its own."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self._windows = model.windows.guesses()
        self._grids = {}
        for kind, (vertices, fields, log_priors) in model.candidates.grid.items():
            # Each candidate's fields become orthonormal, without those barely seen.
            values, vectors = np.linalg.eigh((fields @ fields.mT).astype(float))
            is_seen = values > 0.01 * values[:, -1:]
            scales = is_seen / np.sqrt(np.where(is_seen, values, 1))
            units = (scales[..., None] * (vectors.mT @ fields)).astype(np.float32)
            self._grids[kind] = vertices, units, units**2, log_priors

    @property
    def kinds(self) -> list[str]:
        """The kinds of source that the brain allows."""
        return list(self._grids)

    def anywhere(self, others: Evidence, kind: str, mean: Array) -> Source:
        """Fit a source of known time courses, from the best point of the grid."""
        if kind == EYES:
            return self.model.fit(others, kind, 0, mean)
        vertices, fields, log_priors = self.model.candidates.grid[kind]
        scores, _ = fit_fields(fields, *others.for_topography(mean))
        return self.model.fit(
            others, kind, vertices[np.argmax(scores + log_priors)], mean
        )

    def _guesses(self, others: Evidence) -> Array:
        """Give time courses (n_temporal, n) in which sources may explain the residual."""
        smooth, noise = others.background.smooth, others.background.noise
        residual = others.residual
        weighted = np.vstack(list(np.sqrt(smooth)[:, None] * residual))
        guesses = list(np.linalg.svd(weighted, full_matrices=False)[2][:3])
        powers = np.sum((weighted @ self._windows.T) ** 2, axis=0)
        merits = powers / (smooth @ noise @ self._windows.T**2 + 1e-300)
        for index in np.argsort(-merits, kind="stable")[: 8 * _N_GUESSES]:
            guess = self._windows[index]
            if len(guesses) < _N_GUESSES and np.abs(guesses @ guess).max() < _DISTINCT:
                guesses.append(guess)
        return np.transpose(guesses)

    def _best_matches(
        self, others: Evidence, kind: str, courses: Array, count: int
    ) -> list[Source]:
        """Fit the few candidates that best match the residual in any of some courses."""
        vertices, fields, squares, log_priors = self._grids[kind]
        background = others.background
        precisions = (1 / background.noise) @ courses**2
        precisions -= np.sum((background.taken @ courses) ** 2, axis=1)
        information = np.maximum(times(squares, precisions), 1e-30)
        along = np.array(
            [times(fields, each) for each in others.weighted_residual @ courses]
        )
        gains = (
            np.sum(along * (along / information), axis=(0, 2)) / 2 + log_priors[:, None]
        )
        positions = self.model.candidates.cortex.positions[vertices]
        found: list[Source] = []
        while len(found) < count and np.isfinite(gains.max()):
            index, guess = np.unravel_index(gains.argmax(), gains.shape)
            moments = along[:, index, :, guess] / information[index, :, guess]
            field = moments[np.linalg.norm(moments, axis=1).argmax()] @ fields[index]
            found.append(
                self.model.fit_field(others, kind, int(vertices[index]), field)
            )
            distances = np.linalg.norm(positions - positions[index], axis=1)
            gains[distances < 1.5 * SAME] = -np.inf
        return found

    def births(self, others: Evidence, count: int = N_BIRTHS) -> list[Source]:
        """Give sources that explain what others leave, the likeliest first."""
        courses = self._guesses(others)
        found = self._best_matches(others, SINGLE, courses, count)
        if PAIR in self._grids:
            found += self._best_matches(others, PAIR, courses, 1)
        if (eyes := self.model.candidates.eyes) is not None:
            seen = np.hstack(eyes @ others.weighted_residual)
            field = np.linalg.svd(seen, full_matrices=False)[0][:, 0] @ eyes
            found.append(self.model.fit_field(others, EYES, 0, field))
        return sorted(found, key=lambda source: -source.log_odds)
