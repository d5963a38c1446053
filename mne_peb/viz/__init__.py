"""Figures from results, drawn with matplotlib alone: no OpenGL is needed."""

from .inverse import plot_evidence, plot_glass_brain, plot_time_courses

__all__ = ["plot_evidence", "plot_glass_brain", "plot_time_courses"]
