"""Draw one source anew, given the others: its error, its place, and then its wave."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from ..._common.typing import Array
from .others import Others, Source
from .places import Places
from .sums import cholesky, invert_3_by_3, logsumexp, solve_lower
from .windows import Wave, Windows

# The lead field's error as a share of a source's whitened field, and its prior.
ERRORS = 0.05 * 2.0 ** np.arange(4)
_LOG_ERROR_PRIORS = np.log([0.4, 0.3, 0.2, 0.1])
# A patch also has the three dipoles at its centre, at this share of its own field.
LOOSE = 0.2
# The scale of a Student t on the log of a source's moment, and its degrees of freedom.
MOMENT_SPREAD = 0.7
_MOMENT_DOF = 4
# One step chooses among the places this near a random point, in metres.
REACH = 0.02
_MOST_NEAR = 500
# Fewer places than this are all tried, however far apart they are.
_FEWEST_NEAR = 30
# A Gaussian of unit variance has these densities at a norm of one, for one sign: in the
# two or three dimensions of a point's moment, and in the one of a patch's.
_UNIT_DENSITIES = 0.40, 0.24


@dataclass(frozen=True)
class Step:
    """A source's new draw, and the conditional posterior that it came from.

    Attributes
    ----------
    source : Source
        The draw.
    log_bayes_factor : float
        For a source about here against none.
    information : float
        The square of its size, in standard deviations of the noise.
    vertices : array of int, shape (n_near,)
        The places that were tried.
    probabilities : array, shape (n_near, 1 + n_areas)
        Of each candidate there.
    moments : array, shape (n_near, 3 + n_areas)
        The mean moments for a unit of the wave: three at each place, and each patch's.
    activity : array, shape (n_averages,)
        The probability that it is active in each.
    """

    source: Source
    log_bayes_factor: float
    information: float
    vertices: Array
    probabilities: Array
    moments: Array
    activity: Array


class _WithError:
    """The likelihood of a field, once the lead field's error is integrated out."""

    def __init__(
        self, precision: Array, projected: Array, errors: Array, shifts: Array
    ) -> None:
        self.errors = errors
        # The error's covariance is diag(errors) + shifts shiftsᵀ.
        scaled = shifts.T / errors
        inner = cholesky(np.eye(len(scaled)) + scaled @ shifts)
        root = solve_lower(inner, scaled)
        log_det = np.log(errors).sum() + 2 * np.log(inner.diagonal()).sum()
        total = precision - root.T @ root
        total.flat[:: len(total) + 1] += 1 / errors
        self.factor = cholesky(total)
        self._precision = precision
        self._projected = projected
        self._half = solve_lower(self.factor, projected)
        log_volume = np.log(self.factor.diagonal()).sum() + log_det / 2
        self.log_evidence = self._half @ self._half / 2 - log_volume

    def of_any_field(self) -> tuple[Array, Array]:
        """Give the precision and the projected data of a field itself."""
        half = lapack.dtrtri(self.factor, lower=True)[0] @ self._precision
        return self._precision - half.T @ half, self._projected - self._half @ half

    def seen_by(self, fields: Array) -> tuple[Array, Array]:
        """Give the precision and the projected data of some fields' coefficients."""
        weighted = self._precision @ fields
        half = solve_lower(self.factor, weighted)
        return (
            fields.T @ weighted - half.T @ half,
            self._projected @ fields - self._half @ half,
        )

    def with_fields(self, fields: Array) -> float:
        """Give the log evidence of the error and some fields of unit variance."""
        precision, projected = self.seen_by(fields)
        factor = cholesky(np.eye(len(precision)) + precision)
        half = solve_lower(factor, projected)
        return float(
            self.log_evidence + half @ half / 2 - np.log(factor.diagonal()).sum()
        )

    def draw_pattern(self, fields: Array, rng: np.random.Generator) -> Array:
        """Draw those fields' coefficients, and then the error."""
        precision, projected = self.seen_by(fields)
        factor = np.linalg.cholesky(np.eye(len(precision)) + precision)
        field = fields @ _draw(factor, projected, rng)
        return field + _draw(
            self.factor, self._projected - self._precision @ field, rng
        )


def _draw(factor: Array, projected: Array, rng: np.random.Generator) -> Array:
    """Draw a Gaussian from its precision's Cholesky factor, and precision × mean."""
    noisy = projected + factor @ rng.standard_normal(len(factor))
    return lapack.dpotrs(factor, noisy, lower=True)[0]


def _nearby(places: Places, vertex: int, rng: np.random.Generator) -> Array:
    """Give the sources about a random point, which is as near to each as to this one."""
    direction = rng.standard_normal(3)
    step = REACH * rng.random() ** (1 / 3) * direction / np.linalg.norm(direction)
    anchor = places.cortex.positions[vertex] + step
    near = np.array(places.tree.query_ball_point(anchor, REACH * 1.0001), int)
    if len(near) < _FEWEST_NEAR:
        count = min(_FEWEST_NEAR, places.tree.n)
        near = np.ravel(places.tree.query(anchor, count)[1])
    if len(near) > _MOST_NEAR:  # so that a finer mesh costs no more
        near = rng.choice(near, _MOST_NEAR, replace=False)
    return np.sort(near if vertex in near else np.append(near, vertex))


