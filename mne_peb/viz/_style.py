"""What the figures share."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np

# Title, horizontal and vertical axis of each view of the MRI frame.
VIEWS = (("From the right", 1, 2), ("From behind", 0, 2), ("From above", 0, 1))
DIRECTIONS = ("x: left to right (mm)", "y: back to front (mm)", "z: down to up (mm)")


def panels(
    n_rows: int, n_columns: int, size: tuple[float, float] = (3.4, 2.9), **options: Any
) -> tuple[Any, Any]:
    """Make a figure and a flat array of its axes, each of ``size`` inches."""
    figure, axes = plt.subplots(
        n_rows,
        n_columns,
        figsize=(size[0] * n_columns, size[1] * n_rows),
        layout="constrained",
        **options,
    )
    return figure, np.ravel(axes)


def label_view(axes: Any, view: tuple[str, int, int]) -> None:
    """Label one projection of the head."""
    title, across, up = view
    axes.set(
        xlabel=DIRECTIONS[across], ylabel=DIRECTIONS[up], title=title, aspect="equal"
    )
