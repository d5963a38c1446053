"""Whether two fits speak of one source: by its field, and by its time course."""

import mne
import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from .._base.typing import Array
from .findings import Finding

# A finding, and the position of one of its rows.
Placed = tuple[Finding, Array]


def posterior_course(
    finding: Finding, evoked: mne.Evoked, position: Array
) -> pd.DataFrame | None:
    """Give a source's time course in a fitted average or in a mix of them, else None."""
    waves = finding.waves(evoked)
    if waves is None:
        return None
    return waves[cdist(position[None], waves[["x", "y", "z"]])[0] < 1e-6]


def _cosine(first: Array, second: Array) -> float:
    norms = np.linalg.norm(first) * np.linalg.norm(second)
    return float(first @ second / max(norms, 1e-300))


def field_cosine(first: Placed, second: Placed) -> float | None:
    """Compare two sources' fields, as the first fit whitens them. None for a map."""
    fields, spaces = [], []
    for finding, position in first, second:
        source = finding.source_at(position)
        if source is None or source.topography is None:
            return None
        fields.append(source.topography)
        spaces.append(finding.inverse.record_.space)
    if spaces[0].ch_names != spaces[1].ch_names:
        return None
    return _cosine(fields[0], spaces[0].whitener @ spaces[1].colorer @ fields[1])


def overlap(difference: Placed, shared: Placed) -> float | None:
    """Give the cosine of what two sources add to a difference wave, over space and time."""
    evoked = difference[0].evoked
    if evoked is None or (in_space := field_cosine(difference, shared)) is None:
        return None
    first, second = (
        posterior_course(finding, evoked, position)
        for finding, position in (difference, shared)
    )
    if first is None or second is None:
        return None
    return in_space * _cosine(first["mean"].to_numpy(), second["mean"].to_numpy())
