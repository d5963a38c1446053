"""The one way in: MNE objects to whitened arrays."""

from .channels import check_head_position, good_channels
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
    "check_head_position",
    "data_moments",
    "good_channels",
    "make_sensor_space",
    "spatial_modes",
]
