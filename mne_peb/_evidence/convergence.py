"""Whether a sampler's chains agree."""

import numpy as np
from arviz_stats.base import array_stats

from .._common.typing import Array

# With a few dozen draws, R-hat scatters by about this much on agreeing chains.
MOST_RHAT = 1.2


def diagnose(values: Array) -> tuple[float, float]:
    """Give R-hat and the effective sample size of values (n_chains, n_sweeps)."""
    if not np.ptp(values):
        return 1.0, float(values.size)
    with np.errstate(divide="ignore", invalid="ignore"):  # chains that never moved
        rhat = array_stats.rhat(values, chain_axis=0, draw_axis=1, method="z_scale")
        ess = array_stats.ess(values, chain_axis=0, draw_axis=1)
    return float(np.nan_to_num(rhat, nan=np.inf)), float(np.nan_to_num(ess))
