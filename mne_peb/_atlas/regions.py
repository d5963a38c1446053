"""The name of each source's region."""

from collections.abc import Sequence

import mne
import numpy as np
from scipy.spatial import KDTree

from .._common.typing import Array
from .._head.parcellation import MEDIAL_WALL, template_regions
from .._head.template import template_mesh
from .spaces import Space

# A source farther than this from the template's cortex, in metres, is in no region of it.
_NEAR_CORTEX = 0.015


def from_template(space: Space, mni: Array) -> Array:
    """Name a space's sources, at ``mni`` in metres, after the template's nearest vertex."""
    points = []
    names = []
    for hemi, regions in zip(("lh", "rh"), template_regions(), strict=True):
        if space.hemi in (hemi, None):
            is_cortex = regions != MEDIAL_WALL
            points.append(template_mesh("white", hemi)[0][is_cortex])
            names.append(np.char.add(regions[is_cortex], f"-{hemi}"))
    distances, nearest = KDTree(np.concatenate(points)).query(mni)
    return np.where(distances < _NEAR_CORTEX, np.concatenate(names)[nearest], "")


def from_labels(space: Space, labels: Sequence[mne.Label]) -> Array:
    """Name a surface's sources after the labels that hold them."""
    names = np.full(len(space.vertno), "", object)
    for label in labels:
        if label.hemi != space.hemi or not len(label.vertices):
            continue
        if label.vertices.max() >= len(space.points):
            raise ValueError(
                f"The label {label.name} has vertices that this cortex lacks, so it is "
                "from another subject or reconstruction."
            )
        if not label.name.lower().startswith(MEDIAL_WALL):
            names[np.isin(space.vertno, label.vertices)] = label.name
    return names
