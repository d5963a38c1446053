"""An import path of release 0.1."""

from .._moved import moved

__getattr__ = moved(__name__, cross_validate="mne_peb._comparison")
