"""All that a study keeps of one subject, with its lead field on the group's mesh."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TypeVar

import mne
import numpy as np
from scipy import linalg, sparse
from scipy.interpolate import make_interp_spline
from scipy.spatial import KDTree

from .._base.arrays import outer_sum, source_products
from .._base.typing import Array
from .._data.conditions import Condition, matching, preparation_of
from .._data.recording import Recording
from .._data.whitening.space import SensorSpace, make_sensor_space
from .._data.window import band_limit
from .._forward.group_mesh import group_mesh
from .._forward.morph import FsaverageMorph
from .._forward.parcellation import is_registered
from .._forward.sources import Sources, read_sources
from .._inverse.model import read_in_modes
from .._localize.findings import ALL
from .._localize.inputs import Inputs
from .powers import conditions_of_power, power_moments

_MOST_MODES = 64
# The noise's share of the variance: MNE's, for an average. It is the same for everyone, so
# that neither a condition's noise nor a group's changes how much a current is shrunk.
_NOISE_SHARE = 1 / 9
_N_STEPS = 8
# A vertex takes the field of the nearest source, if that is this near in metres.
_NEAR = 0.01

_Value = TypeVar("_Value")
# The names of some channels, and so many of their samples.
Excerpt = tuple[list[str], Array]
_EXCERPT_TIMES = 16


def _to_mesh(inputs: Inputs, sources: Sources) -> sparse.csr_array:
    """Give each vertex of the mesh its sources: by the sphere, or else in MNI space."""
    mesh, atlas, folder = group_mesh(), inputs.atlas, inputs.options.subject_folder
    if folder is not None and not atlas.is_template and sources.kind == "surface":
        surf = Path(folder).expanduser() / "surf"
        if is_registered(surf.parent):
            return FsaverageMorph(inputs.forward["src"], surf).matrix[mesh.among_fine]
    if not atlas.has_mni:
        raise ValueError(
            "This head cannot be matched to fsaverage. Give the FreeSurfer folder that has "
            "its surf/?h.sphere.reg or its mri/transforms/talairach.xfm."
        )
    tree = KDTree(atlas.to_mni(sources.positions) / 1e3)
    distances, nearest = tree.query(mesh.positions)
    is_near = distances <= max(_NEAR, sources.spacing())
    entries = is_near * 1.0, (np.arange(len(mesh)), nearest)
    return sparse.csr_array(entries, (len(mesh), len(sources)))


def _regions_on_mesh(inputs: Inputs, weights: sparse.csr_array) -> Array | None:
    """Give each vertex of the mesh its region in the user's atlas, if there is one."""
    if inputs.atlas.parcellation is None:
        return None
    nearest = np.ravel(weights.argmax(axis=1))
    return np.where(np.ravel(weights.sum(axis=1)) > 0, inputs.atlas.names[nearest], "")


def _turn_to_mni(inputs: Inputs) -> Array:
    """Give the rotation from the head's axes to MNI's, or else to the MRI's."""
    atlas = inputs.atlas
    moved = (atlas.to_mni if atlas.has_mni else atlas.to_mri)(np.eye(4, 3))
    return linalg.polar((moved[:3] - moved[3]).T)[0]


def fields_on_mesh(inputs: Inputs) -> tuple[SensorSpace, Array, Array | None]:
    """Give a recording's whitened modes, fields (n_vertices, 3, n_modes) and regions."""
    is_fixed = mne.forward.is_fixed_orient(inputs.forward)
    sources, forward = read_sources(inputs.forward, "fixed" if is_fixed else "free")
    data = inputs.data
    is_whole = inputs.options.fits_patterns
    recording = Recording(data.inst if is_whole else data.independent_evokeds)
    space, _ = make_sensor_space(
        recording, inputs.noise.cov, forward["info"], rank=inputs.noise.rank
    )
    space, gain = read_in_modes(forward, space, _MOST_MODES)
    if sources.normals is not None:
        gain = sources.normals[:, :, None] * gain
    gain = (_turn_to_mni(inputs) @ gain).reshape(len(gain), -1)
    weights = _to_mesh(inputs, sources)
    gain = (weights @ gain).reshape(-1, 3, space.n_modes)
    return space, gain, _regions_on_mesh(inputs, weights)


def eloreta(gain: Array) -> tuple[Array, Array]:
    """Give eLORETA's variances, and the inverse of the covariance that they give the data.

    A vertex's three components share one variance, since MEG does not see a radial one.
    """
    n_modes = gain.shape[2]
    variances = np.ones(len(gain))
    for step in range(_N_STEPS):
        signal = outer_sum(gain, variances)
        noise = _NOISE_SHARE * np.trace(signal) / n_modes * np.eye(n_modes)
        inverse = np.linalg.inv(signal + noise)
        if step < _N_STEPS - 1:
            seen = source_products(gain, inverse)
            variances = np.where(seen > 0, seen, np.inf) ** -0.5
            variances /= variances.mean()
    return variances, inverse


