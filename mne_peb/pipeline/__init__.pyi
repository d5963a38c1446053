from .files import Files
from .runner import run
from .settings import Settings, StudySettings
from .study.run import run_study

__all__ = ["Files", "Settings", "StudySettings", "run", "run_study"]
