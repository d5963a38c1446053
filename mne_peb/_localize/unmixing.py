"""One filter for each numbered source, which passes it whole and holds the others back."""

import numpy as np
from scipy.spatial.distance import cdist

from .._base.typing import Array
from .._data.whitening.space import SensorSpace
from .._forward.sources import read_gain, read_sources
from .._inverse.changes.measures import sources_of
from .likeness import Placed
from .record import LocalizationRecord

# Without it, two sources with nearly one field would have huge and opposite noise.
_RIDGE = 0.01


def _field(placed: Placed, space: SensorSpace) -> Array:
    """Give the field of a unit moment, whitened as in ``space``."""
    finding, position = placed
    fit, source = finding.inverse.record_, finding.source_at(position)
    if source is not None and source.topography is not None:
        return space.whitener @ fit.space.colorer @ source.topography
    # A peak of a map is the dipole there, along its largest current.
    index = cdist(position[None], fit.sources.positions).argmin()
    kernel = fit.kernel(0)[index]
    direction = np.linalg.eigh(kernel @ fit.moments[0] @ kernel.T)[1][:, -1]
    direction *= np.sign(direction[np.abs(direction).argmax()])
    _, forward = read_sources(
        finding.inverse.forward, "fixed" if len(kernel) == 1 else "free"
    )
    return direction @ read_gain(forward, space.ch_names, space.whitener)[index]


def source_filters(result: LocalizationRecord) -> tuple[list[str], Array, Array]:
    """Give the sources' names, their filters and their fields, both (n_sources, n_modes).

    The modes are those of the leading fit.
    """
    leader = result._leading_fit
    if leader.record_.has_states:
        raise ValueError("Each state has its own sources. Use apply, with the states.")
    numbers = sorted(result._leading_peaks()["source"].unique().tolist())
    if not numbers:
        raise ValueError("The whole fit has no source with a row. apply gives its map.")
    space, placed = leader.record_.space, list(map(result._placed, numbers))
    fields = np.array([_field(each, space) for each in placed])
    names = [f"source {number}" for number in numbers]
    if result._leading[0].measures is not None:
        # Their noise is ongoing activity, which only the fit's own filters know.
        filters = []
        for finding, position in placed:
            assert finding.measures is not None
            index = cdist(
                position[None], finding.measures.table[["x", "y", "z"]]
            ).argmin()
            whitener = finding.inverse.record_.space.whitener
            filters.append(finding.measures.filters[index] @ whitener @ space.colorer)
        return names, np.array(filters), fields

    # A probable source without a row is held back too.
    unlisted = [
        each.topography
        for each in sources_of(leader)
        if each.local_probability < 0.5 < each.probability
        and each.topography is not None
    ]
    every = np.array([*fields, *unlisted])
    every /= np.linalg.norm(every, axis=1, keepdims=True)
    weights = np.linalg.solve(every @ every.T + _RIDGE * np.eye(len(every)), every)
    weights = weights[: len(fields)]
    return names, weights / np.sum(weights * fields, axis=1, keepdims=True), fields
