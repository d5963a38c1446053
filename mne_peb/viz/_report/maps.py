"""Source maps in a report."""

from functools import partial

import pandas as pd

from ... import viz
from ..._base.mne_types import Estimate
from ..._forward.atlas import Atlas
from .page import Page


def show_map(
    page: Page,
    title: str,
    stc: Estimate,
    atlas: Atlas,
    caption: str = "",
    *,
    column: int | None = None,
    peaks: pd.DataFrame | None = None,
    signed: bool = False,
) -> None:
    """Put a map in the report: surfaces on the inflated cortex, and volumes on slices."""
    if not page.draws:
        return
    if peaks is not None and peaks["radius"].notna().any():
        caption += " Outlines are the 95% credible radii."
    if atlas.has_surfaces:
        page.figure(
            title,
            partial(
                viz.plot_cortex, stc, atlas, column=column, peaks=peaks, signed=signed
            ),
            caption,
        )
    if atlas.t1 or not all(space.hemi for space in atlas.spaces):
        draw = partial(
            viz.plot_slices, stc, atlas, column=column, peaks=peaks, signed=signed
        )
        page.figure(f"{title}, slices", draw, caption)
