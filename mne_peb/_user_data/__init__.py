"""From the files that people have to the responses and the noise that estimators take."""

from .conditions import average_conditions
from .montage import apply_montage
from .noise import estimate_noise, read_noise
from .reading import read_recording
from .trial_noise import TrialNoise
from .trials import make_epochs

__all__ = [
    "TrialNoise",
    "apply_montage",
    "average_conditions",
    "estimate_noise",
    "make_epochs",
    "read_noise",
    "read_recording",
]
