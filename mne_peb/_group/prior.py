"""A prior that the subjects of a group share."""

import functools
import tempfile
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import zip_longest
from pathlib import Path

import mne
import numpy as np
from scipy import sparse
from sklearn.utils.validation import check_is_fitted

from .._common.checks import check_int, check_number, check_type
from .._common.logging import logger, verbose
from .._common.parallel import one_thread
from .._common.typing import Array, PathLike, Verbose
from .._cortex.sources import same_vertices
from .._estimator import Estimator, Recorded, settings_at_fit
from .._evidence.noise import Noise
from .._evidence.reml import Moment
from .._evidence.shared import Member, shared_variances
from .._head import FsaverageMorph
from .._inverse import PEBInverse
from .._inverse.derived import fitted_gain
from .._saved_files import read_object, write_object
from .mesh import gaussians, group_mesh, row_means


@dataclass(frozen=True, repr=False, eq=False)
class GroupFit:
    """All that :class:`mne_peb.GroupPrior` has learned.

    Attributes
    ----------
    variances : array, shape (n_vertices,)
        The variance of the patch around each vertex of the group's mesh.
    fwhm : float
        The patches' width, in metres.
    n_subjects : int
        The number of subjects.
    """

    variances: Array
    fwhm: float
    n_subjects: int


@functools.lru_cache(2)
def _patches(fwhm: float) -> sparse.csr_array:
    """Give the map from the patches' variances to those of fsaverage's ico5 vertices."""
    return row_means(sparse.csr_array(gaussians(fwhm).T))


def _from_fsaverage(morph: FsaverageMorph) -> sparse.csr_array:
    """Give each source the mean of the ico5 vertices that it is morphed to."""
    check_type("A morph", morph, FsaverageMorph, "an FsaverageMorph")
    return row_means(sparse.csr_array(morph.matrix.T))


def _member(inverse: PEBInverse, morph: FsaverageMorph, fwhm: float) -> Member:
    check_type("Each inverse", inverse, PEBInverse, "a fitted PEBInverse")
    check_is_fitted(inverse)
    fit = inverse.record_
    spread = sparse.csr_array(_from_fsaverage(morph) @ _patches(fwhm))
    if fit.sources.kind != "surface" or not same_vertices(
        fit.sources.vertices, morph.vertices
    ):
        raise ValueError(
            "A group prior needs sources on the cortex, and each subject's own morph."
        )
    gain = fitted_gain(fit, settings_at_fit(inverse)["forward"], fit.space.whitener)
    moment = np.mean([posterior.moment for posterior in fit.posteriors], axis=0)
    noise = Noise.brain(fit.space.noise_components, fit.space.noise_patterns)
    return Member.of(gain, Moment(moment, fit.n_samples), noise, spread)


class _OnDisk(Sequence[Member]):
    """Subjects that are read when they are needed, so that memory does not grow."""

    def __init__(self, paths: list[Path], fwhm: float) -> None:
        self.paths = paths
        self.fwhm = fwhm

    def __len__(self) -> int:
        return len(self.paths)

    def __getitem__(self, index: int) -> Member:  # type: ignore[override]
        saved = read_object(self.paths[index])
        if not isinstance(saved, dict) or saved.get("fwhm") != self.fwhm:
            raise ValueError(
                f"{self.paths[index]} is not from save_subject with fwhm={self.fwhm}."
            )
        return Member(**saved["member"])


