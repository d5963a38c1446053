"""From weighted sets of sources to one list, in which each has its probability."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.special import softmax

from .._base.typing import Array
from .candidates import EYES, Candidates
from .found import FoundSource
from .members import SAME_LOCATION, Member, members_of
from .ongoing import ResponseTest
from .patches import AREAS
from .patterns import Patterns
from .response import Response
from .sets import SAME, Model, SourceSet, cosine
from .whitening import Whitened

# The sets' scores are divided by this before they become probabilities. No model of a real
# head holds exactly, and the plain posterior is surer than halves of the trials bear out.
TEMPERATURE = 2.0
_LEAST_WEIGHT = 5e-3
# How far a pair's members are from being mirror images: a root mean square in metres.
_ASYMMETRY = 0.006
# A dipole or a smaller patch is drawn over this one of the patches' areas. The head's
# position is never known so well that a current could be put on a vertex or two, and such a
# spike would hide a wide source beside it.
SMALLEST_DRAWN = 2
# Vertices with less than this share of a source's largest current are left at zero.
_NEGLIGIBLE = 1e-3


@dataclass(frozen=True)
class Alternative:
    """A set of sources, as their positions in the list, and its probability."""

    sources: list[int]
    probability: float
    has_eyes: bool = False


def thinned(
    sets: Iterable[tuple[Alternative, Sequence[float]]],
) -> list[Alternative]:
    """Give the sets that remain, the likeliest first, if each source stays by a chance.

    Sources with the very same chance are a pair's two, which stay or go together.
    """
    held: dict[tuple[frozenset[int], bool], float] = defaultdict(float)
    for whole, chances in sets:
        parts = {frozenset[int](): whole.probability}
        for chance in sorted(set(chances)):
            both = zip(whole.sources, chances, strict=True)
            sources = {source for source, own in both if own == chance}
            kept = {own | sources: part * chance for own, part in parts.items()}
            gone = {own: part * (1 - chance) for own, part in parts.items()}
            parts = {own: part for own, part in (kept | gone).items() if part > 1e-5}
        for own, part in parts.items():
            held[own, whole.has_eyes] += part
    total = sum(held.values())
    return [
        Alternative(sorted(own), weight / total, has_eyes)
        for (own, has_eyes), weight in sorted(held.items(), key=lambda item: -item[1])
    ]


@dataclass
class _Track:
    """The members of several sets that are one source, and their weights."""

    members: list[Member] = field(default_factory=list)
    weights: list[float] = field(default_factory=list)


def _distance_if_same(first: Member, second: Member) -> float:
    """Give the distance between two sets' sources; a metre if they are not the same."""
    distance = float(np.linalg.norm(first.centre - second.centre))
    likeness = cosine(first.time_course, second.time_course)
    reach = 1.5 * SAME if likeness > 0.6 else SAME_LOCATION
    return distance + SAME * (1 - likeness) if distance < reach else 1.0


def _assign(tracks: list[_Track], members: list[Member], weight: float) -> list[int]:
    """Add one set's sources to the tracks of likelier sets, or to new ones."""
    costs = np.reshape(
        [[_distance_if_same(t.members[0], each) for t in tracks] for each in members],
        (len(members), len(tracks)),
    )
    matched = {
        row: column
        for row, column in zip(*linear_sum_assignment(costs), strict=True)
        if costs[row, column] < 1
    }
    indices = []
    for row, member in enumerate(members):
        if row in matched:
            first = tracks[matched[row]].members[0]
            member = member.signed(
                1 if first.topography @ member.topography >= 0 else -1
            )
        else:
            tracks.append(_Track())
        index = int(matched.get(row, len(tracks) - 1))
        tracks[index].members.append(member)
        tracks[index].weights.append(weight * max(member.response_probability, 1e-6))
        indices.append(index)
    return indices


def _area(shares: Array, cell_area: float) -> Array:
    """Give the median and the 95% interval, from the probabilities of each shape.

    Each patch stands for the areas that are nearer to its own than to the next.
    """
    ratio = np.sqrt(AREAS[1] / AREAS[0])
    edges = np.log(np.r_[AREAS[0] / ratio**3, AREAS / ratio, AREAS[-1] * ratio])
    below = np.cumsum(np.r_[0, shares + 1e-12])
    areas = np.exp(np.interp([0.5, 0.025, 0.975], below, edges))
    # A mesh cannot tell apart areas below that of one of its sources.
    areas[2] = max(areas[2], cell_area)
    return areas


