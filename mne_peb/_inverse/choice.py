"""How a prior chose among others."""

from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from .._common.typing import Array


@dataclass(frozen=True)
class Choice:
    """The candidates of one fit.

    Attributes
    ----------
    names : list of str
        Their names in the table of priors.
    scores : array, shape (n_candidates,)
        Their predictive evidence, in nats.
    log_priors : array, shape (n_candidates,)
        What each was given beforehand, in nats.
    """

    names: list[str]
    scores: Array
    log_priors: Array

    @property
    def probabilities(self) -> Array:
        """How sure the choice is: the scores and the priors, as shares of one."""
        return softmax(np.nan_to_num(self.scores) + self.log_priors)

    @property
    def index(self) -> int:
        """The chosen candidate."""
        return int(self.probabilities.argmax())

    @property
    def name(self) -> str:
        """Its name."""
        return self.names[self.index]
