"""A template head that needs no download, and a small set of real recordings."""

from .fitted import template_head
from .head import Head
from .morph import FsaverageMorph
from .sample import Sample, fetch_file, load_eeg, load_sample
from .template import load_template, write_template_subject

__all__ = [
    "FsaverageMorph",
    "Head",
    "Sample",
    "fetch_file",
    "load_eeg",
    "load_sample",
    "load_template",
    "template_head",
    "write_template_subject",
]
