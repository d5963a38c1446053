"""What all estimators share: saving, the fitted check, and applying a kernel."""

from collections.abc import Callable
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from ._checks import check_memory
from ._typing import Array, PathLike
from .cortex import Sources, make_estimate
from .io import write_object
from .sensors import Recording

# Values in one block of sources by samples.
_BLOCK = 4_000_000


class Estimator(BaseEstimator):
    """A scikit-learn estimator that can be saved."""

    def save(self, fname: PathLike, overwrite: bool = False) -> None:
        """Save the settings and the results, for :func:`mne_peb.read_estimator`.

        Parameters
        ----------
        fname : path-like
            The HDF5 file, usually ending in ``.h5``.
        overwrite : bool
            Whether to replace an existing file.
        """
        check_is_fitted(self)
        write_object(fname, self, overwrite)

    def _summary(self) -> str:
        """Describe the fit in a few words."""
        raise NotImplementedError

    def __repr__(self) -> str:
        fitted = any(name.endswith("_") for name in vars(self))
        return (
            f"<{type(self).__name__} | {self._summary() if fitted else 'not fitted'}>"
        )

    def _repr_mimebundle_(self, **kwargs: Any) -> dict[str, str]:
        return {"text/plain": repr(self)}  # scikit-learn's would print the forward


def check_output_size(recording: Recording, n_rows: int) -> None:
    """Refuse source time courses that do not fit in memory."""
    n_times = sum(recording.size(part) for part in range(len(recording.parts)))
    way_out = "Pass label= to keep fewer sources, or crop the data."
    check_memory((n_rows, n_times), "The source estimate", way_out)


def wrap_estimates(
    recording: Recording,
    part: int,
    sources: Sources,
    data: Array,
    indices: Array,
    vector: bool = False,
    step: int = 1,
) -> Any:
    """Wrap (n_selected, n_orient, n_times) as one estimate, or one per epoch.

    The data hold every ``step``-th sample of each epoch.
    """
    shape = recording.shape(part)
    length = -(-shape[-1] // step)
    estimates = [
        make_estimate(
            sources,
            data[..., start : start + length],
            recording.tmin(part),
            step / recording.sfreq,
            indices=indices,
            vector=vector,
        )
        for start in range(0, data.shape[-1], length)
    ]
    return estimates if len(shape) == 2 else estimates[0]


def apply_by_state(
    recording: Recording,
    ch_names: list[str],
    labels: list[Array] | None,
    function: Callable[[int, Array], Array],
    sources: Sources,
    indices: Array,
    vector: bool = False,
) -> Any:
    """Turn data into estimates block by block, each sample by its state's rule.

    ``function(state, data)`` maps (n_channels, n_times) to (n_selected, 1 or 3,
    n_times). Samples labelled -1 give zero.
    """
    width = sources.n_orient if vector else 1
    check_output_size(recording, len(indices) * (3 if vector else 1))
    step = max(1, _BLOCK // len(indices))
    results = []
    for part in range(len(recording.parts)):
        result = np.zeros((len(indices), width, recording.size(part)))
        for span, block in recording.everything(part, ch_names):
            state = np.zeros(block.shape[1]) if labels is None else labels[part][span]
            for index in np.unique(state[state >= 0]):
                members = np.flatnonzero(state == index)
                for start in range(0, len(members), step):
                    own: Any = members[start : start + step]
                    if own[-1] - own[0] == len(own) - 1:  # slices are much faster
                        own = slice(own[0], own[-1] + 1)
                    values = function(int(index), block[:, own])
                    if values.shape[1] > width:
                        values = np.linalg.norm(values, axis=1, keepdims=True)
                    result[..., span][..., own] = values
        results.append(
            wrap_estimates(recording, part, sources, result, indices, vector)
        )
    return recording.unwrap(results)


def state_labels(
    recording: Recording, states: Any, had_states: bool, n_states: int
) -> list[Array] | None:
    """Check the states given to ``apply`` against those of the fit."""
    if states is None and had_states:
        raise ValueError("This estimator was fitted with states. Pass them here too.")
    if states is None:
        return None
    if not had_states:
        raise ValueError(
            "This estimator was fitted without states. Omit them here too, and pass a "
            "label as label=."
        )
    labels, _ = recording.labels(states)
    for each in states if isinstance(states, list | tuple) else [states]:
        # Only a model's states are sure to count those that are never visited.
        if each.probabilities is not None and each.n_states != n_states:
            raise ValueError(
                f"These are {each.n_states} states, and the fit had {n_states}. Predict "
                "them with the same segmenter."
            )
    if (highest := max(each.max() for each in labels)) >= n_states:
        raise ValueError(
            f"The states go up to {highest}, but the fit knows only 0 to {n_states - 1}."
        )
    return labels
