"""A cluster test of subjects' maps on fsaverage."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import mne
import numpy as np
import pandas as pd
from scipy import sparse, stats

from .._common.checks import check_int, check_number, make_rng
from .._common.typing import Array, Seed
from .design import ALPHA, check_sizes, least_p
from .flips import VARIANCE_FLOOR
from .mesh import N_FINE, gaussians, group_mesh, row_means
from .two_groups import TwoGroups

COLUMNS = "p mni_x mni_y mni_z region time tmin tmax effect t n_vertices".split()
# The columns and the vertices of each cluster's members.
Clusters = list[tuple[Array, Array]]


@dataclass(frozen=True, repr=False)
class ClusterTest:
    """The result of :func:`mne_peb.cluster_test`.

    A cluster's p says that the conditions differ. It does not say that they differ at each
    of its vertices and times, so its edges are no finding.

    Attributes
    ----------
    clusters : pandas.DataFrame
        A row per cluster, the most significant first: its corrected ``p``; the MNI
        coordinates in mm, ``region``, ``time``, ``effect`` and ``t`` of its largest effect;
        ``tmin`` and ``tmax``, the centres of its first and last window; and ``n_vertices``.
    effect, t : mne.SourceEstimate
        The mean map, or the difference between the groups' means; and its t values.
    p : mne.SourceEstimate
        Each cluster's p at its own vertices and times, and one elsewhere.
    """

    clusters: pd.DataFrame
    effect: mne.SourceEstimate
    t: mne.SourceEstimate
    p: mne.SourceEstimate

    def __repr__(self) -> str:
        count = np.count_nonzero(self.clusters["p"] < ALPHA)
        return (
            f"<ClusterTest | {count} of {len(self.clusters)} clusters with p < {ALPHA}>"
        )

    def significant(self, alpha: float = ALPHA) -> mne.SourceEstimate:
        """Give the effect within the significant clusters, and zero elsewhere.

        Parameters
        ----------
        alpha : float
            The level.

        Returns
        -------
        stc : mne.SourceEstimate
            On fsaverage.
        """
        check_number("alpha", alpha, 0, 1)
        stc = self.effect.copy()
        stc.data[self.p.data >= alpha] = 0
        return stc


class _Reader:
    """Smooths maps onto the group's mesh, and checks that they share their times."""

    def __init__(self, fwhm: float) -> None:
        self.smoothing = row_means(gaussians(fwhm))
        self.times: Array | None = None
        self.tstep = 1.0

    def read(self, stc: mne.SourceEstimate) -> Array:
        """Give one map, shape (n_times, n_vertices)."""
        if not isinstance(stc, mne.SourceEstimate) or len(stc.data) != 2 * N_FINE:
            raise ValueError(
                "Each map must be on fsaverage, as FsaverageMorph gives it."
            )
        if self.times is None:
            self.times = stc.times
            self.tstep = stc.tstep
        if len(stc.times) != len(self.times) or not np.allclose(
            stc.times, self.times, 0, self.tstep / 4
        ):
            raise ValueError(
                "The maps differ in their times. Give all subjects the same time window "
                "and sampling rate."
            )
        if not np.isfinite(stc.data).all() or np.iscomplexobj(stc.data):
            raise ValueError("The maps must be real and finite.")
        return (self.smoothing @ stc.data).T


@dataclass(frozen=True)
class _Tested:
    """Maps of the effect and its t, shape (n_times, n_vertices), and their clusters."""

    effect: Array
    t: Array
    clusters: Clusters
    p: Array


def _test_against_zero(values: Array, options: dict[str, Any]) -> _Tested:
    """Flip the signs of maps, shape (n_subjects, n_times, n_vertices)."""
    _, clusters, p, _ = mne.stats.spatio_temporal_cluster_1samp_test(
        values,
        stat_fun=partial(mne.stats.ttest_1samp_no_p, sigma=VARIANCE_FLOOR),
        tail=0,
        adjacency=group_mesh().neighbours,
        **options,
    )
    with np.errstate(invalid="ignore", divide="ignore"):  # where no subject has sources
        t = np.nan_to_num(mne.stats.ttest_1samp_no_p(values), posinf=0, neginf=0)
    return _Tested(values.mean(axis=0), t, list(clusters), p)


