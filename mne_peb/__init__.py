"""Bayesian MEG/EEG source imaging for MNE-Python."""

import sys as _sys

import lazy_loader as _lazy

from ._moved import ReleasedPaths as _ReleasedPaths

__version__ = "0.3.0"

_sys.meta_path.insert(0, _ReleasedPaths())
__getattr__, __dir__, __all__ = _lazy.attach_stub(__name__, __file__)