def _scan(
    fields: Array, precision: Array, projected: Array
) -> tuple[Array, Array, Array]:
    """Give each candidate's log evidence, and the means of its dipoles and of its patch."""
    flat = fields.reshape(-1, fields.shape[2])
    weighted = (flat @ precision.astype(np.float32)).reshape(fields.shape)
    along = (
        (flat @ projected.astype(np.float32)).reshape(fields.shape[:2]).astype(float)
    )
    with_dipoles = (fields[:, :3] @ weighted.mT).astype(float)
    dipoles, shared = with_dipoles[..., :3], with_dipoles[..., 3:]
    own = np.einsum("ijk,ijk->ij", fields[:, 3:], weighted[:, 3:]).astype(float)

    def of_dipoles(variance: float) -> tuple[Array, Array, Array]:
        inverse, log_det = invert_3_by_3(np.eye(3) + variance * dipoles)
        covariance = variance * inverse
        mean = np.einsum("ijk,ik->ij", covariance, along[:, :3])
        gain = np.sum(mean * along[:, :3], axis=1) - log_det
        return gain / 2, mean, covariance

    point, point_mean, _ = of_dipoles(1.0)
    loose, loose_mean, covariance = of_dipoles(LOOSE**2)
    taken = covariance @ shared
    total = 1 + np.maximum(own - np.einsum("ijk,ijk->ik", shared, taken), 0)
    left = along[:, 3:] - np.einsum("ij,ijk->ik", loose_mean, shared)
    patches = loose[:, None] + (left**2 / total - np.log(total)) / 2
    beside = loose_mean[..., None] - taken * (left / total)[:, None]
    dipole_means = np.concatenate([point_mean[..., None], beside], axis=2)
    return np.column_stack([point, patches]), dipole_means, left / total


def _log_moment_prior(ratios: Array) -> Array:
    """Give the density of the log of some moments, from their ratios to the usual ones."""
    scaled = np.log(np.maximum(ratios, 1e-12)) / MOMENT_SPREAD
    tails = (_MOMENT_DOF + 1) / 2 * np.log1p(scaled**2 / _MOMENT_DOF)
    return np.log(0.375 / MOMENT_SPREAD) - tails


def fields_at(places: Places, vertex: int, kind: int) -> Array:
    """Give a root of one candidate's prior covariance, shape (n_spatial, n_fields)."""
    fields = places.fields[vertex].astype(float)
    if not kind:
        return fields[:3].T
    return np.vstack([LOOSE * fields[:3], fields[2 + kind]]).T


def update(
    source: Source,
    others: Others,
    places: Places,
    windows: Windows,
    usual_size: float,
    rng: np.random.Generator,
) -> Step:
    """Draw a source anew. Its field's norm is expected to be about ``usual_size``."""
    wave = source.wave
    precision, projected = others.for_pattern(wave.values)
    shifts = places.shifts(source.vertex, source.pattern)
    options = [
        _WithError(precision, projected, error**2 * places.error_shape, shifts)
        for error in ERRORS
    ]
    scores = _LOG_ERROR_PRIORS + [each.with_fields(source.fields) for each in options]
    choice = int(np.argmax(scores + rng.gumbel(size=len(scores))))
    likelihood = options[choice]
    # What the other errors add to the evidence, as they do at the present place.
    of_errors = logsumexp(scores) - scores[choice] + _LOG_ERROR_PRIORS[choice]

    near = _nearby(places, source.vertex, rng)
    seen = likelihood.of_any_field()
    scores, dipoles, patches = _scan(places.fields[near], *seen)
    strengths = places.strengths[near]
    dipoles, patches = dipoles / strengths[:, :1, None], patches / strengths[:, 1:]
    totals = np.column_stack([np.linalg.norm(dipoles[..., 0], axis=1), np.abs(patches)])
    ratios = totals * np.linalg.norm(wave.samples) / (usual_size * places.usual_moments)
    scores += places.log_priors[near] + _log_moment_prior(ratios)
    scores[:, 0] -= np.log(_UNIT_DENSITIES[0])
    scores[:, 1:] -= np.log(_UNIT_DENSITIES[1])
    of_places = logsumexp(scores)
    flat = np.argmax(scores + rng.gumbel(size=scores.shape))
    index, kind = divmod(int(flat), scores.shape[1])
    fields = fields_at(places, near[index], kind)
    pattern = likelihood.draw_pattern(fields, rng)

    norm = np.linalg.norm(pattern)
    of_wave = others.for_wave(pattern / norm)
    new_wave, of_waves = windows.draw(*of_wave, rng)
    # Chib's identity: the evidence over patterns times that over waves counts the present
    # pair's likelihood twice, and their common size too.
    information = max(pattern @ precision @ pattern, 1.0)
    twice = pattern @ projected - information / 2 + np.log(2 * np.pi / information) / 2
    of_patterns = of_places + likelihood.log_evidence + of_errors
    shares = np.exp(scores - of_places)
    moments = np.column_stack(
        [np.sum(dipoles * shares[:, None], axis=2), patches * shares[:, 1:]]
    )
    return Step(
        Source(
            int(near[index]),
            pattern / norm,
            fields,
            shifts,
            likelihood.errors,
            new_wave,
        ),
        float(of_patterns + of_waves - twice),
        float(information),
        near,
        shares,
        moments / norm,
        windows.activity(new_wave, *of_wave),
    )


def first_guess(places: Places, vertex: int, pattern: Array, wave: Wave) -> Source:
    """Make the point source from which a new one's draws begin."""
    errors = ERRORS[1] ** 2 * places.error_shape
    return Source(
        vertex,
        pattern,
        fields_at(places, vertex, 0),
        places.shifts(vertex, pattern),
        errors,
        wave,
    )
