"""Score one mesh with every prior: the task that a worker gets."""

import copy
from dataclasses import dataclass, replace
from functools import partial

import mne
import numpy as np

from .._mne_types import PriorSetting
from .._typing import Array
from ..comparison.folds import Fold
from ..comparison.scores import InverseFunction, score_function, score_prior
from ..cortex import Sources
from ..inverse.components import LeadField
from ..inverse.model import PriorSettings, SourceModel
from ..io.cache import cached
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
        lead: LeadField | None = None

        def score_one(prior: PriorSetting) -> Array:
            nonlocal lead
            model = SourceModel.on(sources, replace(self.options, prior=prior))
            lead = lead or LeadField(
                self.fields.gain(sources)[..., self.order], model.green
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
