"""Brain states from sensor data."""

from .segmenter import HMMSegmenter
from .sequence import StateSequence

__all__ = ["HMMSegmenter", "StateSequence"]