class GroupPrior(Estimator[GroupFit]):
    """Learn where a group's sources are, to guide each subject's inversion.

    The subjects share their source variances on fsaverage, as in SPM's group inversion.
    Each keeps its own forward, scale and noise. It helps most where subjects are noisy.

    Parameters
    ----------
    fwhm : float
        How far a source's place varies between subjects: the full width at half maximum
        along the cortex, in metres.
    own_share : float
        The share of each subject's weights that is spread evenly, so that a source which
        the others lack can still be found.
    n_steps : int
        The updates of the variances. More make the map sharper.
    verbose : bool | str | int | None
        MNE's log level.

    Attributes
    ----------
    n_subjects_ : int
        The number of subjects.
    record_ : GroupFit
        The frozen record that all results are read from, and that is saved.

    See Also
    --------
    mne_peb.cluster_test : Test the subjects' contrasts.

    References
    ----------
    Litvak and Friston (2008). NeuroImage 42:1490.

    Examples
    --------
    Two conditions stand in for two subjects:

    >>> morph = mne_peb.FsaverageMorph(forward["src"])
    >>> other = mne_peb.PEBInverse(forward, noise_cov).fit(sample.evokeds["Left visual"])
    >>> group = mne_peb.GroupPrior().fit([inverse, other], [morph, morph])
    >>> weights = group.weights_for(morph)
    >>> guided = mne_peb.PEBInverse(forward, noise_cov, source_weights=weights).fit(evoked)
    """

    n_subjects_ = Recorded[int]()

    def __init__(
        self,
        *,
        fwhm: float = 0.015,
        own_share: float = 0.1,
        n_steps: int = 40,
        verbose: Verbose = None,
    ) -> None:
        self.fwhm = fwhm
        self.own_share = own_share
        self.n_steps = n_steps
        self.verbose = verbose

    def _check_settings(self) -> None:
        check_number("fwhm, in metres,", self.fwhm, 0.005, 0.05)
        check_number("own_share", self.own_share, 0, 1, strict=True)
        check_int("n_steps", self.n_steps, most=1000)

    def save_subject(
        self,
        fname: PathLike,
        inverse: PEBInverse,
        morph: FsaverageMorph,
        overwrite: bool = False,
    ) -> None:
        """Save the few megabytes that :meth:`fit_saved` needs of one subject.

        Parameters
        ----------
        fname : path-like
            The HDF5 file.
        inverse, morph
            One subject's, as for :meth:`fit`.
        overwrite : bool
            Whether to replace an existing file.
        """
        self._check_settings()
        member = vars(_member(inverse, morph, self.fwhm))
        write_object(fname, dict(fwhm=self.fwhm, member=member), overwrite)

    @verbose
    def fit(
        self, inverses: Iterable[PEBInverse], morphs: Iterable[FsaverageMorph]
    ) -> "GroupPrior":
        """Learn the shared variances.

        Parameters
        ----------
        inverses : iterable of PEBInverse
            Each subject's own fit on the cortex. Only its data, forward and noise are used,
            so the quick ``prior="iid"`` will do. With generators, memory does not grow.
        morphs : iterable of FsaverageMorph
            One for each.

        Returns
        -------
        self : GroupPrior
            The fitted estimator.
        """
        with tempfile.TemporaryDirectory() as folder:
            paths: list[Path] = []
            for inverse, morph in zip_longest(inverses, morphs):
                if inverse is None or morph is None:
                    raise ValueError("There must be as many morphs as inverses.")
                paths.append(Path(folder) / f"{len(paths)}.h5")
                self.save_subject(paths[-1], inverse, morph)
            return self.fit_saved(paths)

    @verbose
    def fit_saved(self, fnames: Sequence[PathLike]) -> "GroupPrior":
        """Learn the shared variances from subjects that other processes have prepared.

        Parameters
        ----------
        fnames : list of path-like
            The files that :meth:`save_subject` wrote.

        Returns
        -------
        self : GroupPrior
            The fitted estimator.
        """
        self._check_settings()
        check_int("The number of subjects", len(fnames), 2)
        members = _OnDisk([Path(name) for name in fnames], self.fwhm)
        with one_thread():
            variances = shared_variances(members, self.n_steps)
        self.record_ = GroupFit(variances, float(self.fwhm), len(fnames))
        logger.info(f"Fitted {self!r}.")
        return self

    def _overview(self) -> dict[str, str]:
        mesh = group_mesh()
        region = mesh.regions[self.source_variance_.data.argmax()]
        return {"subjects": str(self.n_subjects_), "strongest in": str(region)}

    @property
    def source_variance_(self) -> mne.SourceEstimate:
        """The shared variance on fsaverage, relative to its mean."""
        fit = self._fitted()
        mesh = group_mesh()
        values = (_patches(fit.fwhm) @ fit.variances)[mesh.among_fine]
        return mesh.estimate(values[:, None] / values.mean())

    def weights_for(self, morph: FsaverageMorph) -> mne.SourceEstimate:
        """Give one subject's ``source_weights`` for :class:`mne_peb.PEBInverse`.

        Parameters
        ----------
        morph : FsaverageMorph
            The subject's, who need not be one of the group.

        Returns
        -------
        weights : mne.SourceEstimate
            On the subject's sources, with a mean of one.
        """
        fit = self._fitted()
        self._check_settings()
        shared = _from_fsaverage(morph) @ (_patches(fit.fwhm) @ fit.variances)
        weights = self.own_share + (1 - self.own_share) * shared / shared.mean()
        return mne.SourceEstimate(weights[:, None], list(morph.vertices), 0, 1)
