"""The sources of a group's mean response, by the model of whole responses.

Each subject's estimate is measured by one subject's sensors. The mean of those virtual
sensors has a known lead field, and is fitted as an average of trials would be: its
noise is the subjects' spread.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import stats

from .._base.significance import ALPHA
from .._base.typing import Array
from .._forward.group_mesh import group_mesh
from .._inverse.priors import Focal
from .._multidipole import Brain, Cortex, FoundSource, Patterns, Response, fit_sources
from .cohort import Cohort
from .regions import measures

FEWEST_SUBJECTS = 6
FEWEST_TIMES = 4
# A subject's deviation is that of a few sources, so this share of its samples counts.
_INDEPENDENT_SHARE = 0.1
# A shorter span, in seconds, is fitted with its surroundings.
_SHORTEST_FIT = 0.3
COLUMNS = """source mni_x mni_y mni_z region time amplitude probability radius spread t
area onset offset""".split()
# A subject's own source is sought this near the group's, in metres.
_OWN_REACH = 0.03
# A time course is that of the cortex within this distance.
_AROUND = 0.015
# These shares of the mean variance keep the weakest directions from being blown up.
_WHITENING_RIDGE = 0.01
_MOMENT_RIDGE = 0.01


@dataclass(frozen=True)
class VirtualSensors:
    """The sensors that all subjects share.

    Attributes
    ----------
    operators : list of array
        From each subject's whitened modes to them.
    gain : array, shape (n_vertices, 3, n_modes)
        Their lead field, in the mean over subjects.
    source_error : float
        The heads' mean error, in metres.
    """

    operators: list[Array]
    gain: Array
    source_error: float

    @classmethod
    def of(cls, cohort: Cohort) -> "VirtualSensors":
        """Take those of the subject who has most."""
        reference = max(cohort.read(), key=lambda each: len(each[0].inverse))[0]
        sensors = reference.gain.astype(float)
        gain, operators, errors = np.zeros(sensors.shape), [], []
        for subject, _, _ in cohort.read():
            operators.append(np.tensordot(sensors, subject.kernel(), ([0, 1], [0, 1])))
            gain += np.tensordot(subject.gain, operators[-1], (2, 1)) / len(
                cohort.names
            )
            errors.append(subject.source_error)
        return cls(operators, gain, float(np.mean(errors)))


def whitener_of(covariance: Array) -> Array:
    """Whiten a covariance of the virtual sensors, whose weakest directions hold nothing."""
    values, vectors = np.linalg.eigh(covariance)
    if not values.sum() > 0:
        raise ValueError("The subjects' data do not differ from each other.")
    return (vectors / np.sqrt(values + _WHITENING_RIDGE * values.mean())).T


def probable_sources(data: Response | Patterns, gain: Array) -> list[FoundSource]:
    """Find the sources on the group's mesh that are more probable than not."""
    mesh = group_mesh()
    cortex = Cortex(
        mesh.positions, mesh.normals, mesh.edges, mesh.cell_area, np.ones(len(mesh))
    )
    fit = fit_sources(data, Brain(cortex, gain, len(mesh)), Focal().max_sources)
    return [source for source in fit.found if source.local_probability > 0.5]


def _sources_of_the_mean(
    cohort: Cohort, sensors: VirtualSensors, weights: Array | None
) -> list[FoundSource]:
    """Fit the mean as an average of trials, each of which is a subject."""
    responses = np.array(
        [
            operator @ np.tensordot(shares if weights is None else weights, own, 1)
            for operator, (_, own, shares) in zip(
                sensors.operators, cohort.read(), strict=True
            )
        ]
    )
    mean = responses.mean(axis=0)
    residuals = (responses - mean) / np.sqrt(len(responses) - 1)
    whitener = whitener_of(np.tensordot(residuals, residuals, ([0, 2], [0, 2])))
    step = cohort.epoch[1] - cohort.epoch[0]
    response = Response(
        mean[None],
        cohort.times,
        step,
        (0.0, np.inf),
        residuals,
        independent_share=_INDEPENDENT_SHARE,
    )
    return probable_sources(response.through(whitener), sensors.gain @ whitener.T)


