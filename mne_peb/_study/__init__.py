"""A group's responses on fsaverage: tests of their waves, their sources and regions."""

from .prepare import prepare_study
from .rhythms import compare_regions
from .study import Study
from .testing import StudyTest

__all__ = ["Study", "StudyTest", "compare_regions", "prepare_study"]