def _permute_groups(
    values: Array, groups: TwoGroups, options: dict[str, Any]
) -> tuple[Clusters, Array, Array]:
    """Give the clusters of either sign, their p values and their sums of t.

    Between groups, MNE keeps only each permutation's largest positive cluster, which would
    halve p. So it is given the cortex twice, and tests the second copy for minus t.
    """
    n_times, n_vertices = values.shape[1:]

    def both_signs(*samples: Array) -> Array:
        first_copy = np.concatenate(
            [each.reshape(len(each), n_times, 2, -1)[:, :, 0] for each in samples]
        )
        t = groups.t(first_copy.reshape(len(values), -1), VARIANCE_FLOOR)
        t = t.reshape(n_times, n_vertices)
        return np.hstack([t, -t]).ravel()

    twice = np.tile(values, 2)
    t, clusters, p, _ = mne.stats.spatio_temporal_cluster_test(
        [twice[groups.is_first], twice[~groups.is_first]],
        stat_fun=both_signs,
        tail=1,
        adjacency=sparse.block_diag([group_mesh().neighbours] * 2, "coo"),
        **options,
    )
    masses = np.array([t[members].sum() for members in clusters])
    return [(times, vertices % n_vertices) for times, vertices in clusters], p, masses


def _test_between(values: Array, groups: TwoGroups, options: dict[str, Any]) -> _Tested:
    """Permute the subjects. If the groups differ in spread, also flip their signs."""
    flat = values.reshape(len(values), -1)
    to_permute, to_flip = groups.null_residuals(flat)
    clusters, p, masses = _permute_groups(
        to_permute.reshape(values.shape), groups, options
    )
    if to_flip is not None and clusters:
        *_, null_masses = mne.stats.spatio_temporal_cluster_1samp_test(
            to_flip.reshape(values.shape),
            stat_fun=partial(groups.t, floor=VARIANCE_FLOOR),
            tail=0,
            adjacency=group_mesh().neighbours,
            **options,
        )
        as_large = np.abs(null_masses)[:, None] >= masses * (1 - 1e-9)
        p = np.maximum(p, as_large.mean(axis=0))
    effect, t = (
        each.reshape(values.shape[1:])
        for each in (groups.contrast @ flat, groups.t(flat))
    )
    return _Tested(effect, t, clusters, p)


