"""MNE's forward models again, as matrix products: for MEG, and for free dipoles in a BEM.

:func:`mne.make_forward_solution` takes seconds, and searches need thousands of lead
fields. In a BEM the field is that of the dipole plus that of a current element at each
vertex, whose strengths do not depend on the sensors. Squared distances and triple
products between all points and elements are each one thin matrix product, done in
single precision on blocks that stay in cache. All is in head coordinates.

A sensor sees a weighted sum of the potentials that a dipole would give the BEM's vertices
in an infinite medium. An MEG sensor also sees the dipole itself. All is in the head frame.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from .._base.mne_private import Coils
from .._base.mne_types import Conductor
from .._base.parallel import in_threads
from .._base.typing import Array

MU = 1e-7  # μ0 / 4π
_BLOCK = 100_000
# The share of the volume currents' field, over the expected poses, that may be lost.
_TOLERANCE = 2e-3
_MOST_PATTERNS = 800

_DIPOLES_AT_ONCE = 256  # sources


@dataclass(frozen=True)
class Elements:
    """Current dipoles, each with a position and a moment of shape (n_elements, 3)."""

    positions: Array
    moments: Array

    @classmethod
    def at(cls, positions: Array, normals: Array | None) -> "Elements":
        """Make one dipole per normal, or three along the axes if there are none."""
        if normals is not None:
            return cls(positions, normals)
        return cls(
            np.repeat(positions, 3, axis=0), np.tile(np.eye(3), (len(positions), 1))
        )

    def __len__(self) -> int:
        return len(self.positions)

    def __getitem__(self, picks: Array | slice) -> "Elements":
        return Elements(self.positions[picks], self.moments[picks])


def _pairs(
    points: Array, row: Array, positions: Array, column: Array
) -> Iterator[tuple[slice, Array, Array]]:
    """Yield blocks of columns with ``|point - position|²`` and ``row · column``."""
    centre = points.mean(axis=0)
    here = points - centre
    there = positions - centre
    left = np.column_stack([-2 * here, np.sum(here**2, axis=1), np.ones(len(here))])
    right = np.column_stack([there, np.ones(len(there)), np.sum(there**2, axis=1)])
    left, right, row, column = (
        each.astype("f4") for each in (left, right, row, column)
    )
    width = max(32, _BLOCK // len(points))
    for start in range(0, len(positions), width):
        span = slice(start, start + width)
        yield span, left @ right[span].T, row @ column[span].T


def _over_cubes(squares: Array, values: Array) -> Array:
    values /= squares
    values /= np.sqrt(squares, out=squares)
    return values


def _triple_products(
    coils: Coils, elements: Elements
) -> Iterator[tuple[slice, Array, Array]]:
    """Yield blocks with ``|r - p|²`` and ``n · (q × (r - p))``."""
    row = np.hstack([np.cross(coils.points, coils.normals), coils.normals])
    column = np.hstack(
        [elements.moments, np.cross(elements.positions, elements.moments)]
    )
    return _pairs(coils.points, row, elements.positions, column)


def biot_savart(coils: Coils, elements: Elements) -> Array:
    """Give the field in free space without μ0 / 4π, shape (n_elements, n_coils)."""
    field = np.empty((len(elements), coils.summing.shape[0]), "f4")
    for span, squares, triple in _triple_products(coils, elements):
        field[span] = (coils.summing @ _over_cubes(squares, triple)).T
    return field


def _biot_savart_slopes(coils: Coils, elements: Elements, slope: Array) -> Array:
    """Pull a derivative by :func:`biot_savart` back to (points, normals) of the coils."""
    lever = np.cross(elements.moments, elements.positions)
    first_terms = np.hstack([elements.moments, lever]).astype("f4")
    second_terms = np.column_stack([elements.positions, np.ones(len(elements))]).astype(
        "f4"
    )
    first = np.zeros((len(coils.points), 6))
    second = np.zeros((len(coils.points), 4))
    owner = np.repeat(np.arange(coils.summing.shape[0]), np.diff(coils.summing.indptr))
    for span, squares, triple in _triple_products(coils, elements):
        triple /= squares
        weights = _over_cubes(squares, slope[span].T.astype("f4")[owner])
        first += weights @ first_terms[span]
        triple *= weights
        second += triple @ second_terms[span]
    by_point = np.cross(coils.normals, first[:, :3])
    by_point -= 3 * (second[:, 3:] * coils.points - second[:, :3])
    return np.array([by_point, np.cross(first[:, :3], coils.points) - first[:, 3:]])


def surface_currents(bem: Conductor, to_head: Array) -> Elements:
    """Give the element at each vertex that stands for the volume currents of one volt."""
    moments = []
    for surface, jump in zip(bem["surfs"], bem["field_mult"], strict=True):
        areas = np.zeros((len(surface["rr"]), 3))
        shares = surface["tri_nn"] * surface["tri_area"][:, None] / 3
        np.add.at(areas, surface["tris"], shares[:, None])
        moments.append(-jump * areas)
    vertices = np.concatenate([surface["rr"] for surface in bem["surfs"]])
    turn = to_head[:3, :3].T
    return Elements(vertices @ turn + to_head[:3, 3], np.vstack(moments) @ turn)


def source_factors(bem: Conductor) -> Array:
    """Give what a dipole's potential in an infinite medium is scaled by at each vertex."""
    sizes = [len(surface["rr"]) for surface in bem["surfs"]]
    return np.repeat(bem["source_mult"], sizes) / (4 * np.pi)


