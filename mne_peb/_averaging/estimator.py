"""What an estimator that averages over models adds to one that does not."""

from dataclasses import dataclass
from typing import Protocol, TypeVar

import mne
import numpy as np

from .._applying.linear import LinearEstimator
from .._common.checks import check_number, make_rng
from .._common.logging import verbose
from .._common.mne_types import Estimate, Region
from .._common.typing import Array, Seed
from .._cortex import label_indices, make_map
from .._evidence.grid import credible_set
from .._whitening import Recording
from .average import ModelAverage

_PEAK_DRAWS = 100  # of the sources, for each model


class _HasAverage(Protocol):
    @property
    def average(self) -> ModelAverage: ...


_Record = TypeVar("_Record", bound=_HasAverage)


@dataclass(frozen=True, repr=False)
class PeakRegion:
    """Where the strongest source may be.

    Attributes
    ----------
    probability : SourceEstimate
        Each source's probability of being the peak.
    indices : array of int
        The credible region, as positions among the sources, most probable first.
    radius : float
        The farthest that any of them is from the first, in metres.
    """

    probability: Estimate
    indices: Array
    radius: float

    def __repr__(self) -> str:
        return f"<PeakRegion | {len(self.indices)} sources, {self.radius * 1e3:.1f} mm>"


class Averaging(LinearEstimator[_Record]):
    """An estimator whose source estimates are averaged over models."""

    rng: Seed

    def _linear_fit(self) -> ModelAverage:
        return self._fitted().average

    @verbose
    def peak_region(
        self,
        evoked: mne.Evoked,
        time: float | None = None,
        *,
        level: float = 0.95,
        label: Region | None = None,
        state: int = 0,
    ) -> PeakRegion:
        """Give the credible region of the location of the strongest current.

        As in the paper, sources are drawn from each model's posterior, independently.

        Parameters
        ----------
        evoked : Evoked
            The data.
        time : float | None
            The moment, in seconds. None is that of the strongest whitened field.
        level : float
            The probability that the region holds.
        label : Label | list of Label | array of int | None
            Look for the peak only among these sources.
        state : int
            Whose priors to use, if the fit had states.

        Returns
        -------
        region : PeakRegion
            The probability map and the region.
        """
        check_number("level", level, 0, 1, strict=True)
        average = self._linear_fit()
        recording = Recording([evoked], kinds=["Evoked"])
        check_number("time", time, evoked.times[0], evoked.times[-1], optional=True)
        check_number("state", state, 0, average.n_states - 1)
        average.space.check(recording)
        indices = label_indices(average.sources, label)
        data = recording.read(recording.stretches[0], average.space.ch_names)
        whitened = average.space.whitener @ data
        strength = np.linalg.norm(whitened, axis=0)
        sample = (
            strength.argmax() if time is None else np.abs(evoked.times - time).argmin()
        )
        rng = make_rng(self.rng)
        counts = np.zeros(len(indices))
        means = average.means(state, indices, whitened[:, [sample]])
        for mean, variance in zip(
            means, average.variances[:, state, indices], strict=True
        ):
            std = np.sqrt(variance / mean.shape[1])[:, None, None]
            draws = mean + std * rng.standard_normal((*mean.shape[:2], _PEAK_DRAWS))
            np.add.at(counts, np.sum(draws**2, axis=1).argmax(axis=0), 1)
        probability = counts / counts.sum()
        size = credible_set(probability, level).sum()
        region = indices[np.argsort(-probability, kind="stable")[:size]]
        points = average.sources.positions[region]
        radius = float(np.linalg.norm(points - points[0], axis=1).max())
        return PeakRegion(
            make_map(average.sources, probability, indices), region, radius
        )
