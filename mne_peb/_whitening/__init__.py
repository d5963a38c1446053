"""The one way in: MNE objects to whitened arrays."""

from .channels import good_channels
from .modes import DataMoments, data_moments, spatial_modes
from .recording import Recording, Stretch
from .selection import Selection
from .space import SensorSpace, make_sensor_space

__all__ = [
    "DataMoments",
    "Recording",
    "Selection",
    "SensorSpace",
    "Stretch",
    "data_moments",
    "good_channels",
    "make_sensor_space",
    "spatial_modes",
]
