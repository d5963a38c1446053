"""Which subjects' responses are fitted poorly, or are unlike the others'."""

import numpy as np
import pandas as pd

from .._forward.group_mesh import group_mesh
from .cohort import Cohort
from .regions import region_members

_LEAST_EXPLAINED = 0.5
_LEAST_AGREEMENT = 0.1
_MOST_RATIO = 3.0


def quality_table(cohort: Cohort) -> pd.DataFrame:
    """Describe each subject's response to all conditions together."""
    explained, currents, members = [], [], region_members(group_mesh().regions)[1]
    for subject, time_courses, shares in cohort.read():
        time_course, kernel = np.tensordot(shares, time_courses, 1), subject.kernel()
        fitted = np.tensordot(subject.gain, kernel, ([0, 1], [0, 1])) @ time_course
        explained.append(
            1 - np.sum((time_course - fitted) ** 2) / np.sum(time_course**2)
        )
        currents.append(np.ravel(np.tensordot(members, kernel, 1) @ time_course))
    sizes = np.linalg.norm(currents, axis=1)
    shapes = np.array(currents) / sizes[:, None]
    others = shapes.sum(axis=0) - shapes
    norms = np.maximum(np.linalg.norm(others, axis=1), 1e-12)
    table = pd.DataFrame(
        dict(
            subject=cohort.names,
            explained=explained,
            agreement=np.sum(shapes * others, axis=1) / norms,
            size=sizes / np.median(sizes),
        )
    )
    # Without a response that the typical subject shares, nobody can disagree.
    is_shared = table["agreement"].median() > 3 * _LEAST_AGREEMENT
    problems = {
        "the cortex explains under half": table["explained"] < _LEAST_EXPLAINED,
        "unlike the others": (table["agreement"] < _LEAST_AGREEMENT) & is_shared,
        "much larger than the others": table["size"] > _MOST_RATIO,
        "much smaller than the others": table["size"] < 1 / _MOST_RATIO,
    }
    texts = ["; ".join(t for t in problems if problems[t][row]) for row in table.index]
    return table.assign(problem=texts)
