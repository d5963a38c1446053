"""What was decided for the user, and why."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

from .._base.logging import logger
from ..exceptions import SettingError

# Is called with an argument that cannot take effect, and with the reason.
Refuse: TypeAlias = Callable[[str, str], None]

# In the order in which an analysis meets them.
_ARGUMENTS = """trust_types ch_types average_reference window baseline reject ongoing
forward source_error deep noise_cov trial_noise each_trial diagonal_noise fit_to
fit_alone prior""".split()


@dataclass(frozen=True)
class Decision:
    """One choice that the user has left open.

    Attributes
    ----------
    choice : str
        What was done.
    reason : str
        Why.
    argument : str
        The argument of :func:`mne_peb.localize` that overrides it.
    """

    choice: str
    reason: str
    argument: str

    def __str__(self) -> str:
        return f"{self.choice}, since {self.reason} ({self.argument})."


class Decisions:
    """Collects one analysis's decisions, and refuses the arguments that cannot apply."""

    def __init__(self, refuse: Refuse | None = None) -> None:
        self.refuse = refuse or _raise
        self._made: list[Decision] = []

    def add(self, choice: str, reason: str, argument: str) -> None:
        """Log a decision once, and keep it."""
        decision = Decision(choice, reason, argument)
        if decision not in self._made:
            logger.info(f"{choice}, since {reason}.")
            self._made.append(decision)

    def in_order(self) -> list[Decision]:
        """Give them in an order that does not depend on which was needed first."""
        return sorted(self._made, key=lambda each: _ARGUMENTS.index(each.argument))


def _raise(argument: str, reason: str) -> None:
    raise SettingError(f"{argument} cannot apply: {reason}. Leave it out.")
