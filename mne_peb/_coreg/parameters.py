"""An import path of release 0.1."""

from .._moved import moved

__getattr__ = moved(__name__, ParameterSearch="mne_peb._averaging")
