"""Bayesian model averaging (López et al. 2012, eq. 20 and 21)."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from .._base import Estimator, apply_by_state, state_labels
from .._checks import check_number, make_rng
from .._logging import verbose
from .._typing import Array
from ..cortex import Sources, label_indices, make_map
from ..evidence.grid import credible_set
from ..evidence.sparse import times
from ..sensors import Recording, SensorSpace
from ..sensors.recording import TIMED

_PEAK_DRAWS = 100  # of the sources, for each model


def occams_window(
    log_density: Array, odds: float, count: int, rng: np.random.Generator
) -> Array:
    """Pick ``count`` posterior draws, of those within ``odds`` of the best."""
    inside = np.flatnonzero(log_density >= log_density.max() - np.log(odds))
    return rng.choice(inside, count, replace=len(inside) < count)


@dataclass(frozen=True)
class ModelAverage:
    """The linear estimators of equally probable models, on one space and one mesh.

    Attributes
    ----------
    sources : Sources
        The sources.
    space : SensorSpace
        The whitened space.
    kernels : array, shape (n_models, n_states, n_sources, n_orient, n_modes)
        In single precision, to halve the memory.
    variances : array, shape (n_models, n_states, n_sources)
        The posterior variances, summed over orientations.
    has_states : bool
        Whether the fit had states.
    """

    sources: Sources
    space: SensorSpace
    kernels: Array
    variances: Array
    has_states: bool

    def means(self, state: int, indices: Array, data: Array) -> Any:
        """Yield each model's estimate (n_selected, n_orient, n_times) from sensor data."""
        white = self.space.whitener @ data
        for kernel in self.kernels[:, state]:
            yield times(kernel[indices].astype(float), white)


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

    probability: Any
    indices: Array
    radius: float

    def __repr__(self) -> str:
        return f"<PeakRegion | {len(self.indices)} sources, {self.radius * 1e3:.1f} mm>"


class Averaging(Estimator):
    """An estimator whose source estimates are averaged over models."""

    _average: ModelAverage
    rng: Any

    def _prepare(
        self, inst: Any, states: Any, label: Any
    ) -> tuple[Recording, Any, Array]:
        check_is_fitted(self)
        average, recording = self._average, Recording(inst, kinds=TIMED)
        average.space.check(recording)
        labels = state_labels(
            recording, states, average.has_states, average.kernels.shape[1]
        )
        return recording, labels, label_indices(average.sources, label)

    def _map(
        self,
        prepared: tuple[Recording, Any, Array],
        function: Callable[[int, Array], Array],
        vector: bool = False,
    ) -> Any:
        (recording, labels, indices), average = prepared, self._average
        names = average.space.ch_names
        return apply_by_state(
            recording, names, labels, function, average.sources, indices, vector
        )

    @verbose
    def apply(
        self, inst: Any, states: Any = None, *, label: Any = None, vector: bool = False
    ) -> Any:
        """Estimate the source currents, averaged over the probable models.

        The source priors are those learned at fit. For other activity, fit a
        :class:`mne_peb.PEBInverse` with the best model.

        Parameters
        ----------
        inst : Evoked | Epochs | Raw | list
            Data with the channels, projectors and head position of the fit.
        states : StateSequence | list of StateSequence | None
            Needed if the fit had states.
        label : Label | list of Label | array of int | None
            Keep only these sources.
        vector : bool
            As for :meth:`mne_peb.PEBInverse.apply`.

        Returns
        -------
        stc : SourceEstimate | list of SourceEstimate
            In A m.
        """
        prepared = self._prepare(inst, states, label)
        kernels = self._average.kernels.mean(axis=0, dtype=float)[:, prepared[2]]
        whitener = self._average.space.whitener
        return self._map(
            prepared, lambda state, data: times(kernels[state], whitener @ data), vector
        )

    @verbose
    def source_std(self, inst: Any, states: Any = None, *, label: Any = None) -> Any:
        """Give the standard deviation of :meth:`apply`, within and between models.

        Parameters
        ----------
        inst : Evoked | Epochs | Raw | list
            Data as noisy as those of the fit.
        states : StateSequence | list of StateSequence | None
            Needed if the fit had states.
        label : Label | list of Label | array of int | None
            Keep only these sources.

        Returns
        -------
        stc : SourceEstimate | list of SourceEstimate
            In A m, for each source and sample.
        """
        prepared = self._prepare(inst, states, label)
        average, indices = self._average, prepared[2]
        within, count = average.variances.mean(axis=0)[:, indices], len(average.kernels)

        def std(state: int, data: Array) -> Array:
            total: Any = 0
            squares: Any = 0
            for mean in average.means(state, indices, data):
                total, squares = total + mean / count, squares + mean**2 / count
            between = np.maximum(squares - total**2, 0).sum(axis=1, keepdims=True)
            return np.sqrt(between + within[state][:, None, None])

        return self._map(prepared, std)

    @verbose
    def peak_region(
        self,
        evoked: Any,
        time: float | None = None,
        *,
        level: float = 0.95,
        label: Any = None,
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
        check_is_fitted(self)
        check_number("level", level, 0, 1, strict=True)
        average, recording = self._average, Recording([evoked], kinds=["Evoked"])
        check_number("time", time, evoked.times[0], evoked.times[-1], optional=True)
        check_number("state", state, 0, average.kernels.shape[1] - 1)
        average.space.check(recording)
        indices = label_indices(average.sources, label)
        data = recording.read(recording.stretches[0], average.space.ch_names)
        strength = np.linalg.norm(average.space.whitener @ data, axis=0)
        sample = (
            strength.argmax() if time is None else np.abs(evoked.times - time).argmin()
        )
        rng, counts = make_rng(self.rng), np.zeros(len(indices))
        means = average.means(state, indices, data[:, [sample]])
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
