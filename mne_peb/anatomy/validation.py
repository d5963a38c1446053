"""Channel cross-validation of one inversion."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .._checks import check_int
from .._logging import progress, warn_not_converged
from .._parallel import parallel_map
from .._typing import Array, Seed
from ..cortex import read_gain, read_sources
from ..inverse import PEBInverse
from ..inverse.components import LeadField
from ..inverse.model import keep_spatial_modes
from ..sensors import Recording, Selection, SensorSpace
from .folds import header_evoked, make_folds, score_function, score_prior


def cross_validate(
    model: Any,
    inst: Any,
    *,
    info: Any = None,
    forward: Any = None,
    noise_cov: Any = None,
    n_folds: int = 10,
    holdout: float = 0.1,
    rng: Seed = 0,
    n_jobs: int | None = None,
) -> Any:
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
    """
    check_int("n_folds", n_folds)
    is_prior, recording = isinstance(model, PEBInverse), Recording(inst, info)
    if is_prior != (forward is None and noise_cov is None) or not (
        is_prior or callable(model)
    ):
        raise TypeError(
            "model must be a PEBInverse, which has its own forward and noise_cov, or a "
            "function together with forward=."
        )
    if is_prior:
        forward, noise_cov = model.forward, model.noise_cov
    sources, oriented = read_sources(forward, model.orientation if is_prior else "auto")
    source_model = model._source_model(sources) if is_prior else None

    def reduce(space: SensorSpace, moment: Array) -> SensorSpace:
        if not is_prior:
            return space
        gain = read_gain(oriented, space.ch_names, space.whitener)
        return keep_spatial_modes(space, gain, model.n_spatial_modes)[0]

    selection = model._selection() if is_prior else Selection()
    options: dict[str, Any] = dict(
        rank=getattr(model, "rank", None), n_folds=n_folds, holdout=holdout, rng=rng
    )
    names, folds = make_folds(
        [recording], recording, noise_cov, oriented, selection, reduce, **options
    )
    if source_model is None:
        score = partial(
            score_function, model, forward, noise_cov, header_evoked(recording), names
        )
    else:
        lead = LeadField(
            read_gain(oriented, names, np.eye(len(names))), source_model.green
        )
        score = partial(score_prior, source_model, lead)
    running = parallel_map(score, [([fold],) for fold in folds], n_jobs)
    scores = np.concatenate(list(progress(running, "Folds", n_folds)))
    if not scores[..., 2].all():
        warn_not_converged("A fold's fit", model.max_iter)
    hidden = [sorted(set(names) - set(fold.space.ch_names)) for fold in folds]
    return pd.DataFrame(dict(fold=range(n_folds), cv=scores[:, 0, 0], held_out=hidden))
