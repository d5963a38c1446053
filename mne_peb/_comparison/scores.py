"""The score of one model on folds of the channels."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache

import mne
import numpy as np

from .._common.mne_types import Estimate
from .._common.typing import Array
from .._cortex import Sources, read_gain, read_sources
from .._evidence.groups import times
from .._inverse.components import LeadField
from .._inverse.deep import DeepSources
from .._inverse.joint import make_joint_posterior
from .._inverse.model import SourceModel
from .._inverse.priors import solve
from .._whitening import Recording
from .folds import Fold

# A user's own method: from an Evoked, a forward and a noise covariance to currents.
InverseFunction = Callable[[mne.Evoked, mne.Forward, mne.Covariance], Estimate]
# A prediction that is this many percent off is not in A m.
_ABSURD = -1e8


def score_prior(
    model: SourceModel,
    lead: LeadField,
    folds: list[Fold],
    deep: DeepSources | None = None,
) -> Array:
    """Give (explained, free energy, converged), shape (n_folds, n_datasets, 3).

    ``lead`` and ``deep`` are on all good channels, in sensor units.
    """
    scores = []
    for fold in folds:
        training = lead.through(fold.training)
        hidden = times(lead.gain, fold.testing.T)
        if model.depth or model.source_weights is not None:
            training, weights = model.weigh(training.gain)
            hidden *= weights[:, None, None]
        for target in fold.targets:
            problem = model.problem(training, target.moment, model.noise(fold.space))
            problem = replace(
                problem,
                response=target.response,
                deep=deep and deep.through(fold.training),
            )
            solution = solve(model.prior, problem, model.frames)
            fit = solution.fit
            if solution.dipoles is None:
                cross = np.tensordot(
                    hidden, solution.spread(training), ([0, 1], [0, 1])
                )
                # The held-out channels' estimate is L_out Q L_inᵀ Σ⁻¹ y_in.
                predictor = np.linalg.solve(fit.covariance, cross.T).T
            else:
                unweighted = np.ones(len(hidden))
                posterior = make_joint_posterior(
                    solution, problem, unweighted, problem.covariance
                )
                predictor = np.tensordot(hidden, posterior.kernel, ([0, 1], [0, 1]))
                if deep is not None and posterior.deep_kernel is not None:
                    fields = deep.through(fold.testing).gain
                    predictor += np.tensordot(
                        fields, posterior.deep_kernel, ([0, 1], [0, 1])
                    )
            explained = target.explained(predictor @ target.seen)
            scores.append((explained, fit.free_energy, fit.converged))
    return np.reshape(scores, (len(folds), -1, 3))


def score_function(
    function: InverseFunction,
    forward: mne.Forward,
    noise_cov: mne.Covariance | None,
    inst: mne.Evoked,
    names: list[str],
    folds: list[Fold],
) -> Array:
    """Score ``function(evoked, forward, noise_cov)``, in the form of :func:`score_prior`.

    ``inst`` is an Evoked that gives the header. The function's arguments hold only the
    training channels.
    """
    sources = read_sources(forward)[0]
    oriented = cache(
        lambda size: read_sources(forward, "fixed" if size == 1 else "free")[1]
    )
    scores = []
    for fold in folds:
        kept = fold.space.ch_names
        with mne.use_log_level("error"):
            info = mne.pick_info(inst.info, mne.pick_channels(inst.ch_names, kept))
            training_forward = forward.copy().pick_channels(kept)
            cov = (
                mne.make_ad_hoc_cov(info)
                if noise_cov is None
                else noise_cov.copy().pick_channels(kept)
            )
            data = [fold.space.colorer @ target.seen for target in fold.targets]
            evokeds = [
                mne.EvokedArray(each, info, inst.tmin, nave=inst.nave) for each in data
            ]
        for evoked, target in zip(evokeds, fold.targets, strict=True):
            stc = function(evoked, training_forward, cov)
            currents = _currents(stc, sources, target.seen.shape[1])
            gain = read_gain(oriented(currents.shape[1]), names, fold.testing)
            explained = target.explained(np.tensordot(gain, currents, ([0, 1], [0, 1])))
            if explained < _ABSURD:
                raise ValueError(
                    "The function's estimate is far too large to be a current. Return "
                    'A m and not a statistic: method="MNE" or "eLORETA", not "dSPM".'
                )
            scores.append((explained, np.nan, 1))
    return np.reshape(scores, (len(folds), -1, 3))


def _currents(stc: Estimate, sources: Sources, n_columns: int) -> Array:
    """Spread an estimate, which may be sparse, over all sources."""
    if not hasattr(stc, "vertices") or stc.data.shape[-1] != n_columns:
        raise TypeError(
            "The function must return a source estimate with every sample of its input."
        )
    pairs = zip(sources.vertices, stc.vertices, strict=True)
    present = np.concatenate([np.isin(used, theirs) for used, theirs in pairs])
    values = stc.data.reshape(len(stc.data), -1, n_columns)
    if values.size and values.shape[1] == 1 and values.min() >= 0:
        raise ValueError(
            "The function returned magnitudes, which cannot predict a field. Return signed "
            'currents in A m: use fixed orientations, or pick_ori="vector".'
        )
    currents = np.zeros((len(sources), *values.shape[1:]))
    currents[present] = values
    return currents


def header_evoked(recording: Recording) -> mne.Evoked:
    """Give an Evoked with a recording's header, for a user's function."""
    if recording.kind == "Evoked":
        return recording.parts[0]
    return mne.EvokedArray(
        np.zeros((recording.info["nchan"], 1)), recording.info, verbose="error"
    )
