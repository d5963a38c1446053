"""Find the averages that are made of others, such as contrasts and grand means."""

from itertools import combinations

import mne
import numpy as np

from .._common.typing import Array

# What a file's rounding leaves of a response that is a weighted sum of others.
_ROUNDING = 1e-3


def _weights(evoked: mne.Evoked, others: list[mne.Evoked]) -> Array | None:
    """Give the weights that make a response of others, if there are any."""
    if not others or any(each.data.shape != evoked.data.shape for each in others):
        return None
    scale = np.abs(evoked.data).max(axis=1, keepdims=True)
    step = max(1, evoked.data.shape[1] // 50)  # some samples show it as well as all
    *columns, response = (
        np.nan_to_num(each.data[:, ::step] / np.where(scale > 0, scale, np.inf)).ravel()
        for each in (*others, evoked)
    )
    basis = np.column_stack(columns)
    weights = np.linalg.lstsq(basis, response)[0]
    residual = np.linalg.norm(response - basis @ weights)
    return weights if residual < _ROUNDING * np.linalg.norm(response) else None


def _has_the_trials_of_a_mix(evoked: mne.Evoked, others: list[mne.Evoked]) -> bool:
    """Tell whether a response is two others' sum, with the ``nave`` that MNE gives that."""
    if (
        _weights(evoked, [e for e in others if e.data.shape == evoked.data.shape])
        is None
    ):
        return False
    for pair in combinations(others, 2):
        if (weights := _weights(evoked, list(pair))) is not None:
            nave = 1 / np.sum(weights**2 / [max(each.nave, 1) for each in pair])
            # A mean and a difference also give back their parts, but by no usual weights.
            is_mean = weights.min() > 0 and np.isclose(weights.sum(), 1, atol=0.01)
            is_even = np.isclose(abs(weights[0]), abs(weights[1]), rtol=0.01)
            if (is_mean or is_even) and abs(nave - evoked.nave) <= 1:
                return True
    return False


def independent(evokeds: list[mne.Evoked]) -> list[mne.Evoked]:
    """Give the averages of which the rest are made, by name and whatever their order.

    Any two of "a", "b" and their mix give the third. Their names and their numbers of
    trials tell which was made of the others.
    """

    def how_derived(evoked: mne.Evoked) -> tuple[bool, bool, bool, float, str]:
        name = evoked.comment
        others = [each for each in evokeds if each is not evoked]
        tags = set(name.split("/"))
        return (
            " - " in name or " + " in name,
            any(tags < set(each.comment.split("/")) for each in others),
            _has_the_trials_of_a_mix(evoked, others),
            evoked.nave if evoked.nave > 1 else np.inf,  # a mean over several has more
            name,
        )

    kept: list[mne.Evoked] = []
    for evoked in sorted(evokeds, key=how_derived):
        alike = [each for each in kept if each.data.shape == evoked.data.shape]
        if _weights(evoked, alike) is None:
            kept.append(evoked)
    return sorted(kept, key=lambda evoked: evoked.comment)
