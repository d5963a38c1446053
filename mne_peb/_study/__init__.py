"""A group's responses on fsaverage: tests of their waves, their sources and regions."""

from .prepare import prepare_study
from .study import Study
from .testing import StudyTest

__all__ = ["Study", "StudyTest", "prepare_study"]
