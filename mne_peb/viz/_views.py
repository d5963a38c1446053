"""The three projections of a head."""

from matplotlib.axes import Axes

# Title, horizontal and vertical axis of each view of the MRI frame.
VIEWS = (("From the right", 1, 2), ("From behind", 0, 2), ("From above", 0, 1))
DIRECTIONS = ("x: left to right (mm)", "y: back to front (mm)", "z: down to up (mm)")


def label_view(axes: Axes, view: tuple[str, int, int]) -> None:
    """Label one projection of the head."""
    title, across, up = view
    axes.set(
        xlabel=DIRECTIONS[across], ylabel=DIRECTIONS[up], title=title, aspect="equal"
    )
