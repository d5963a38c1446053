"""The one test over subjects: of an effect, in many values at once.

The nuisance is taken out, the residuals are rearranged (Freedman and Lane 1983), and the
whole statistic is computed anew each time. That is exact for a mean, and for groups or a
covariate whose subjects are alike. The statistic is Welch's, turned into a normal deviate,
so that its distribution hardly depends on the groups' spreads. Where those clearly differ,
everywhere or only at some points, a subject who moves to another group is also given that
group's spread, and a random sign.
"""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, stats

from .._base.typing import Array
from .effects import Effect, Rearrangements

# For maps, this share of the largest variance is added to all (Ridgway et al. 2012).
# Without it, faint leakage far from a source is as significant as the source.
VARIANCE_FLOOR = 0.1
# A small cell's variance at one point is mostly chance. It counts by this share, and the
# cells' typical ratio over all points by the rest.
OWN_SHARE = 0.5
_POINTS_FOR_RATIOS = 400
_RATIO_STEPS = 5
_LEAST_RATIO = 1e-4
# The cells' spreads differ, or their ratio varies, if a test has a smaller p than this.
_UNEQUAL = 0.1
# The rearranged values that are held at once.
_BATCH = 2**19


class PermutationTest:
    """One effect in values of shape (n_subjects, n_components, *shape).

    Parameters
    ----------
    values : array
        Each may be a vector. Single precision stays so.
    effect : Effect
        The model.
    floor : float
        The share of the largest variance that is added to all.

    Attributes
    ----------
    coefficients : array, shape (n_tested, n_components, *shape)
        The effect.
    size : array, shape ``shape``
        Its norm.
    t, welch_t : array, shape ``shape``
        The root of its F ratio, with all components pooled: by one variance for all
        subjects, and by one for each cell.
    """

    def __init__(self, values: Array, effect: Effect, floor: float = 0.0) -> None:
        n_subjects, self._n_components, *self._shape = values.shape
        self._floor = floor
        self._type = np.result_type(values, np.float32)
        self._cells = cells = _Cells.of(effect)
        # Squares of currents in A m would come near the end of single precision.
        unit = float(np.abs(values).max()) or 1.0
        points = values.reshape(n_subjects, self._n_components, -1)
        self._some = slice(None, None, points.shape[2] // _POINTS_FOR_RATIOS + 1)
        self._spreads = self._cell_spreads(points[..., self._some] / unit, effect)
        self._flips = effect.is_mean or bool(np.ptp(self._spreads))
        even = replace(effect, nuisance=effect.nuisance / self._spreads[:, None])
        to_residuals = even.to_residuals / self._spreads / unit
        self._residuals = to_residuals.astype(self._type) @ points.reshape(
            n_subjects, -1
        )
        residuals = self._residuals.reshape(points.shape)
        self._squares = np.einsum("ijk,ijk->ik", residuals, residuals)
        # Of values that the nuisance explains wholly, only rounding is left.
        rounding = n_subjects * np.finfo(self._type).eps * np.abs(points).max((0, 1))
        is_flat = (
            self._squares.max(axis=0) < (rounding / unit / self._spreads.min()) ** 2
        )
        residuals[..., is_flat] = self._squares[:, is_flat] = 0
        # What rounding leaves of a variance of zero.
        self._least = 8 * np.finfo(self._type).eps * self._squares.mean(axis=0) + 1e-30
        self._n_independent = self._count_independent(residuals[..., self._some])

        to_coefficients = (effect.to_coefficients * self._spreads).astype(self._type)
        coefficients = (to_coefficients @ self._residuals).astype(float)
        self.coefficients = unit * coefficients.reshape(-1, *values.shape[1:])
        self.size = np.sqrt(np.sum(self.coefficients**2, axis=(0, 1)))
        given = Rearrangements(np.arange(n_subjects)[None], np.ones((1, n_subjects)))
        self._local_spreads: Array | None = None
        (contrasts,), (variances,) = self._fit(given)
        if not effect.is_mean and len(cells.members) > 1:
            self._allow_for_local_spreads(given, variances, effect)
        explained = np.mean(np.sum(contrasts.astype(float) ** 2, axis=1), axis=0)
        in_contrasts = np.einsum("gqq->g", cells.covariances) / len(contrasts)
        self.t, self.welch_t = (
            np.sqrt(explained / (shares @ variances)).reshape(self._shape)
            for shares in (cells.shares, in_contrasts)
        )

    def _cell_spreads(self, values: Array, effect: Effect) -> Array:
        """Give each subject's cell's standard deviation, or ones if those may be equal."""
        cells, to_errors = self._cells, effect.to_errors
        if len(cells.members) == 1:
            return np.ones(len(values))
        squares = np.sum(np.tensordot(to_errors, values, 1) ** 2, axis=1) + 1e-30
        levels = squares.sum(axis=0)
        sizes = np.sum(squares / (levels + self._floor * levels.max()), axis=1)
        sizes = np.sqrt(sizes / np.maximum(to_errors.diagonal(), 1e-9))
        with warnings.catch_warnings(action="ignore"):  # of equal sizes
            levene = stats.f_oneway(*(sizes[own > 0] for own in cells.members))
        if not levene.pvalue < _UNEQUAL:
            return np.ones(len(values))
        variances = cells.members @ squares / cells.freedoms[:, None]
        return np.sqrt(self._ratios(variances[None])[0]) @ cells.members

    def _allow_for_local_spreads(
        self, given: Rearrangements, variances: Array, effect: Effect
    ) -> None:
        """Give each point its own spreads, if the cells' ratio varies beyond chance.

        A point's own ratio is shrunk so far that the ratios of all points vary as the true
        ones do.
        """
        cells = self._cells
        relative = variances / self._ratios(variances[None, :, self._some]).T
        levels = cells.shares @ relative
        relative /= levels
        # With one ratio, a cell's share of the squares has a beta distribution.
        shares = cells.shares[:, None]
        by_chance = np.sum(shares * (1 - shares))
        by_chance /= self._n_seen * cells.freedoms.sum() / 2 + 1
        counts = levels / (levels + self._floor * levels.max())
        scatter = np.sum((shares * (relative - 1)) ** 2, axis=0)
        excess = np.average(scatter, weights=counts) / by_chance
        if excess < 1 + stats.norm.isf(_UNEQUAL) * np.sqrt(2 / self._n_independent):
            return
        own_share = np.sqrt(1 - 1 / excess)
        local = np.maximum(relative, _LEAST_RATIO) ** (own_share / 2)
        self._observed = self._deviates(given)[0]  # while the residuals hold the effect
        self._local_spreads, self._flips = local.astype(self._type), True
        self._keep_only_errors(effect, local, relative < _LEAST_RATIO, levels)

    def _keep_only_errors(
        self, effect: Effect, local: Array, has_no_spread: Array, levels: Array
    ) -> None:
        """Take the effect out of the residuals, since a small spread would magnify it."""
        cell, to_errors = self._cells.members.argmax(axis=0), effect.to_errors
        sizes = np.sqrt(np.maximum(to_errors.diagonal(), 1e-9)) * self._spreads
        errors = (to_errors * self._spreads / sizes[:, None]) @ self._residuals
        errors = errors.reshape(len(cell), self._n_components, -1) / local[cell, None]
        # A cell without any spread shows nothing of the errors' shape.
        subjects, points = np.nonzero(has_no_spread[cell])
        normal = np.random.default_rng(0).normal(size=(len(points), self._n_components))
        scales = np.sqrt(levels[points] / self._n_components)
        errors[subjects, :, points] = normal * scales[:, None]
        self._residuals = errors.reshape(len(cell), -1).astype(self._type)
        self._squares = np.sum(errors**2, axis=1).astype(self._type)

    @property
    def _n_seen(self) -> float:
        """The sensors see about two of a current's three components."""
        return max(1, 2 * self._n_components / 3)

    def _count_independent(self, residuals: Array) -> float:
        """Give the number of independent points, by how alike subjects are."""
        sizes = np.sum(residuals**2, axis=(0, 1))
        scaled = residuals / np.sqrt(sizes + self._floor * sizes.max() + 1e-30)
        flat = scaled.reshape(len(scaled), -1).astype(float)
        products = flat @ flat.T
        powers = np.outer(products.diagonal(), products.diagonal())
        is_pair = ~np.eye(len(flat), dtype=bool) & (powers > 0)
        if not is_pair.any():
            return 1.0
        likeness = self._n_seen * np.mean(products[is_pair] ** 2 / powers[is_pair])
        return 1 / float(np.clip(likeness, 1e-12, 1))

    def _fit(self, ways: Rearrangements) -> tuple[Array, Array]:
        """Give each way's contrasts (n_tested, n_components, n) and cells' variances."""
        cells, n_subjects = self._cells, len(self._residuals)
        n_ways, n_points = len(ways), self._squares.shape[1]

        def combined(weights: Array, values: Array) -> Array:
            flat = weights.reshape(-1, n_subjects).astype(self._type) @ values
            return flat.reshape(n_ways, weights.shape[1], -1)

        def sums(rows: Array) -> Array:
            weights = ways.weights(rows * self._spreads, self._flips)
            shape = n_ways, len(rows), self._n_components, n_points
            return combined(weights, self._residuals).reshape(shape)

        def vectors(rows: Array) -> Array:
            if self._local_spreads is None:
                return sums(rows)
            each_cell = zip(cells.members, self._local_spreads, strict=True)
            return np.sum([sums(rows * own) * spread for own, spread in each_cell], 0)

        squares = combined(
            ways.weights(cells.members * self._spreads**2, False), self._squares
        )
        if self._local_spreads is not None:
            squares *= self._local_spreads**2
        fitted = vectors(cells.axes)
        powers = np.einsum("bkcp,bkcp->bkp", fitted, fitted)
        squares -= cells.axis_shares.astype(self._type) @ powers
        variances = squares / cells.freedoms[:, None].astype(self._type)
        return vectors(cells.contrasts), np.maximum(variances, self._least)

    def _ratios(self, variances: Array) -> Array:
        """Give the ratios (n_ways, n_cells) of the cells' variances, over all points."""
        shares, some = self._cells.shares, variances.astype(float)
        ratios = np.ones(some.shape[:2])
        for _ in range(_RATIO_STEPS if len(shares) > 1 else 0):
            levels = (shares / ratios)[:, None] @ some
            levels += self._floor * levels.max(axis=2, keepdims=True)
            ratios = np.mean(some / levels, axis=2)
            ratios = np.maximum(ratios / (ratios @ shares)[:, None], _LEAST_RATIO)
        return ratios

    def _deviates(self, ways: Rearrangements) -> Array:
        """Give the statistic (n_ways, n_points)."""
        cells, (contrasts, variances) = self._cells, self._fit(ways)
        n_tested, ratios = contrasts.shape[1], self._ratios(variances[..., self._some])
        parts = ratios[..., None, None] * cells.covariances
        whiteners = np.linalg.inv(np.linalg.cholesky(parts.sum(axis=1)))
        white = np.einsum("bij,bjcp->bicp", whiteners.astype(self._type), contrasts)
        # Each cell's share in the effect's error, and in the estimate of that.
        in_error = np.einsum("bij,bgjk,bik->bg", whiteners, parts, whiteners) / n_tested
        weights = (OWN_SHARE * in_error + (1 - OWN_SHARE) * cells.shares) / ratios
        errors = np.einsum("bg,bgp->bp", weights.astype(self._type), variances)
        errors += self._floor * errors.max(axis=1, keepdims=True)

        # Satterthwaite's degrees of freedom, of which many points give back a part.
        imbalance = np.sum((in_error - cells.shares) ** 2 / cells.freedoms, axis=1)
        doubt = OWN_SHARE**2 + (1 - OWN_SHARE**2) / self._n_independent
        freedom = self._n_seen / (1 / cells.freedoms.sum() + doubt * imbalance)
        freedom = freedom[:, None].astype(self._type)
        # Bartlett's approximation takes an F ratio to a chi-square.
        explained = np.einsum("bicp,bicp->bp", white, white)
        degrees = n_tested * self._n_seen
        ratio = np.log1p(self._n_seen * explained / errors / freedom)
        deviates = np.sqrt((freedom + degrees / 2 - 1) / degrees * ratio)
        is_signed = n_tested == self._n_components == 1
        return deviates * np.sign(white[:, 0, 0]) if is_signed else deviates

    def threshold(self, p: float) -> float:
        """Give the statistic whose size noise exceeds with about this probability."""
        degrees = len(self._cells.contrasts) * self._n_seen
        return float(np.sqrt(stats.chi2.isf(p, degrees) / degrees))

    def statistics(self, ways: Rearrangements) -> Iterator[Array]:
        """Yield each way's map, the given data's first.

        That of one contrast in plain numbers has its sign.
        """
        step = _BATCH // (self._residuals.shape[1] * len(self._cells.axes)) + 1
        for start in range(0, len(ways), step):
            deviates = self._deviates(ways[start : start + step])
            if start == 0 and self._local_spreads is not None:
                deviates[0] = self._observed
            yield from deviates.reshape(-1, *self._shape)


def by_the_largest(maps: Iterator[Array], ways: Rearrangements) -> tuple[Array, Array]:
    """Give the size of the first way's statistic, and its p against each way's largest."""
    observed = np.abs(next(maps))
    largest = [observed.max(), *(np.abs(each).max() for each in maps)]
    return observed, ways.p_values(np.array(largest), observed)


@dataclass(frozen=True)
class _Cells:
    """What gives each cell's residual variance without forming the residuals.

    A cell's sum of squares is that of its values, less ``axis_shares`` of their squares
    along the ``axes``.

    Attributes
    ----------
    members : array, shape (n_cells, n_subjects)
        One for a cell's own.
    freedoms : array, shape (n_cells,)
        Their residuals' degrees of freedom.
    axes, axis_shares : array, shape (n_axes, n_subjects) and (n_cells, n_axes)
        See above.
    contrasts : array, shape (n_tested, n_subjects)
        The effect's.
    covariances : array, shape (n_cells, n_tested, n_tested)
        What a unit of each cell's variance gives those.
    """

    members: Array
    freedoms: Array
    axes: Array
    axis_shares: Array
    contrasts: Array
    covariances: Array

    @classmethod
    def of(cls, effect: Effect) -> "_Cells":
        contrasts, to_errors = effect.contrasts, effect.to_errors
        members = 1.0 * (np.unique(effect.cells)[:, None] == effect.cells)
        if np.min(members @ to_errors.diagonal()) < 0.5:  # a cell shows no variance
            members = np.ones((1, len(to_errors)))
        axes, shares = [], []
        for own in members:
            values, vectors = linalg.eigh(np.diag(own) - to_errors * own @ to_errors)
            is_used = np.abs(values) > 1e-9
            axes.append(vectors.T[is_used])
            shares.append(values[is_used])
        return cls(
            members,
            members @ to_errors.diagonal(),
            np.vstack(axes),
            linalg.block_diag(*shares),
            contrasts,
            (members[:, None] * contrasts) @ contrasts.T,
        )

    @property
    def shares(self) -> Array:
        """Each cell's share of the degrees of freedom."""
        return self.freedoms / self.freedoms.sum()


@dataclass(frozen=True)
class TestedColumns:
    """Each column's effect, its two kinds of t and its corrected p; and the least p."""

    effect: Array
    t: Array
    welch_t: Array
    p: Array
    least_p: float


def compare_columns(
    values: Array, effect: Effect, n_permutations: int, rng: np.random.Generator
) -> TestedColumns:
    """Test the columns of values (n_subjects, n_columns), by the largest statistic of all.

    They may differ in their units. A subject with NaN is left out of that column.
    """
    patterns, owners = np.unique(np.isfinite(values), axis=1, return_inverse=True)
    ways = Rearrangements.of(effect, n_permutations, rng)
    results = np.full((4, values.shape[1]), np.nan)
    largest = np.zeros(len(ways))
    for index, is_present in enumerate(patterns.T):
        counts = np.bincount(effect.cells, is_present)[np.unique(effect.cells)]
        if counts.min() < 2:
            continue
        own = values[is_present][:, owners == index]
        units = np.where(own.any(axis=0), np.abs(own).max(axis=0), 1)
        test = PermutationTest((own / units)[:, None], effect.among(is_present))
        for way, sizes in enumerate(
            map(np.abs, test.statistics(ways.among(is_present)))
        ):
            largest[way] = max(largest[way], sizes.max())
            if way == 0:
                observed = sizes
        size = test.coefficients[0, 0] if len(test.coefficients) == 1 else test.size
        signs = np.sign(size)
        columns = size * units, signs * test.t, signs * test.welch_t, observed
        results[:, owners == index] = columns
    effects, t, welch_t, observed = results
    p = np.where(np.isnan(observed), np.nan, ways.p_values(largest, observed))
    return TestedColumns(effects, t, welch_t, p, ways.least_p)
