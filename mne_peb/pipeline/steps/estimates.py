"""What the steps that write source estimates share."""

from functools import partial

import mne

from ... import viz
from ..._logging import logger
from ..._mne_types import Estimate
from ...recordings.conditions import Condition, plain_name
from ..inputs import Inputs
from ..output import Output

# Continuous estimates of more values than this are left to the saved estimator.
_LARGEST_ESTIMATE = 20_000_000


def fits_on_disk(inputs: Inputs, n_rows: int) -> bool:
    """Tell whether the data are a Raw that is short enough to write its time courses."""
    raw = inputs.data
    if not isinstance(raw, mne.io.BaseRaw):
        return False
    if n_rows * raw.n_times > _LARGEST_ESTIMATE:
        logger.info("For time courses, use the saved estimator's apply(..., label=).")
        return False
    return True


def former_title(prefix: str, condition: Condition) -> str | None:
    """Give the title with the shares of trials, by which release 0.1 named a file."""
    has_shares = plain_name(condition.stored_as) != condition.stored_as
    return f"{prefix} {condition.stored_as}" if has_shares else None


def show_response(
    out: Output,
    title: str,
    stc: Estimate,
    forward: mne.Forward,
    std: Estimate | None = None,
) -> None:
    """Put a response's peak and its strongest sources in the report."""
    peak = int(abs(stc.data).max(axis=0).argmax())
    caption = f"At the peak, {stc.times[peak] * 1e3:.0f} ms."
    out.figure(title, partial(viz.plot_glass_brain, stc, forward, column=peak), caption)
    out.figure(
        f"{title}, strongest sources", partial(viz.plot_time_courses, stc, std=std)
    )