@dataclass(frozen=True, eq=False)
class Subject:
    """A subject's averages, and the inverse that takes them to the group's mesh.

    Attributes
    ----------
    conditions : list of str
        The averages' names.
    counts : array, shape (n_conditions,)
        Their numbers of trials.
    waves : array, shape (n_conditions, n_modes, n_times)
        The whitened averages.
    times : array, shape (n_times,)
        In seconds.
    gain : array, shape (n_vertices, 3, n_modes)
        The whitened fields of dipoles along the MNI axes.
    variances, inverse : array, shape (n_vertices,) and (n_modes, n_modes)
        The prior, and the inverse of the data's covariance under it.
    source_error : float
        The root mean square error of a source's location that the head brings, in metres.
    preparations : dict
        Each average's filters and baseline, in words.
    excerpts : dict
        A few samples of each average, by channel. They show which is made of others.
    powers : array, shape (n_conditions, 2, n_modes, n_modes) | None
        In place of the averages: each condition's ``power_moments``.
    measure : "evoked" | "induced" | "steady"
        What those are of.
    regions : array of str, shape (n_vertices,) | None
        Those of the user's atlas. None for Desikan-Killiany's.
    """

    conditions: list[str]
    counts: Array
    waves: Array
    times: Array
    gain: Array
    variances: Array
    inverse: Array
    source_error: float
    preparations: dict[str, list[str]] = field(default_factory=dict)
    excerpts: dict[str, Excerpt] = field(default_factory=dict)
    powers: Array | None = None
    measure: str = "evoked"
    regions: Array | None = None

    @classmethod
    def of(cls, inputs: Inputs, condition: str | None = None) -> "Subject":
        """Average a recording, and invert its lead field.

        The whole recording's ``condition`` becomes its averages' name, or a tag of each.
        """
        if inputs.options.fits_patterns:
            return cls._of_powers(inputs, condition)
        if inputs.data.is_ongoing:
            raise ValueError(
                "These are ongoing data, with no response. Name the conditions to cut "
                "trials around."
            )
        space, gain, regions = fields_on_mesh(inputs)
        evokeds, band = inputs.data.evokeds, inputs.options.band
        names = [each.name for each in inputs.data.conditions]
        if condition and not matching(condition, names):
            evokeds = inputs.data.independent_evokeds  # a tag pools them all
            names = [each.comment for each in evokeds]
            names = (
                [f"{condition}/{n}" for n in names] if len(names) > 1 else [condition]
            )
        first = evokeds[0]
        if not all(np.array_equal(each.times, first.times) for each in evokeds):
            raise ValueError("The averages differ in their times. Crop them alike.")
        space.check(Recording(evokeds))
        time_courses = [
            space.whitener @ each.get_data(space.ch_names) for each in evokeds
        ]
        if band is not None:
            time_courses = [
                band_limit(each, first.info["sfreq"], band) for each in time_courses
            ]
        named = dict(zip(names, evokeds, strict=True))
        some = np.linspace(0, len(first.times) - 1, _EXCERPT_TIMES).astype(int)
        return cls(
            names,
            np.array([max(each.nave, 1) for each in evokeds], float),
            np.array(time_courses),
            first.times.copy(),
            gain.astype(np.float32),
            *eloreta(gain),
            inputs.source_error,
            {name: [preparation_of(each, band)] for name, each in named.items()},
            {
                name: (space.ch_names, each.get_data(space.ch_names)[:, some])
                for name, each in named.items()
            },
            regions=regions,
        )

    @classmethod
    def _of_powers(cls, inputs: Inputs, name: str | None) -> "Subject":
        """Keep each condition's induced power or steady response, which has no times."""
        data, options = inputs.data, inputs.options
        space, gain, regions = fields_on_mesh(inputs)
        conditions = conditions_of_power(data.conditions, options)
        conditions = conditions or [Condition(name or ALL, data.inst)]
        names = [each.name for each in conditions]
        if name and not matching(name, names):
            names = [f"{name}/{n}" for n in names] if len(names) > 1 else [name]
        is_raw = isinstance(data.inst, mne.io.BaseRaw)
        return cls(
            names,
            np.array(
                [1.0 if is_raw else each.evoked.nave for each in conditions], float
            ),
            np.zeros((len(names), space.n_modes, 2)),
            np.array([0.0, 1.0]),
            gain.astype(np.float32),
            *eloreta(gain),
            inputs.source_error,
            {
                name: [preparation_of(each.recording, options.band)]
                for name, each in zip(names, conditions, strict=True)
            },
            powers=np.array(
                [power_moments(each, space, options) for each in conditions]
            ),
            measure="steady" if options.frequencies else "induced",
            regions=regions,
        )

    def kernel(self) -> Array:
        """Give the inverse, from whitened data to A m: (n_vertices, 3, n_modes)."""
        flat = self.gain.reshape(-1, len(self.inverse)) @ self.inverse
        return self.variances[:, None, None] * flat.reshape(self.gain.shape)

    def has(self, condition: str) -> bool:
        """Tell whether it has an average of that name, or with those tags."""
        return bool(matching(condition, self.conditions))

    def preparation(self, condition: str) -> str:
        """Say how the averages of a name or a tag were prepared."""
        own = matching(condition, self.preparations)
        return " and ".join(
            sorted({t for name in own for t in self.preparations[name]})
        )

    def covers(self, times: Array) -> bool:
        """Tell whether its averages span some times, to half a sample."""
        slack = (self.times[1] - self.times[0]) * 0.501
        return bool(
            self.times[0] - slack <= times[0] and times[-1] <= self.times[-1] + slack
        )

    def resampled(self, times: Array) -> Array:
        """Give the averages at other times. Beyond its own they keep their last value."""
        within = np.clip(times, self.times[0], self.times[-1])
        return make_interp_spline(self.times, self.waves, 1, axis=2)(within)

    def shares(self, conditions: Sequence[str]) -> tuple[Array, Array]:
        """Give its averages' shares in some conditions or tags, and those ones' trials."""
        counts = np.array(
            [
                self.counts * np.isin(self.conditions, matching(name, self.conditions))
                for name in conditions
            ]
        )
        totals = counts.sum(axis=1)
        return counts / totals[:, None], totals

    def select(self, conditions: Sequence[str], times: Array) -> tuple[Array, Array]:
        """Give some conditions' averages and counts. A tag pools its own by trials."""
        shares, totals = self.shares(conditions)
        return np.tensordot(shares, self.resampled(times), 1), totals


