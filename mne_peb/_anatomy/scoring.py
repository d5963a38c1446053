"""Score one mesh with every prior: the task that a worker gets."""

import copy
from dataclasses import dataclass, replace
from functools import cache, partial

import mne
import numpy as np

from .._common.checks import as_list
from .._common.typing import Array
from .._comparison.folds import Fold
from .._comparison.scores import InverseFunction, score_function, score_prior
from .._cortex import Sources
from .._inverse.components import LeadField
from .._inverse.model import PriorSettings, SourceModel
from .._inverse.priors import PriorSetting
from .._inverse.priors.base import is_users_own
from .._saved_files.cache import cached
from .surfaces import Fields

Method = PriorSetting | InverseFunction


@dataclass(frozen=True)
class Scorer:
    """What is the same for every mesh."""

    priors: dict[str, Method]
    options: PriorSettings
    fields: Fields
    folds: list[Fold]
    order: Array
    noise_cov: mne.Covariance | None
    header: mne.Evoked
    key: str

    def score(self, sources: Sources, src: mne.SourceSpaces | None) -> Array:
        """Give one mesh's scores, shape (n_priors, n_folds, n_datasets, 3)."""
        read_gain = cache(lambda: self.fields.gain(sources)[..., self.order])
        by_smoothness: dict[float, LeadField] = {}

        def score_one(prior: PriorSetting) -> Array:
            model = SourceModel.on(sources, replace(self.options, prior=prior))
            lead = by_smoothness.setdefault(
                model.green.smoothness, LeadField(read_gain(), model.green)
            )
            return score_prior(model, lead, self.folds)

        scores = []
        names = self.fields.ch_names
        for prior in self.priors.values():
            if callable(prior):  # never cached: its code may have changed
                forward = copy.deepcopy(self.fields.forward(src, sources))
                rows = [forward.ch_names.index(name) for name in names]
                for gain in forward["sol"]["data"], forward["_orig_sol"]:
                    gain[rows] = gain[rows][self.order]
                scores.append(
                    score_function(
                        prior, forward, self.noise_cov, self.header, names, self.folds
                    )
                )
            elif any(map(is_users_own, as_list(prior))):  # nor is this
                scores.append(score_one(prior))
            else:
                inputs = (
                    self.key,
                    prior,
                    sources.positions,
                    sources.normals,
                    sources.edges,
                )
                scores.append(
                    cached(
                        self.fields.cache,
                        "scores",
                        inputs,
                        partial(score_one, prior),
                    )
                )
        return np.array(scores)