class BemField:
    """The field of dipoles in a boundary element model with linear collocation.

    Parameters
    ----------
    bem : mne.bem.ConductorModel
        A solution by MNE's own solver.
    to_head : array, shape (4, 4)
        From MRI to head coordinates.
    placements : sequence of Coils | None
        Where the sensors may be. Only the patterns of surface potential that they
        can see are kept. None keeps all, which is slower and right everywhere.
    """

    def __init__(
        self, bem: Conductor, to_head: Array, placements: Sequence[Coils] | None
    ) -> None:
        self.vertices = surface_currents(bem, to_head)
        basis = np.eye(len(self.vertices))
        solution = bem["solution"]
        if placements is not None:
            basis = self._seen_patterns(placements)
            solution = basis.T @ solution
        self._basis = basis.astype("f4")
        self._transfer = (solution * source_factors(bem)).astype("f4")

    def _seen_patterns(self, placements: Sequence[Coils]) -> Array:
        """Give an orthonormal basis of the surface potentials that the sensors see."""
        seen = np.hstack([biot_savart(coils, self.vertices) for coils in placements])
        seen = (seen / np.linalg.norm(seen, axis=0)).astype(float)
        # A random sketch finds the leading patterns without a large decomposition.
        rng = np.random.default_rng(0)
        sketch = seen @ rng.standard_normal(
            (seen.shape[1], min(*seen.shape, _MOST_PATTERNS))
        )
        span = np.linalg.qr(sketch)[0]
        inside = span.T @ seen
        values, vectors = np.linalg.eigh(inside @ inside.T)
        keep = np.cumsum(np.maximum(values, 0)) > _TOLERANCE**2 * values.sum()
        return span @ vectors[:, keep]

    def strengths(self, dipoles: Elements) -> Array:
        """Give the dipoles' surface potentials, shape (n_dipoles, n_patterns)."""
        points = self.vertices.positions
        row = np.column_stack([points, np.ones(len(points))])
        column = np.column_stack(
            [dipoles.moments, -np.vecdot(dipoles.moments, dipoles.positions)]
        )
        blocks = _pairs(points, row, dipoles.positions, column)
        return np.vstack(
            [(self._transfer @ _over_cubes(*block[1:])).T for block in blocks]
        )

    def field(
        self, coils: Coils, dipoles: Elements, strengths: Array, mixing: Array
    ) -> Array:
        """Give the field in T per A m through ``mixing``, shape (n_dipoles, n_outputs)."""
        field = biot_savart(coils, dipoles) @ mixing.T
        field += strengths @ (
            self._basis.T @ (biot_savart(coils, self.vertices) @ mixing.T)
        )
        field *= MU
        return field

    def slopes(
        self, coils: Coils, dipoles: Elements, strengths: Array, slope: Array
    ) -> Array:
        """Pull a derivative by the coils' fields back to their (points, normals)."""
        size = np.abs(slope).max(initial=0) or 1.0  # keeps any units within float32
        slope = (slope / size).astype("f4")
        total = _biot_savart_slopes(coils, dipoles, slope)
        total += _biot_savart_slopes(
            coils, self.vertices, self._basis @ (strengths.T @ slope)
        )
        return total * size * MU


