"""How far the pose moves when the model is disturbed.

The raw posterior knows only of sensor noise, and is far too sharp: most of the error
comes from sources that the mesh lacks, and from a lead field that is slightly wrong.
Each replicate therefore finds the pose again with half of the vertices, without one
region of the sensor array, and without one of the states.
"""

from dataclasses import replace

import numpy as np

from .._common.logging import progress
from .._common.parallel import parallel_map
from .._common.typing import Array
from .._cortex import spread_evenly
from .._inverse.priors import SBL
from .objective import Objective
from .polish import polish
from .setup import Setup

_DROPPED_SENSORS = 0.2
_SBL_STEPS = 25
_WIDESPREAD_STEPS = 11
_WIDESPREAD_MODES = 90


def _replicate(
    whole: Objective,
    candidates: list[Array],
    n_modes: int | None,
    index: int,
    seed: int,
    axes: Array,
    thins: bool,
) -> Array:
    rng = np.random.default_rng(seed)
    field = whole.field
    centres = field.coils.centres
    distances = np.linalg.norm(centres - centres[index], axis=1)
    dropped = distances < np.quantile(distances, _DROPPED_SENSORS)
    # Keep the combinations of modes that take nothing from those sensors. After Maxwell
    # filtering there may be none, and then those that take least.
    seen = field.operator[:, dropped]
    patterns = np.linalg.svd(seen / np.linalg.norm(seen, axis=0))[0]
    whole = whole.within(patterns[:, round(dropped.mean() * len(patterns)) :])
    whole = whole.reduced(n_modes, candidates[0])
    moments = list(whole.moments)
    if len(moments) > 2:
        moments.pop(rng.integers(len(moments)))
    count = len(field.sources)
    picks = (
        np.sort(rng.choice(count, (count + 1) // 2, replace=False)) if thins else None
    )
    objective = replace(whole, moments=moments, picks=picks)
    start = max(candidates, key=objective) if len(candidates) > 1 else candidates[0]
    return polish(objective, start, axes)[0]


def replicates(
    setup: Setup,
    candidates: list[Array],
    axes: Array,
    rng: np.random.Generator,
    *,
    count: int,
    thins: bool,
    n_jobs: int | None,
) -> Array:
    """Give the poses (count, 6) that disturbed models prefer.

    Each starts from whichever of the ``candidates`` it likes best. It keeps all vertices
    unless it ``thins`` them.
    """
    whole = setup.whole
    spread = spread_evenly(whole.field.coils.centres, count)
    regions = np.resize(sorted(spread, key=whole.field.ch_names.__getitem__), count)
    pairs = zip(regions, rng.integers(2**63, size=count), strict=True)
    # Always by sparse learning, so that the bias of another prior shows as spread.
    steps = _WIDESPREAD_STEPS if setup.widespread else _SBL_STEPS
    whole = whole.in_fixed_steps(steps, SBL())
    n_modes = setup.space.n_modes
    if setup.widespread:
        n_modes = min(n_modes, _WIDESPREAD_MODES)
    tasks = [(whole, candidates, n_modes, i, seed, axes, thins) for i, seed in pairs]
    running = parallel_map(_replicate, tasks, n_jobs)
    return np.array(list(progress(running, "Measuring the uncertainty", count)))


def model_errors(deviations: Array, count: int, rng: np.random.Generator) -> Array:
    """Draw errors (count, 6) with the second moment of the replicates' deviations.

    They follow Student's t, since a few replicates give only a rough spread.
    """
    freedom = len(deviations)
    gaussian = rng.standard_normal((count, freedom)) @ deviations / np.sqrt(freedom)
    return gaussian / np.sqrt(rng.chisquare(freedom, (count, 1)) / freedom)
