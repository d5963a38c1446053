"""Figures from results, drawn with matplotlib alone: no OpenGL is needed."""

from .inverse import plot_evidence, plot_glass_brain, plot_time_courses
from .states import plot_divergence, plot_state_maps, plot_state_statistics

__all__ = [
    "plot_divergence",
    "plot_evidence",
    "plot_glass_brain",
    "plot_state_maps",
    "plot_state_statistics",
    "plot_time_courses",
]
