"""What the steps that write source estimates share."""

from functools import partial

import mne
import nibabel
import pandas as pd

from ... import viz
from ..._logging import logger
from ..._mne_types import Estimate
from ...atlas import Atlas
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
        logger.info(
            f"The {n_rows} time courses are too long to write. The saved estimator's "
            "apply(..., label=) gives those that you need."
        )
        return False
    return True


def former_title(prefix: str, condition: Condition) -> str | None:
    """Give the title with the shares of trials, by which release 0.1 named a file."""
    has_shares = plain_name(condition.stored_as) != condition.stored_as
    return f"{prefix} {condition.stored_as}" if has_shares else None


def show_map(
    out: Output,
    title: str,
    stc: Estimate,
    atlas: Atlas,
    caption: str = "",
    *,
    column: int | None = None,
    peaks: pd.DataFrame | None = None,
) -> None:
    """Put a map in the report: surfaces on the inflated cortex, and volumes on slices."""
    if peaks is not None and peaks["radius"].notna().any():
        caption += " Blue lines are the 95% radii."
    if any(space.hemi for space in atlas.spaces):
        out.figure(
            title,
            partial(viz.plot_cortex, stc, atlas, column=column, peaks=peaks),
            caption,
        )
    if not all(space.hemi for space in atlas.spaces):
        draw = partial(viz.plot_slices, stc, atlas, column=column, peaks=peaks)
        out.figure(f"{title}, slices", draw, caption)


def write_images(out: Output, description: str, stc: Estimate, atlas: Atlas) -> None:
    """Write a map as GIFTI and NIfTI, whichever its sources need."""
    for hemi, image in atlas.to_gifti(stc).items():
        nibabel.save(image, out.path(description, f"{hemi}.func.gii"))
    if (volume := atlas.to_nifti(stc)) is not None:
        nibabel.save(volume, out.path(description, "map.nii.gz"))
