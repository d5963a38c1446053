"""Where a source's posterior reaches: its regions, and its credible region."""

from dataclasses import dataclass

import mne
import nibabel
import numpy as np
import pandas as pd
from scipy import special
from scipy.spatial.distance import cdist

from .._base.typing import Array
from .._forward.atlas import Atlas
from .._inverse.peaks import model_error
from .findings import Finding

_LEVEL = 0.95
_N_POINTS = 100
# A row names the regions that have this share.
_LEAST_SHARE = 0.05


def _least_within(density: Array) -> float:
    """Give the lowest density in the smallest set that holds the credible level."""
    ordered = np.sort(density[density > 0])[::-1]
    sums = np.cumsum(ordered, dtype=float)
    return float(ordered[np.searchsorted(sums, _LEVEL * sums[-1])])


@dataclass(frozen=True)
class Reach:
    """A source's posterior as a mix of Gaussians, which have the head model's error.

    Attributes
    ----------
    points : array, shape (n_points, 3)
        Their centres, in head coordinates.
    weights : array, shape (n_points,)
        Their shares.
    std : float
        Their standard deviation along each axis, in metres.
    candidates : array, shape (n_sources, 3)
        The forward's sources.
    """

    points: Array
    weights: Array
    std: float
    candidates: Array

    @classmethod
    def of(
        cls, finding: Finding, position: Array, source_error: float
    ) -> "Reach | None":
        """Give that of a row. A peak of a map has none."""
        if (source := finding.source_at(position)) is None:
            return None
        fit = finding.inverse.record_
        quantiles = (np.arange(_N_POINTS) + 0.5) / _N_POINTS * source.weights.sum()
        drawn = np.searchsorted(np.cumsum(source.weights), quantiles)
        drawn, counts = np.unique(drawn, return_counts=True)
        error = np.hypot(model_error(fit, source_error), source.asymmetry)
        weights, std = counts / _N_POINTS, float(error / np.sqrt(3))
        return cls(source.positions[drawn], weights, std, fit.sources.positions)

    def on_sources(self) -> Array:
        """Give each of the forward's sources its probability."""
        squares = cdist(self.points, self.candidates, "sqeuclidean")
        return self.weights @ special.softmax(-squares / (2 * self.std**2), axis=1)

    def regions(self, atlas: Atlas) -> str | None:
        """Name the regions with their shares, the largest first."""
        shares = pd.Series(self.on_sources()).groupby(atlas.names).sum()
        shares = shares.drop("", errors="ignore").sort_values(
            ascending=False, kind="stable"
        )
        named = [
            f"{name} {share:.0%}"
            for name, share in shares.items()
            if share >= _LEAST_SHARE
        ]
        return ", ".join(named) or None

    def label(self, atlas: Atlas, name: str) -> mne.Label | mne.BiHemiLabel:
        """Give the smallest part of the cortex that holds the credible level."""
        density = self.on_sources()
        density[density < _least_within(density)] = 0
        ends = np.cumsum([len(space.vertno) for space in atlas.spaces])[:-1]
        labels = []
        for space, own in zip(atlas.spaces, np.split(density, ends), strict=True):
            if space.hemi and own.any():
                values = space.on_vertices(own / density.max())
                inside = np.flatnonzero(values)
                labels.append(
                    mne.Label(
                        inside,
                        space.points[inside],
                        values[inside],
                        space.hemi,
                        name=name,
                        subject=atlas.subject,
                    )
                )
        if not labels:
            raise ValueError(
                f"{name} is not on a cortical surface. Use credible_image."
            )
        return (
            labels[0]
            if len(labels) == 1
            else mne.BiHemiLabel(labels[0], labels[1], name)
        )

    def image(self, atlas: Atlas) -> nibabel.Nifti1Image:
        """Give the density over its peak within that part of the volume, and else zero."""
        image = atlas.blurred(self.points, self.weights, self.std)
        density = np.asarray(image.dataobj)
        if density.any():
            density[density < _least_within(density)] = 0
        return image
