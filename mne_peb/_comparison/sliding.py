"""The evidence of competing models in a sliding window."""

from collections.abc import Mapping

import mne
import numpy as np
import pandas as pd

from .._common.caught import caught_warnings, warn_again
from .._common.checks import check_number, check_type
from .._common.logging import progress
from .._common.parallel import parallel_map
from .._inverse import PEBInverse
from .._whitening import Recording, Selection
from ..exceptions import (
    ConvergenceWarning,
    FewSamplesWarning,
    FitWarning,
    HiddenResponseWarning,
    NoSourceWarning,
    NotFocalWarning,
)
from .evidence import compare_models

# Between responses there is only noise, and that is a result here.
_EXPECTED = (
    NoSourceWarning,
    FewSamplesWarning,
    NotFocalWarning,
    HiddenResponseWarning,  # as a model that is wrong should give
    ConvergenceWarning,  # which is said once for all windows
)


def _scores(
    models: dict[str, PEBInverse],
    inst: mne.Evoked | mne.BaseEpochs,
    span: tuple[float, float],
) -> tuple[pd.Series, list[Warning]]:
    """Fit every model to one window. Give their scores, and the warnings that matter."""
    window = dict(tmin=span[0], tmax=span[1], verbose=False)
    with caught_warnings() as caught:
        fits = {
            name: PEBInverse(**{**model.get_params(deep=False), **window}).fit(inst)
            for name, model in models.items()
        }
        table = compare_models(fits)
    kept = [each for each in caught if not isinstance(each, _EXPECTED)]
    if unsettled := [name for name, fit in fits.items() if not fit.converged_]:
        text = f"In some windows the fit of {unsettled[0]!r} did not converge."
        kept.append(FitWarning(text))
    return table.get("predictive_evidence", table["free_energy"]), kept


def evidence_over_time(
    models: Mapping[str, PEBInverse],
    inst: mne.Evoked | mne.BaseEpochs,
    *,
    window: float = 0.05,
    step: float | None = None,
    tmin: float | None = None,
    tmax: float | None = None,
    n_jobs: int | None = None,
) -> pd.DataFrame:
    """Fit competing models anew in a sliding window, and give their evidence.

    Laminar studies use this to ask when a response comes from the white surface, and when
    from the pial one. Windows overlap and share their noise, so do not add them up.

    Parameters
    ----------
    models : dict of PEBInverse
        The models by name. They need not be fitted, and their own time window is ignored.
    inst : Evoked | Epochs
        The data.
    window : float
        The window's length, in seconds.
    step : float | None
        The seconds between windows. None is half a window.
    tmin, tmax : float | None
        The span that the windows cover. None is all of the data.
    n_jobs : int | None
        How many windows to fit at once.

    Returns
    -------
    table : pandas.DataFrame
        The free energy in nats, with a row for each window's centre ``time`` and a column
        for each model. If all have ``predictive=True``, it is that evidence. Only
        differences within a row mean anything.

    See Also
    --------
    mne_peb.viz.plot_evidence_over_time : Draw it.

    Examples
    --------
    >>> models = {
    ...     prior: mne_peb.PEBInverse(forward, noise_cov, prior=prior)
    ...     for prior in ("iid", "loreta")
    ... }
    >>> table = mne_peb.evidence_over_time(models, evoked, window=0.05, step=0.05)
    >>> table.shape
    (3, 2)
    """
    check_type("models", models, Mapping, "a dict of PEBInverse")
    if len(models) < 2 or not all(isinstance(m, PEBInverse) for m in models.values()):
        raise ValueError("models must hold at least two PEBInverse objects.")
    sfreq = Recording([inst], kinds=["Evoked", "Epochs"]).sfreq
    check_number("window, in seconds,", window, 1 / sfreq)
    check_number("step, in seconds,", step, 0, strict=True, optional=True)
    check_number("tmin", tmin, optional=True)
    check_number("tmax", tmax, optional=True)
    Selection(tmin, tmax).check_window(Recording(inst))
    times = inst.times
    if tmin is not None:
        times = times[times > tmin - 0.5 / sfreq]
    if tmax is not None:
        times = times[times < tmax + 0.5 / sfreq]
    width = round(window * sfreq)
    if width > len(times):
        raise ValueError(
            f"window is {window:g} s, but the data span only {len(times) / sfreq:g} s."
        )
    stride = max(1, width // 2 if step is None else round(step * sfreq))
    starts = range(0, len(times) - width + 1, stride)
    spans = [(times[start], times[start + width - 1]) for start in starts]
    running = parallel_map(
        _scores, [(dict(models), inst, span) for span in spans], n_jobs
    )
    results = list(progress(running, "Fitting windows", len(spans)))
    warn_again(each for _, caught in results for each in caught)
    centres = pd.Index(np.mean(spans, axis=1), name="time")
    return pd.DataFrame([scores for scores, _ in results], centres)
