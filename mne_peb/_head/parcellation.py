"""The Desikan-Killiany regions of fsaverage5's vertices."""

import functools
import json
from pathlib import Path

import mne
import numpy as np

from .._common.typing import Array

MEDIAL_WALL = "unknown"
_FILE = Path(__file__).with_name("fsaverage5-aparc.json")


@functools.cache
def template_regions() -> tuple[Array, Array]:
    """Give the name of each vertex's region, in the left and the right hemisphere."""
    content = json.loads(_FILE.read_text("utf-8"))
    names = np.array(content["names"])
    # Each vertex is one character, counted from "0".
    left, right = (
        names[np.frombuffer(content[hemi].encode(), np.uint8) - ord("0")]
        for hemi in ("lh", "rh")
    )
    return left, right


def without_medial_wall(src: mne.SourceSpaces) -> mne.SourceSpaces:
    """Take the vertices that are no cortex out of a source space on fsaverage5."""
    for space, regions in zip(src, template_regions(), strict=True):
        space["inuse"][regions == MEDIAL_WALL] = 0
        space["vertno"] = np.flatnonzero(space["inuse"])
        space["nuse"] = len(space["vertno"])
    return src
