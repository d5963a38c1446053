"""The saved-file format."""

from .._moved import moved
from .files import atomic_write, read_object, write_object

__all__ = ["atomic_write", "read_object", "write_object"]
__getattr__ = moved(__name__, read_estimator="mne_peb._saved_files.reading")
