"""Seeded simulations that return the data and the truth.

Most take the forward to simulate from. Give it other sources than those you invert
on, such as :meth:`mne_peb.datasets.Head.off_mesh`, or results will look too good.
"""

from .conditions import simulate_conditions
from .evoked import simulate_lamus, simulate_patches
from .lifelike import simulate_lifelike
from .sensors import Simulation
from .switching import simulate_martinez_vargas, simulate_rest, simulate_woolrich

__all__ = [
    "Simulation",
    "simulate_conditions",
    "simulate_lamus",
    "simulate_lifelike",
    "simulate_martinez_vargas",
    "simulate_patches",
    "simulate_rest",
    "simulate_woolrich",
]
