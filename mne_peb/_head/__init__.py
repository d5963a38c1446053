"""The head: its forward, the template and its fit to a person, and the morph to it."""

from .fitted import template_head
from .head import Head
from .morph import FsaverageMorph

__all__ = ["FsaverageMorph", "Head", "template_head"]