def _currents(
    centres: Array, shares: Array, moments: Array, candidates: Candidates
) -> tuple[Array, Array]:
    """Give each source's mean moment, and the chance that a candidate covers it."""
    cortex = candidates.cortex
    currents, cover = np.zeros(cortex.positions.shape), np.zeros(len(cortex.positions))
    dipoles, of_dipoles = moments[:, :3].copy(), shares[:, 0].copy()
    stays = np.ones(len(centres), bool)
    for index, shapes in enumerate(cortex.shapes):
        own = shapes[centres]
        if cortex.is_free and index < SMALLEST_DRAWN:
            dipoles += moments[:, [3 + index]] * (own @ cortex.normals)
            of_dipoles += shares[:, 1 + index]
            continue
        covers = (own > 0).T
        if cortex.is_free and index == SMALLEST_DRAWN:
            stays = own.sum(axis=1) == 0
            currents += own.T @ dipoles
            cover += covers @ of_dipoles
        currents += (own.T @ moments[:, 3 + index])[:, None] * cortex.normals
        cover += covers @ shares[:, 1 + index]
    currents[centres[stays]] += dipoles[stays]
    cover[centres[stays]] += of_dipoles[stays]
    return currents, np.minimum(cover, 1)


def _described(
    track: _Track, whitened: Whitened, candidates: Candidates
) -> FoundSource:
    """Average a source over the sets that hold it."""
    cortex = candidates.cortex
    weights = np.array(track.weights) / sum(track.weights)
    shares = np.zeros(candidates.strengths.shape)
    moments = np.zeros(candidates.fields.shape[:2])
    for weight, member in zip(weights, track.members, strict=True):
        np.add.at(shares, member.vertices, weight * member.probabilities)
        np.add.at(moments, member.vertices, weight * member.moments)

    def mean(name: str) -> Array:
        return np.tensordot(weights, [getattr(each, name) for each in track.members], 1)

    is_likely = shares > _NEGLIGIBLE * shares.max() / 10
    centres = np.flatnonzero(is_likely.any(axis=1))
    currents, cover = _currents(centres, shares[centres], moments[centres], candidates)
    magnitudes = np.linalg.norm(currents, axis=1)
    vertices = np.flatnonzero(magnitudes > _NEGLIGIBLE * magnitudes.max())
    size = magnitudes[vertices].sum()
    # As for a region's signal, positive is out of the cortex.
    size *= -1 if np.sum(currents * cortex.normals) < 0 else 1
    course = mean("time_course")
    between = [(each.time_course - course) ** 2 for each in track.members]
    variance = mean("variance") + np.tensordot(weights, between, 1)
    vertex = int(shares.sum(axis=1).argmax())
    area = _area(shares.sum(axis=0), cortex.cell_area)
    return FoundSource(
        probability=min(sum(track.weights), 1.0),
        positions=cortex.centres_of_mass[is_likely],
        weights=shares[is_likely] / shares[is_likely].sum(),
        vertex=vertex,
        area=area if cortex.on_surface[vertex] else area * np.nan,
        vertices=vertices,
        cover=cover[vertices],
        currents=currents[vertices] / size,
        filter=size * mean("filter") @ whitened.spatial,
        power=float(np.mean((size * course) ** 2)),
        time_course=size * course.ravel(),
        time_course_std=abs(size) * np.sqrt(variance).ravel(),
        activity=mean("activity"),
        # A source that only corrects its neighbours' field explains nothing by itself.
        field_share=np.maximum(mean("field_share"), 0),
        asymmetry=float(_ASYMMETRY * np.sqrt(mean("is_paired"))),
        topography=whitened.to_modes @ mean("topography") / size,
    )


def weigh(sets: list[SourceSet]) -> tuple[list[SourceSet], Array]:
    """Keep the sets that count, and give their probabilities.

    The best one that has any source stays, so that no map is empty.
    """
    weights = softmax([each.log_posterior / TEMPERATURE for each in sets])
    is_kept = weights > _LEAST_WEIGHT * weights.max()
    is_kept[np.argmax([bool(each.sources) for each in sets])] = True
    kept = [each for each, keep in zip(sets, is_kept, strict=True) if keep]
    return kept, np.maximum(weights[is_kept] / weights[is_kept].sum(), 1e-12)


def _borne_out(
    members: list[Member], patterns: Patterns, whitened: Whitened
) -> list[Member]:
    """Give a set's sources the probabilities that the trials bear them out."""
    probabilities = patterns.probabilities(
        np.array([whitened.to_modes @ each.topography for each in members]),
        np.array([each.filter @ whitened.spatial for each in members]),
        np.array([each.centre for each in members]),
    )
    return [
        replace(member, response_probability=float(probability))
        for member, probability in zip(members, probabilities, strict=True)
    ]


def gather(
    sets: list[SourceSet],
    weights: Array,
    model: Model,
    data: Response | Patterns | Array,
) -> tuple[list[FoundSource], list[Alternative]]:
    """List the sources of some sets, and say which of them each set holds."""
    tracks: list[_Track] = []
    test = ResponseTest(data if isinstance(data, Response) else None, model)
    held = []
    for found, weight in zip(sets, weights, strict=True):
        members = members_of(found, model, test)
        if isinstance(data, Patterns) and members:
            members = _borne_out(members, data, model.whitened)
        has_eyes = any(source.location.kind == EYES for source in found.sources)
        whole = Alternative(_assign(tracks, members, weight), float(weight), has_eyes)
        held.append((whole, [member.response_probability for member in members]))
    sources = [_described(each, model.whitened, model.candidates) for each in tracks]
    return sources, thinned(held)