class SphereField:
    """The field of dipoles in a sphere centred at ``origin`` (Sarvas 1987)."""

    def __init__(self, origin: Array) -> None:
        self.origin = np.asarray(origin, float)

    def strengths(self, dipoles: Elements) -> Array:
        """Give nothing: a sphere has no surface potentials to store."""
        return np.zeros((len(dipoles), 0), "f4")

    def field(
        self, coils: Coils, dipoles: Elements, strengths: Array, mixing: Array
    ) -> Array:
        """Give the field in T per A m through ``mixing``, shape (n_dipoles, n_outputs)."""
        points = coils.points - self.origin
        positions = dipoles.positions - self.origin
        lever = np.cross(dipoles.moments, positions)
        radius = np.linalg.norm(points, axis=1, keepdims=True).astype("f4")
        outward = np.vecdot(points, coils.normals)[:, None].astype("f4")
        field = np.empty((len(dipoles), coils.summing.shape[0]), "f4")
        normals, there, here = (
            x.astype("f4") for x in (coils.normals, positions, points)
        )
        for span, squares, across in _pairs(points, normals, positions, lever):
            distance = np.sqrt(squares)
            towards = (radius**2 - here @ there[span].T) / distance
            size = squares * (radius + towards)  # Sarvas's F
            common = distance + 2 * radius + towards
            slope = (common + squares / radius + distance) * outward
            slope -= common * (normals @ there[span].T)
            across -= slope * (here @ lever[span].T.astype("f4")) / size
            field[span] = (coils.summing @ (across / size)).T
        return field @ mixing.T * MU


def field_model(
    bem: Conductor, to_head: Array, placements: Sequence[Coils] | None
) -> BemField | SphereField:
    """Give the model for a sphere, or for a BEM that MNE's own solver has solved."""
    if bem["is_sphere"]:
        return SphereField(bem["r0"])
    return BemField(bem, to_head, placements)


def _through_vertices(weights: Array, vertices: Array, positions: Array) -> Array:
    """Give the gain (n_sensors, 3 * n_sources) for weights (n_sensors, n_vertices)."""
    # The potential is q·(r - p) / |r - p|³, so the sums over r and over 1 serve all axes.
    factors = np.vstack([vertices.T, np.ones(len(vertices))])
    stacked = (factors[:, None] * weights).reshape(-1, len(vertices))
    gain = np.empty((len(weights), len(positions), 3))

    def fill(start: int) -> None:
        block = positions[start : start + _DIPOLES_AT_ONCE]
        distances = cdist(vertices, block)
        sums = stacked @ (1 / (distances * distances * distances))
        sums = sums.reshape(4, len(weights), -1)
        gain[:, start : start + _DIPOLES_AT_ONCE] = (
            sums[:3].transpose(1, 2, 0) - sums[3, ..., None] * block
        )

    in_threads(fill, range(0, len(positions), _DIPOLES_AT_ONCE))
    return gain.reshape(len(weights), -1)


def eeg_gain(
    bem: Conductor, to_head: Array, potentials: Array, positions: Array
) -> Array:
    """Give the gain of electrodes that see these sums of the solution's rows."""
    vertices = surface_currents(bem, to_head).positions
    return _through_vertices(potentials * source_factors(bem), vertices, positions)


def meg_gain(bem: Conductor, to_head: Array, coils: Coils, positions: Array) -> Array:
    """Give the gain of MEG channels, shape (n_channels, 3 * n_sources)."""
    currents = surface_currents(bem, to_head)
    seen = coils.mixing @ biot_savart(coils, currents).T
    weights = seen @ bem["solution"] * source_factors(bem)
    primary = coils.mixing @ biot_savart(coils, Elements.at(positions, None)).T
    return MU * (primary + _through_vertices(weights, currents.positions, positions))
