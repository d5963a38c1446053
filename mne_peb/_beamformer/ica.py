"""Give the lead field the cleaning that the data had."""

import mne
import numpy as np

from .._common.checks import check_type, name_list
from .._common.typing import Array


def through_ica(
    ica: mne.preprocessing.ICA | None,
    forward: mne.Forward,
    ch_names: list[str],
    whitener: Array,
) -> tuple[list[str], Array]:
    """Give the channels and the operator that clean and then whiten a lead field."""
    if ica is None:
        return ch_names, whitener
    check_type("ica", ica, mne.preprocessing.ICA, "an mne.preprocessing.ICA or None")
    if ica.current_fit == "unfitted":
        raise ValueError(
            "ica must be fitted, and its exclude list the one that was applied."
        )
    if missing := [name for name in ica.ch_names if name not in forward.ch_names]:
        raise ValueError(
            f"The ICA mixes in channels that the forward lacks: {name_list(missing)}. "
            "Compute the forward with them."
        )
    # ICA.apply is affine, so its matrix is its response to unit inputs, less that to zero.
    count = len(ica.ch_names)
    probe = mne.EvokedArray(np.eye(count, count + 1), ica.info, verbose="error")
    response = ica.apply(probe, on_baseline="ignore", verbose="error").data
    names = list(dict.fromkeys([*ch_names, *ica.ch_names]))
    cleaning = np.eye(len(names))
    picks = [names.index(name) for name in ica.ch_names]
    cleaning[np.ix_(picks, picks)] = response[:, :-1] - response[:, -1:]
    return names, whitener @ cleaning[: len(ch_names)]
