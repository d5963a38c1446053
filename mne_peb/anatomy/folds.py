"""Channel folds, and the score of one model on one fold.

All that a fit sees is built from the training channels alone: their scaling, rank,
projectors, whitener and modes. Held-out channels appear only in the target.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cache, cached_property
from typing import Any

import mne
import numpy as np

from .._checks import check_int, check_number, make_rng
from .._logging import warn
from .._typing import Array
from ..cortex import read_gain, read_sources
from ..evidence.reml import Moment
from ..evidence.sparse import times
from ..inverse.components import LeadField
from ..inverse.model import SourceModel
from ..sensors import Recording, Selection, SensorSpace, data_moments, make_sensor_space
from ..sensors.channels import channel_types, projectors, removed_directions
from ..sensors.rank import capped_rank
from ..sensors.survey import survey


@dataclass(frozen=True)
class Target:
    """One dataset in one fold.

    Attributes
    ----------
    moment : Moment
        What a prior is fitted to.
    seen : array, shape (n_modes, n_columns)
        The whitened training data, or columns with the same second moment.
    hidden : array, shape (n_held_out, n_columns)
        The held-out data in the same columns.
    power : float
        Their sum of squares, with the part that those columns cannot hold.
    """

    moment: Moment
    seen: Array
    hidden: Array
    power: float

    def explained(self, predicted: Array) -> float:
        """Give the percentage of the held-out data that a prediction explains."""
        gained = np.vdot(predicted, 2 * self.hidden - predicted)
        return float(100 * gained / self.power) if self.power else np.nan


@dataclass(frozen=True)
class Fold:
    """One split of the channels.

    Attributes
    ----------
    space : SensorSpace
        That of the training channels.
    training : array, shape (n_modes, n_channels)
        Its whitener on all channels: zero on those held out.
    testing : array, shape (n_held_out, n_channels)
        Projects, picks the held-out channels and scales each sensor type.
    targets : list of Target
        One for each dataset.
    """

    space: SensorSpace
    training: Array
    testing: Array
    targets: list[Target]


def held_out(
    types: Array, names: list[str], n_folds: int, share: float, rng: Any
) -> list[Array]:
    """Deal out the channels, evenly over sensor types and whatever their order.

    Folds are disjoint for as long as enough channels are left.
    """
    check_int("n_folds", n_folds, 0)
    check_number("holdout", share, 0, 0.5, strict=True)
    random, places = make_rng(rng), np.arange(len(names))
    ratio = Fraction(max(float(share), 1 / len(names))).limit_denominator(len(names))
    taken, of = ratio.as_integer_ratio()
    folds: list[Array] = []
    while len(folds) < n_folds:
        order = random.permutation(np.argsort(names))
        order = order[np.argsort(types[order], kind="stable")]
        for start in range(of // taken):
            folds.append(np.sort(order[(places - start) * taken % of < taken]))
    return folds[:n_folds] or [np.zeros(0, int)]


def make_folds(
    datasets: list[Recording],
    pooled: Recording,
    noise_cov: Any,
    forward: Any,
    selection: Selection,
    reduce: Callable[[SensorSpace, Array], SensorSpace],
    *,
    rank: Any,
    n_folds: int,
    holdout: float,
    rng: Any,
) -> tuple[list[str], list[Fold]]:
    """Give the good channels and the folds.

    ``pooled`` is all datasets together, and sets each fold's whitener. ``reduce`` keeps
    some modes of a training space, given the data's second moment on its channels.
    """
    whole, data = make_sensor_space(pooled, noise_cov, forward, rank=rank)
    names, eye = whole.ch_names, np.eye(len(whole.ch_names))
    type_of = channel_types(pooled.info)
    types = np.array([type_of[name] for name in names])
    projs = [proj for own in projectors(pooled) for proj in own]
    removed = removed_directions(
        [*projs, *(noise_cov["projs"] if noise_cov else [])], names
    )
    if n_folds and whole.n_modes < len(names) - removed.shape[1]:
        warn(
            f"The data have rank {whole.n_modes} on {len(names)} channels. What cleaned "
            "them has mixed held-out channels into the others, which flatters the scores."
        )
    variances = np.sum(whole.colorer**2, axis=1)
    scale = np.array([variances[types == kind].mean() ** -0.5 for kind in types])
    plain, everything = (
        replace(whole, whitener=eye),
        replace(selection, n_temporal_modes=None),
    )
    surveys = [data if each is pooled else survey(each, names) for each in datasets]
    pairs = list(zip(datasets, surveys, strict=True))
    totals = [
        data_moments(each, plain, own, everything).total[0] for each, own in pairs
    ]
    folds = []
    for hidden in held_out(types, names, n_folds, holdout, rng):
        kept = np.delete(np.arange(len(names)), hidden)
        visible = data.pick([names[index] for index in kept])
        with mne.use_log_level("warning"):
            space, _ = make_sensor_space(
                pooled,
                noise_cov,
                forward,
                rank=capped_rank(rank, types[kept]),
                data=visible,
            )
        space = reduce(space, visible.matrix)
        training = space.whitener @ eye[kept]
        testing = (scale[:, None] * (eye - removed @ removed.T))[hidden]
        targets = [
            _target(
                data_moments(each, space, own.pick(space.ch_names), selection).pooled,
                _plain_evoked(each, names, selection),
                total,
                training,
                testing,
            )
            for (each, own), total in zip(pairs, totals, strict=True)
        ]
        folds.append(Fold(space, training, testing, targets))
    return names, folds


def _plain_evoked(
    recording: Recording, names: list[str], selection: Selection
) -> Array | None:
    if (
        recording.kind == "Evoked"
        and len(recording.parts) == 1
        and selection.is_everything
    ):
        return recording.read(recording.stretches[0], names)
    return None


def _target(
    moment: Moment, evoked: Array | None, total: Array, training: Array, testing: Array
) -> Target:
    if evoked is not None:
        return Target(
            moment,
            training @ evoked,
            testing @ evoked,
            float(np.sum((testing @ evoked) ** 2)),
        )
    root = Moment(training @ total @ training.T, 1).root
    hidden = testing @ total @ training.T @ (root / np.sum(root**2, axis=0))
    size = np.sqrt(root.shape[1])  # so that a column has the amplitude of a sample
    return Target(
        moment,
        root * size,
        hidden * size,
        float(np.vdot(testing @ total, testing)) * size**2,
    )


class _SeenThrough(LeadField):
    """A lead field in a fold's space, which reuses what is known for all channels."""

    parent: LeadField
    operator: Array

    def __init__(self, parent: LeadField, operator: Array) -> None:
        gain = times(parent.gain, operator.T)
        vars(self).update(
            gain=gain, green=parent.green, parent=parent, operator=operator
        )

    @cached_property
    def smoothed(self) -> Array:
        return times(self.parent.smoothed, self.operator.T)

    @cached_property
    def gram(self) -> Array:
        return self.operator @ self.parent.gram @ self.operator.T

    @cached_property
    def smoothed_gram(self) -> Array:
        return self.operator @ self.parent.smoothed_gram @ self.operator.T


