"""A template head that needs no download, and a small set of real recordings."""

from .._forward.template import load_template
from .._forward.template_subject import write_template_subject
from ._sample import Sample, fetch_file, load_eeg, load_sample

__all__ = [
    "Sample",
    "fetch_file",
    "load_eeg",
    "load_sample",
    "load_template",
    "write_template_subject",
]
