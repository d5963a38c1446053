"""Deep structures that a source may lie in, beside the forward's own sources."""

from dataclasses import dataclass, replace

import mne
import numpy as np

from .._common.checks import check_type, name_list
from .._common.typing import Array
from .._cortex import read_gain, read_sources
from .._evidence.groups import times


@dataclass(frozen=True)
class DeepSources:
    """Their whitened lead field (n, 3, n_modes), their places and their structures."""

    gain: Array
    positions: Array
    names: list[str]

    @classmethod
    def read(
        cls, forward: mne.Forward, ch_names: list[str], operator: Array
    ) -> "DeepSources":
        """Read a forward, whose source spaces are structures, through an operator."""
        check_type("deep_forward", forward, mne.Forward, "an mne.Forward or None")
        if lost := [name for name in ch_names if name not in forward.ch_names]:
            raise ValueError(f"deep_forward lacks the channels {name_list(lost)}.")
        sources, forward = read_sources(forward, "free")
        names = [
            each.get("seg_name") or "deep"
            for each in forward["src"]
            for _ in each["vertno"]
        ]
        gain = read_gain(forward, ch_names, operator)
        return cls(gain, np.asarray(sources.positions), names)

    def through(self, operator: Array) -> "DeepSources":
        """Give them in other modes, by an operator (n_new, n_modes)."""
        return replace(self, gain=times(self.gain, operator.T))