class Fetched(Mapping[str, _Value]):
    """Subjects' data that are fetched when they are needed, as from a file."""

    def __init__(self, names: list[str], fetch: Callable[[str], _Value]) -> None:
        self._names = dict.fromkeys(names)
        self._fetch = fetch

    def __getitem__(self, name: str) -> _Value:
        if name not in self._names:
            raise KeyError(name)
        return self._fetch(name)

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)


def merged(recordings: Sequence[Subject]) -> Subject:
    """Join one subject's recordings, and pool the averages of one name by their trials.

    All go through one inverse, so that conditions in different files compare. For that, the
    data of the others are taken to the sensors of the one with the fewest modes.
    """
    first = min(recordings, key=lambda each: len(each.inverse))
    if len(recordings) == 1:
        return first
    times = first.times[
        [all(r.covers(t[None]) for r in recordings) for t in first.times]
    ]
    if len(times) < 2:
        raise ValueError("The subject's recordings have no times in common.")
    sums: dict[str, Array] = defaultdict(
        lambda: np.zeros((len(first.inverse), len(times)))
    )
    counts: dict[str, float] = defaultdict(float)
    preparations: dict[str, list[str]] = defaultdict(list)
    powers: dict[str, Array] = defaultdict(lambda: np.zeros(()))
    target = first.gain.reshape(-1, len(first.inverse)).astype(float)
    for each in recordings:
        own = each.gain.reshape(len(target), -1).astype(float)
        to_first = target.T @ own @ np.linalg.pinv(own.T @ own, 1e-8, hermitian=True)
        time_courses = to_first @ each.resampled(times)
        for name, texts in each.preparations.items():
            preparations[name] += texts
        for name, count, time_course in zip(
            each.conditions, each.counts, time_courses, strict=True
        ):
            sums[name] += count * time_course
            counts[name] += count
        if each.powers is not None:
            for name, count, own in zip(
                each.conditions, each.counts, each.powers, strict=True
            ):
                powers[name] = powers[name] + count * to_first @ own @ to_first.T
    return replace(
        first,
        conditions=list(counts),
        counts=np.array(list(counts.values())),
        waves=np.array([sums[name] / counts[name] for name in counts]),
        times=times,
        powers=np.array([powers[n] / counts[n] for n in counts]) if powers else None,
        preparations=dict(preparations),
        excerpts={n: e for each in recordings for n, e in each.excerpts.items()},
    )