def _ridged(products: Array) -> Array:
    size = products.shape[-1]
    means = np.einsum("...ii->...", products)[..., None, None] / size
    return products + (_MOMENT_RIDGE * means + 1e-300) * np.eye(size)


def _own_sources(
    gain: Array,
    time_courses: Array,
    time_course: Array,
    found: list[FoundSource],
    vertices: Array,
) -> tuple[Array, Array]:
    """Give one subject's moments at the group's locations, and its own location near each.

    ``time_courses`` are its conditions', and ``time_course`` is the sum that was fitted.
    """
    positions = group_mesh().positions
    fields = np.concatenate(gain[vertices])
    to_moments = np.linalg.solve(_ridged(fields @ fields.T), fields)
    fitted = (to_moments @ time_course).reshape(len(found), 3, -1)
    residual = time_course - fields.T @ np.concatenate(fitted)
    locations = []
    for source, vertex, moment in zip(found, vertices, fitted, strict=True):
        pattern = (residual + gain[vertex].T @ moment) @ source.time_course
        near = np.linalg.norm(positions - positions[vertex], axis=1) <= _OWN_REACH
        along = (gain[near] @ pattern)[..., None]
        scores = along.mT @ np.linalg.solve(_ridged(gain[near] @ gain[near].mT), along)
        locations.append(positions[near][scores.argmax()])
    return (to_moments @ time_courses).reshape(
        len(time_courses), len(found), 3, -1
    ), np.array(locations)


def _consistency(moments: Array, found: list[FoundSource]) -> Array:
    """Give each source's t over subjects, from moments (subjects, sources, 3, times)."""
    along = np.einsum(
        "spkt,pt->spk", moments, np.array([each.time_course for each in found])
    )
    return stats.ttest_1samp(np.sum(along * along.mean(axis=0), axis=2), 0).statistic


def _with_surroundings(cohort: Cohort) -> Cohort:
    """Widen a short span, but not across time zero.

    Sources are told apart by their time courses, of which a short span shows too little.
    """
    first, last = cohort.times[[0, -1]]
    earliest = max(cohort.epoch[0], 0) if first >= 0 else cohort.epoch[0]
    latest = min(cohort.epoch[-1], 0) if last <= 0 else cohort.epoch[-1]
    start = (first + last - _SHORTEST_FIT) / 2
    start = max(min(start, latest - _SHORTEST_FIT), earliest)
    end = min(start + _SHORTEST_FIT, latest)
    is_fitted = (cohort.epoch >= min(start, first)) & (cohort.epoch <= max(end, last))
    return replace(cohort, times=cohort.epoch[is_fitted])


def _active_within(found: list[FoundSource], in_span: Array) -> list[FoundSource]:
    """Keep the sources that are active in a span, the strongest there first."""
    active = [source for source in found if source.is_active()[0, in_span].any()]
    return sorted(active, key=lambda source: -np.abs(source.time_course[in_span]).max())


def _row(
    source: FoundSource,
    own_locations: Array,
    error: float,
    times: Array,
    in_span: Array,
) -> dict[str, object]:
    """Describe a source, given each subject's own location for it and the head's error."""
    spread = np.sqrt(own_locations.var(axis=0, ddof=1).sum())
    error = float(np.hypot(error, spread / np.sqrt(len(own_locations))))
    peak = np.abs(source.time_course * in_span).argmax()
    onset, offset = times[list(source.active_samples())]
    return dict(
        location_of(source, error),
        time=times[peak],
        amplitude=abs(source.time_course[peak]),
        spread=spread,
        area=source.area[0],
        onset=onset,
        offset=offset,
    )


def nearest_vertex(position: Array) -> int:
    """Give the mesh's vertex that is nearest to a position."""
    return int(np.linalg.norm(group_mesh().positions - position, axis=1).argmin())


