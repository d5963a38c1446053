"""The dipoles and patches of one set, with their time courses and filters in A m."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit

from .._base.typing import Array
from .candidates import EYES, PAIR
from .evidence import Evidence
from .ongoing import ResponseTest
from .patches import AREAS
from .sets import Model, SourceSet, cosine
from .whitening import Whitened

# Sources with one field are one, whatever their time courses, if they are this near in m.
SAME_LOCATION = 0.01
# Real widespread activity is uneven, and its lumps pass for sources. This is the chance
# that a source is one, if all the field is widespread while it is active.
LUMPS = 0.25


@dataclass(frozen=True)
class Member:
    """One set's dipole or patch, with its moments scaled to add up to one.

    The first four are as in ``Location``, and the next six as in ``FoundSource``.
    """

    vertices: Array
    probabilities: Array
    moments: Array
    centre: Array
    topography: Array
    time_course: Array
    variance: Array
    filter: Array
    activity: Array
    field_share: Array
    is_paired: bool
    response_probability: float

    def signed(self, sign: float) -> "Member":
        """Turn its field and its time course over, if the sign is negative."""
        names = "moments", "topography", "time_course", "filter"
        return replace(self, **{name: sign * getattr(self, name) for name in names})


def sample_covariance(found: SourceSet, whitened: Whitened) -> tuple[Array, Array]:
    """Give a set's covariance of one sample, and its widespread activity's power in it."""
    background, to_samples = found.background, whitened.to_samples
    of_modes = np.mean((background.modes.T @ to_samples) ** 2, axis=1)
    variances = background.noise @ np.mean(to_samples**2, axis=1)
    variances += background.error_variances(background.error) @ of_modes
    courses = background.widespread_courses.T @ to_samples
    power = background.widespread @ np.mean(courses**2, axis=1)
    covariance = np.diag(variances) + power * whitened.gram / np.trace(whitened.gram)
    if whitened.is_moment:  # the noise of continuous data, whose variance is one
        covariance += np.eye(len(covariance))
        power += whitened.steady * np.trace(whitened.gram)
    for index, source in enumerate(found.sources):
        course = found.evidence.time_course(index) @ to_samples
        covariance += np.mean(course**2) * np.outer(
            source.topography, source.topography
        )
    return covariance, power


def _activity(found: SourceSet, index: int) -> Array:
    """Give the probability that a source is active in each average, if it is in any."""
    data, source = found.evidence.data, found.sources[index]
    if len(data) == 1:
        return np.ones(1)
    others = Evidence(data, found.background, found.without(source))
    precision, projected = others.for_time_course(source.topography)
    total = np.eye(source.root.shape[1]) + source.root.T @ precision @ source.root
    along = projected @ source.root
    gains = np.sum(along * np.linalg.solve(total, along.T).T, axis=1)
    chances = np.clip(
        expit((gains - np.linalg.slogdet(total)[1]) / 2), 1e-12, 1 - 1e-12
    )
    return np.minimum(chances / -np.expm1(np.log1p(-chances).sum()), 1)


def _widespread_share(found: SourceSet, whitened: Whitened, course: Array) -> float:
    """Give the widespread share of the field's power while a source is active."""
    if whitened.orders is None:
        return 0.0
    background, weights = found.background, np.mean(course**2, axis=0)
    courses = background.widespread_courses.T @ whitened.to_samples
    widespread = background.widespread @ courses**2 @ weights
    fields = (whitened.data - found.evidence.residual) @ whitened.to_samples
    focal = np.mean(np.sum(fields**2, axis=1), axis=0) @ weights
    return float(widespread / max(widespread + focal, 1e-300))


def members_of(found: SourceSet, model: Model, test: ResponseTest) -> list[Member]:
    """Describe a set's sources in the brain, with time courses in A m."""
    whitened, candidates = model.whitened, model.candidates
    covariance, _ = sample_covariance(found, whitened)
    # Shares are those of the caller's modes, whose noise is what the user gave.
    data = whitened.to_modes @ whitened.data @ whitened.to_samples
    members: list[Member] = []
    for index, source in enumerate(found.sources):
        location = source.location
        if location.kind == EYES:
            continue
        weights = np.linalg.solve(covariance, source.topography)
        weights /= weights @ source.topography
        course = found.evidence.time_course(index) @ whitened.to_samples
        spread = found.evidence.time_course_spread(index) @ whitened.to_samples
        activity = _activity(found, index)
        is_lump = LUMPS * _widespread_share(found, whitened, course)
        probability = test.probability(weights) * (1 - is_lump)
        for vertices, moments, centre in zip(
            location.vertices, location.moments, location.centres, strict=True
        ):
            size = (
                np.linalg.norm(moments[:, :3], axis=1).sum() + abs(moments[:, 3:]).sum()
            )
            size = max(size, 1e-150)
            topography = source.topography
            if location.kind == PAIR:
                strengths = candidates.strengths[vertices, :1]
                topography = np.tensordot(
                    moments[:, :3] * strengths, candidates.fields[vertices, :3], 2
                )
            shapes = 1 + len(AREAS) - location.probabilities.shape[1]
            member = Member(
                vertices,
                np.pad(location.probabilities, [(0, 0), (0, shapes)]),
                moments / size,
                centre,
                topography / size,
                course * size,
                np.sum(spread**2, axis=0) * size**2,
                weights * size,
                activity,
                np.sum(whitened.to_modes @ topography @ data * course, axis=1)
                / np.sum(data**2, axis=(1, 2)),
                location.kind == PAIR,
                probability,
            )
            _join(members, member)
    return members


def _join(members: list[Member], new: Member) -> None:
    """Add a set's next source. One that another has the field of is that one, again."""
    for index, old in enumerate(members):
        is_near = np.linalg.norm(old.centre - new.centre) < SAME_LOCATION
        if is_near and cosine(old.topography, new.topography) > 0.9:
            new = new.signed(np.sign(old.topography @ new.topography))
            main = max(old, new, key=lambda each: np.sum(each.time_course**2))
            # A pair's filter passes only the pair's part, and a single source's the rest.
            are_parts = old.is_paired != new.is_paired
            members[index] = replace(
                main,
                time_course=old.time_course + new.time_course,
                variance=old.variance + new.variance,
                filter=old.filter + new.filter if are_parts else main.filter,
                activity=np.maximum(old.activity, new.activity),
                field_share=old.field_share + new.field_share,
                response_probability=max(
                    old.response_probability, new.response_probability
                ),
            )
            return
    members.append(new)
