"""The posterior over a few sources, whose number, places and orientations are unknown.

Each of a few slots is empty, or holds a source at one vertex, with a variance from a grid.
Amplitudes and orientations are integrated out. ``model`` prepares the data, ``scan`` scores
every vertex at once, ``background`` learns the noise, and ``sampler`` runs the chains.
"""

from .model import FocalModel
from .sampler import Draws, sample

__all__ = ["Draws", "FocalModel", "sample"]
