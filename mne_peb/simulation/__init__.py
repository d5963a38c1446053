"""Seeded simulations that return the data and the truth.

Most take the forward to simulate from. Give it other sources than those you invert
on, such as :meth:`mne_peb.Head.off_mesh`, or results will look too good.
"""

from ._conditions import simulate_conditions
from ._evoked import simulate_lamus, simulate_patches
from ._lifelike import simulate_lifelike
from ._sensors import Simulation
from ._switching import simulate_martinez_vargas, simulate_rest, simulate_woolrich
from ._trials import simulate_trials

__all__ = [
    "Simulation",
    "simulate_conditions",
    "simulate_lamus",
    "simulate_lifelike",
    "simulate_martinez_vargas",
    "simulate_patches",
    "simulate_rest",
    "simulate_trials",
    "simulate_woolrich",
]
