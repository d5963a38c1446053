"""Channel cross-validation of one inversion."""

from collections.abc import Callable
from functools import partial

import mne
import numpy as np
import pandas as pd

from .._common.checks import check_int
from .._common.logging import progress, warn_not_converged
from .._common.mne_types import Data
from .._common.parallel import parallel_map
from .._common.typing import Array, Seed
from .._cortex import read_gain, read_sources
from .._estimator import settings_of
from .._inverse import PEBInverse
from .._inverse.components import LeadField
from .._inverse.deep import DeepSources
from .._inverse.model import PriorSettings, SourceModel, read_in_modes
from .._inverse.options import warn_of_ignored_options
from .._whitening import Recording, Selection, SensorSpace
from .folds import Fold, FoldSettings, make_folds
from .scores import InverseFunction, header_evoked, score_function, score_prior


def cross_validate(
    model: PEBInverse | InverseFunction,
    inst: Data,
    *,
    info: mne.Info | None = None,
    forward: mne.Forward | None = None,
    noise_cov: mne.Covariance | None = None,
    n_folds: int = 10,
    holdout: float = 0.1,
    rng: Seed = 0,
    n_jobs: int | None = None,
) -> pd.DataFrame:
    """Score an inversion by how well it predicts channels that it has not seen.

    Parameters
    ----------
    model : PEBInverse | callable
        An inversion, fitted or not; or ``function(evoked, forward, noise_cov)``, which
        returns signed or vector currents in A m. Its arguments hold only the training
        channels. Unless the data are one Evoked, its "samples" are the principal
        components of the data, so it must not depend on their order.
    inst : Evoked | Epochs | Raw | Covariance | list
        The data.
    info : mne.Info | None
        The sensors and filter band of a Covariance.
    forward, noise_cov
        For a function. With no ``noise_cov`` it gets MNE's ad hoc one.
    n_folds : int
        The number of folds.
    holdout : float
        The share of the channels that each holds out.
    rng : int | numpy.random.Generator | None
        Seeds the folds. The same seed and channels give every model the same folds.
    n_jobs : int | None
        How many folds to fit at once.

    Returns
    -------
    table : pandas.DataFrame
        By ``fold``: ``cv``, the percentage of the held-out data explained, with sensor
        types scaled alike; and ``held_out``, the channels.

    See Also
    --------
    mne_peb.compare_models : Rank by evidence.

    References
    ----------
    Little et al. (2018). doi:10.1016/j.neuroimage.2018.07.030

    Examples
    --------
    >>> model = mne_peb.PEBInverse(forward, noise_cov, prior="iid")
    >>> scores = mne_peb.cross_validate(model, evoked, n_folds=2)
    """
    check_int("n_folds", n_folds)
    recording = Recording(inst, info)
    if isinstance(model, PEBInverse) and forward is None and noise_cov is None:
        settings = FoldSettings(n_folds, holdout, model.rank, rng)
        names, folds, score = _inversion_folds(model, recording, settings)
    elif callable(model) and forward is not None:
        settings = FoldSettings(n_folds, holdout, None, rng)
        names, folds = make_folds(
            [recording],
            recording,
            noise_cov,
            read_sources(forward)[1]["info"],
            Selection(),
            lambda space, moment: space,
            settings,
        )
        header = header_evoked(recording)
        score = partial(score_function, model, forward, noise_cov, header, names)
    else:
        raise TypeError(
            "model must be a PEBInverse, which has its own forward and noise_cov, or a "
            "function together with forward=."
        )
    running = parallel_map(score, [([fold],) for fold in folds], n_jobs)
    scores = np.concatenate(list(progress(running, "Folds", n_folds)))
    if isinstance(model, PEBInverse) and not scores[..., 2].all():
        warn_not_converged("A fold's fit", model.max_iter)
    hidden = [sorted(set(names) - set(fold.space.ch_names)) for fold in folds]
    return pd.DataFrame(dict(fold=range(n_folds), cv=scores[:, 0, 0], held_out=hidden))


def _inversion_folds(
    inverse: PEBInverse, recording: Recording, settings: FoldSettings
) -> tuple[list[str], list[Fold], Callable[[list[Fold]], Array]]:
    """Give the channels, the folds and the function that scores an inversion on them."""
    check_int("n_spatial_modes", inverse.n_spatial_modes, optional=True)
    prior = settings_of(inverse, PriorSettings)
    sources, forward = read_sources(inverse.forward, prior.source_orientation())
    warn_of_ignored_options(inverse, [inverse.prior])
    model = SourceModel.on(sources, prior)

    def reduce(space: SensorSpace, moment: Array) -> SensorSpace:
        return read_in_modes(forward, space, inverse.n_spatial_modes)[0]

    selection = settings_of(inverse, Selection)
    selection.check_window(recording)
    names, folds = make_folds(
        [recording],
        recording,
        inverse.noise_cov,
        forward["info"],
        selection,
        reduce,
        settings,
    )
    lead = LeadField(read_gain(forward, names, np.eye(len(names))), model.green)
    deep = None
    if inverse.deep_forward is not None and not model.prior.linear:
        deep = DeepSources.read(inverse.deep_forward, names, np.eye(len(names)))
    return names, folds, partial(score_prior, model, lead, deep=deep)
