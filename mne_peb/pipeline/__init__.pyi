from .inputs import Files
from .runner import run
from .settings import Settings

__all__ = ["Files", "Settings", "run"]
