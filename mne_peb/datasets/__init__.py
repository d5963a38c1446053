"""A template head that needs no download, and a small set of real recordings."""

from .._head.fitted import template_head
from .._head.head import Head
from .._head.morph import FsaverageMorph
from .._head.template import load_template, write_template_subject
from ._sample import Sample, fetch_file, load_eeg, load_sample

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
