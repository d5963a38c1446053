"""Beamformers that switch with the brain's state."""

from .estimator import HMMBeamformer

__all__ = ["HMMBeamformer"]
