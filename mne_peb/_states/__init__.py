"""Brain states from sensor data."""

from .segmenter import HMMSegmenter
from .sequence import StateSequence, StateSequences

__all__ = ["HMMSegmenter", "StateSequence", "StateSequences"]
