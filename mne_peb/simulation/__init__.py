"""Seeded simulations that return the data and the truth.

Each takes the forward to simulate from. Give it other sources than those you invert
on, such as :meth:`mne_peb.datasets.Head.off_mesh`, or results will look too good.
"""

from .evoked import simulate_patches
from .sensors import Simulation

__all__ = ["Simulation", "simulate_patches"]
