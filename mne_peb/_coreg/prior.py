"""What poses are plausible before the data are seen."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.stats import chi2

from .._common.checks import check_number, check_option
from .._common.typing import Array
from .pose import AXES

# Translation in metres and rotation in degrees: a standard deviation, or a half-width.
_DEFAULTS = {"gaussian": (0.010, 7.0), "uniform": (0.020, 15.0)}
_CUTOFF = 3.5  # standard deviations


@dataclass(frozen=True)
class PosePrior:
    """A Gaussian or uniform prior about the zero pose.

    Attributes
    ----------
    free : array of int
        The axes that may move.
    scales : array, shape (6,)
        Standard deviations, or half-widths.
    gaussian : bool
        Which of the two.
    """

    free: Array
    scales: Array
    gaussian: bool

    @classmethod
    def from_settings(
        cls,
        kind: str,
        translation: float | None,
        rotation: float | None,
        axes: str | Sequence[str],
    ) -> "PosePrior":
        """Check the settings of :class:`mne_peb.CoregSearch`, and build the prior."""
        check_option("pose_prior", kind, _DEFAULTS)
        check_number(
            "translation, in metres,", translation, 0, 0.2, strict=True, optional=True
        )
        check_number(
            "rotation, in degrees,", rotation, 0, 90, strict=True, optional=True
        )
        names = [axes] if isinstance(axes, str) else list(axes)
        for name in names or [""]:
            check_option("Each of axes", name, AXES)
        scales = translation or _DEFAULTS[kind][0], rotation or _DEFAULTS[kind][1]
        free = np.flatnonzero(np.isin(AXES, names))
        return cls(free, np.repeat(scales, 3), kind == "gaussian")

    @property
    def limits(self) -> Array:
        """How far each axis may go."""
        return self.scales * (_CUTOFF if self.gaussian else 1)

    @property
    def std(self) -> Array:
        """The standard deviation on each axis; zero for those held fixed."""
        return self.embed(self.scales[self.free]) / (1 if self.gaussian else np.sqrt(3))

    def embed(self, values: Array) -> Array:
        """Turn values on the free axes, (..., n_free), into poses (..., 6)."""
        poses = np.zeros((*values.shape[:-1], 6))
        poses[..., self.free] = values
        return poses

    def admits(self, pose: Array) -> bool:
        """Tell whether a pose is within the limits."""
        return bool(np.all(np.abs(pose) <= self.limits * (1 + 1e-9)))

    def log_density(self, pose: Array) -> float:
        """Give the log density within the limits, up to a constant."""
        return float(-self.gaussian * np.sum((pose / self.scales) ** 2) / 2)

    def gradient(self, pose: Array) -> Array:
        """Give the gradient of :meth:`log_density`."""
        return -float(self.gaussian) * pose / self.scales**2

    def is_extreme(self, pose: Array) -> bool:
        """Tell whether a pose is at the limits, or beyond 99.9% of the prior."""
        improbable = -2 * self.log_density(pose) > chi2.ppf(0.999, len(self.free))
        return bool(improbable or np.any(np.abs(pose) > 0.95 * self.limits))
