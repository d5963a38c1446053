from ._files import Files
from ._runner import run
from ._settings import Settings, StudySettings
from ._study.run import run_folder, run_study

__all__ = ["Files", "Settings", "StudySettings", "run", "run_folder", "run_study"]
