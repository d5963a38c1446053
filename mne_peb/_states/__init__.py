"""Brain states from sensor data."""

from .segmenter import HMMSegmenter
from .sequence import StateSequence, StateSequences
from .signs import align_signs

__all__ = ["align_signs", "HMMSegmenter", "StateSequence", "StateSequences"]