def location_of(source: FoundSource, error: float) -> dict[str, object]:
    """Give the columns that say where a source is, with a further error in metres."""
    mesh = group_mesh()
    return dict(
        zip(["mni_x", "mni_y", "mni_z"], source.position * 1e3, strict=True),
        region=str(mesh.regions[nearest_vertex(source.position)]),
        probability=source.local_probability,
        radius=source.radius(float(np.hypot(error, np.sqrt(mesh.cell_area) / 2))),
    )


def group_sources(
    cohort: Cohort, weights: Array | None
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Give the sources of a weighted sum of conditions, and each subject's values there.

    Without weights, each condition counts by its trials.
    """
    fitted = _with_surroundings(cohort)
    if len(cohort.names) < FEWEST_SUBJECTS or len(fitted.times) < FEWEST_TIMES:
        raise ValueError(
            f"A group's sources need {FEWEST_SUBJECTS} subjects and {FEWEST_TIMES} "
            f"samples, got {len(cohort.names)} and {len(fitted.times)}."
        )
    virtual, in_span = VirtualSensors.of(fitted), np.isin(fitted.times, cohort.times)
    found = _active_within(_sources_of_the_mean(fitted, virtual, weights), in_span)
    if not found:
        values = "subject condition source amplitude peak latency".split()
        return pd.DataFrame(columns=COLUMNS), pd.DataFrame(columns=values)

    vertices = np.array([nearest_vertex(source.position) for source in found])
    own, shares = [], []
    for subject, time_courses, share in fitted.read():
        time_course = np.tensordot(
            share if weights is None else weights, time_courses, 1
        )
        own.append(
            _own_sources(
                subject.gain.astype(float), time_courses, time_course, found, vertices
            )
        )
        shares.append(share)
    moments, locations = map(np.array, zip(*own, strict=True))
    used = np.array([share if weights is None else weights for share in shares])
    t = _consistency(np.einsum("sc,scpkt->spkt", used, moments), found)
    # The mean also holds a share of any source that only a few subjects have.
    kept = np.flatnonzero(t > stats.t.isf(ALPHA / 2, len(cohort.names) - 1))

    numbers = range(1, len(kept) + 1)
    described = [
        _row(found[i], locations[:, i], virtual.source_error, fitted.times, in_span)
        for i in kept
    ]
    table = pd.DataFrame(described, columns=COLUMNS).assign(source=numbers, t=t[kept])
    moments = moments[:, :, kept][..., in_span]
    cohort.name_regions(table)
    return table, measures(cohort, "source", numbers, moments, np.array(shares))


def courses_at(cohort: Cohort, positions: Array, weights: Array | None) -> pd.DataFrame:
    """Give each subject's current near some positions in metres, over the whole epoch.

    It is taken along the direction in which the group's weighted sum is largest.
    """
    distances = np.linalg.norm(group_mesh().positions - positions[:, None], axis=2)
    near = 1.0 * (
        distances <= np.maximum(_AROUND, distances.min(axis=1, keepdims=True))
    )
    currents, total = [], 0
    for subject, own, shares in cohort.read(whole_epoch=True):
        currents.append(np.tensordot(near, subject.kernel(), 1) @ own[:, None])
        total += np.tensordot(shares if weights is None else weights, currents[-1], 1)
    within = np.array(total)[..., np.isin(cohort.epoch, cohort.times)]
    peaks = np.linalg.norm(within, axis=1).argmax(axis=1)
    directions = within[np.arange(len(peaks)), :, peaks]
    directions /= np.linalg.norm(directions, axis=1, keepdims=True).clip(1e-300)
    index = pd.MultiIndex.from_product(
        [cohort.names, cohort.conditions, range(1, len(peaks) + 1), cohort.epoch],
        names=["subject", "condition", "source", "time"],
    )
    values = np.einsum("pk,scpkt->scpt", directions, np.array(currents))
    return pd.DataFrame(dict(current=values.ravel()), index).reset_index()
