"""Dynamic source estimates by Kalman smoothing."""

from .estimator import KalmanEM

__all__ = ["KalmanEM"]