def score_prior(model: SourceModel, lead: LeadField, folds: list[Fold]) -> Array:
    """Give (explained, free energy, converged), shape (n_folds, n_datasets, 3).

    ``lead`` is on all good channels, in sensor units.
    """
    scores = []
    for fold in folds:
        own: LeadField = _SeenThrough(lead, fold.training)
        hidden = times(lead.gain, fold.testing.T)
        if model.depth:
            own, weights = model.weigh(own.gain)
            hidden *= weights[:, None, None]
        for target in fold.targets:
            solution = model.solve(own, target.moment, fold.space.noise_components)
            fit, cross = (
                solution.fit,
                np.tensordot(hidden, solution.spread(own), ([0, 1], [0, 1])),
            )
            explained = target.explained(
                np.linalg.solve(fit.covariance, cross.T).T @ target.seen
            )
            scores.append((explained, fit.free_energy, fit.converged))
    return np.reshape(scores, (len(folds), -1, 3))


def score_function(
    function: Callable[..., Any],
    forward: Any,
    noise_cov: Any,
    inst: Any,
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
            own = forward.copy().pick_channels(kept)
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
            stc = function(evoked, own, cov)
            currents = _currents(stc, sources, target.seen.shape[1])
            gain = read_gain(oriented(currents.shape[1]), names, fold.testing)
            explained = target.explained(np.tensordot(gain, currents, ([0, 1], [0, 1])))
            if explained < -1e8:
                raise ValueError(
                    "The function's estimate is far too large to be a current. Return "
                    'A m and not a statistic: method="MNE" or "eLORETA", not "dSPM".'
                )
            scores.append((explained, np.nan, 1))
    return np.reshape(scores, (len(folds), -1, 3))


def _currents(stc: Any, sources: Any, n_columns: int) -> Array:
    """Spread an estimate, which may be sparse, over all sources."""
    if not hasattr(stc, "vertices") or stc.data.shape[-1] != n_columns:
        raise TypeError(
            "The function must return a source estimate with every sample of its input."
        )
    pairs = zip(sources.vertices, stc.vertices, strict=True)
    present = np.concatenate([np.isin(own, theirs) for own, theirs in pairs])
    values = stc.data.reshape(len(stc.data), -1, n_columns)
    if values.size and values.shape[1] == 1 and values.min() >= 0:
        raise ValueError(
            "The function returned magnitudes, which cannot predict a field. Return signed "
            'currents in A m: use fixed orientations, or pick_ori="vector".'
        )
    currents = np.zeros((len(sources), *values.shape[1:]))
    currents[present] = values
    return currents


def header_evoked(recording: Recording) -> Any:
    """Give an Evoked with a recording's header, for a user's function."""
    if recording.kind == "Evoked":
        return recording.parts[0]
    return mne.EvokedArray(
        np.zeros((recording.info["nchan"], 1)), recording.info, verbose="error"
    )