def cluster_test(
    maps: Iterable[mne.SourceEstimate],
    others: Iterable[mne.SourceEstimate] | None = None,
    *,
    n_trials: Sequence[Sequence[float]] | None = None,
    fwhm: float = 0.012,
    threshold: float = 0.1,
    n_permutations: int = 1024,
    rng: Seed = None,
    n_jobs: int | None = None,
) -> ClusterTest:
    """Test subjects' maps against zero, or between two groups, by clusters.

    This smooths the maps, and runs MNE's two-sided cluster permutation test on them, which
    corrects over space and time. Two groups need not be equal in size or in spread.

    Parameters
    ----------
    maps : iterable of mne.SourceEstimate
        One for each subject: a :meth:`~mne_peb.PEBInverse.strength_contrast`, morphed to
        fsaverage. A generator keeps memory low.
    others : iterable of mne.SourceEstimate | None
        Those of a second group of subjects. The effect is then ``maps`` minus ``others``.
    n_trials : list of list of float | None
        Each subject's number of trials, in a list for each of the two groups. If the groups
        differ in it, the test leaves out what that could explain. Give it for averages.
    fwhm : float
        The smoothing along the cortex, in metres.
    threshold : float
        The uncorrected two-sided p below which vertices form clusters. For this, a tenth of
        the map's largest variance is added to every vertex's, which holds back leakage.
    n_permutations : int
        The most permutations.
    rng : int | numpy.random.Generator | None
        Seeds them.
    n_jobs : int | None
        How many processes share them.

    Returns
    -------
    result : ClusterTest
        The table of clusters, and maps on fsaverage's ico4 vertices.

    See Also
    --------
    mne_peb.viz.plot_clusters : Draw the result.
    mne_peb.GroupPrior : Sharpen the maps first.

    References
    ----------
    Maris and Oostenveld (2007). J. Neurosci. Methods 164:177.

    Examples
    --------
    >>> morph = mne_peb.FsaverageMorph(forward["src"])
    >>> rng = np.random.default_rng(0)
    >>> stc = morph.apply(inverse.source_rms_)
    >>> maps = [stc * rng.normal(1, 0.1) - 1e-12 for subject in range(6)]  # stand-ins
    >>> result = mne_peb.cluster_test(maps, rng=0)
    >>> print(result.clusters["p"].min())  # the least that six subjects allow
    0.03125
    """
    check_number("fwhm, in metres,", fwhm, 0, 0.05)
    check_number("threshold", threshold, 0, 1, strict=True)
    check_int("n_permutations", n_permutations, 100)
    reader = _Reader(fwhm)
    groups = [maps] if others is None else [maps, others]
    samples = [np.array([reader.read(stc) for stc in group]) for group in groups]
    sizes = [len(sample) for sample in samples]
    check_sizes(sizes)
    if others is None and samples[0].min() >= 0 and samples[0].any():
        raise ValueError(
            "These maps are magnitudes, which always exceed zero. Test a difference "
            "between conditions, or between groups."
        )
    if others is None and n_trials is not None:
        raise ValueError("n_trials must be two lists, and needs two groups.")

    options = dict(
        threshold=stats.t.isf(threshold / 2, sum(sizes) - len(sizes)),
        n_permutations=n_permutations,
        rng=np.random.RandomState(make_rng(rng).integers(2**31)),
        n_jobs=n_jobs,
        buffer_size=None,  # the variance's floor needs the whole map
        verbose="error",
    )
    values = np.concatenate(samples)
    if others is None:
        tested = _test_against_zero(values, options)
    else:
        tested = _test_between(values, TwoGroups.of(sizes, n_trials), options)
    # Random permutations of a few subjects repeat.
    p = np.maximum(tested.p, least_p(sizes))
    p_map = np.ones(tested.effect.shape)
    for members, value in zip(tested.clusters, p, strict=True):
        p_map[members] = value
    assert reader.times is not None
    # A single column is a map of power, or of a whole window.
    times = reader.times if len(reader.times) > 1 else np.array([np.nan])
    table = cluster_table(tested.clusters, p, tested.effect, tested.t, times)
    estimates = [
        group_mesh().estimate(each.T, reader.times[0], reader.tstep)
        for each in (tested.effect, tested.t, p_map)
    ]
    return ClusterTest(table, *estimates)


def cluster_table(
    clusters: Clusters, p: Array, effect: Array, t: Array, times: Array
) -> pd.DataFrame:
    """Describe each cluster by its largest effect, which localises better than its t."""
    mesh = group_mesh()
    rows = []
    for (columns, vertices), value in zip(clusters, p, strict=True):
        top = np.abs(effect[columns, vertices]).argmax()
        peak = columns[top], vertices[top]
        place = [*mesh.positions[peak[1]] * 1e3, str(mesh.regions[peak[1]])]
        span = times[[peak[0], columns.min(), columns.max()]]
        rows.append([value, *place, *span, effect[peak], t[peak], len(set(vertices))])
    table = pd.DataFrame(rows, columns=COLUMNS)
    return table.sort_values(
        ["p", "n_vertices"], ascending=[True, False], ignore_index=True
    )
