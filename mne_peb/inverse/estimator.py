"""The empirical Bayes inversion."""

import mne
import numpy as np

from .._checks import check_int, check_number
from .._estimator import Recorded, settings_of
from .._linear import LinearEstimator
from .._logging import logger, verbose, warn_not_converged
from .._mne_types import (
    Data,
    Estimate,
    Estimates,
    PatchSetting,
    PriorSetting,
    Region,
    TimedData,
)
from .._outputs import Extent
from .._typing import Array, Band, Rank, Seed, Verbose
from ..cortex import make_map, read_gain, read_sources
from ..sensors import (
    Recording,
    Selection,
    data_moments,
    make_sensor_space,
)
from ..states import StateSequences
from .fitting import Whitened, fit_inversion
from .model import PriorSettings, SourceModel, keep_spatial_modes
from .posterior import exceedance
from .priors import describe
from .record import InverseFit


class PEBInverse(LinearEstimator[InverseFit]):
    """Source estimates with a prior learned from the data, and their evidence.

    Parameters
    ----------
    forward : mne.Forward
        The lead field, on a surface, volume, discrete or mixed source space.
    noise_cov : mne.Covariance | None
        The shape of the noise. Its level is learned for each sensor type. None
        takes the noise to be white.
    prior : str | array | Label | SourceEstimate | list
        One of {priors}.
        Or your own components, each with a learned weight: variances of shape
        (n_sources,), a one-column source estimate, a label, or a dense or sparse
        covariance matrix. A list of those may also name priors that need no search.
    orientation : "auto" | "fixed" | "free"
        "auto" is fixed for surfaces and for a fixed forward, and free otherwise.
    n_spatial_modes : int | None
        Keep only this many leading modes of the lead field. None keeps the whole
        whitened space, as comparing different forwards requires.
    n_temporal_modes : int | None
        The modes kept of each Evoked or epoch, which count as its independent
        samples. With None, with states, and for Raw or a Covariance, that count is
        2 × bandwidth × duration, with the bandwidth taken from ``info``.
    patches : int | array of int
        How many patches to spread evenly, or their centres as source indices.
    smoothness : float
        The width of patches and of LORETA's and EBB's smoothing, as a diffusion time
        on the mesh. Its size in millimetres grows with the spacing of the sources.
    n_patch_sets : int
        Try this many sets of patches, all but the first random, and keep the best.
    depth : float | None
        The exponent of MNE-style depth weighting, from 0 to 1.
    tmin, tmax : float | None
        The time window of the fit, in seconds.
    band : tuple of float | None
        The frequency band of the fit, in Hz; either end may be None. :meth:`apply` does
        not filter.
    n_samples : float | None
        The number of independent samples, if you know it better.
    max_iter : int
        The most iterations of each search.
    rank : None | "info" | "full" | int | dict
        As in :func:`mne.compute_rank`. None finds it from the data and the noise.
    rng : int | numpy.random.Generator | None
        Seeds the random patch sets.
    n_jobs : int | None
        How many states to fit at once.
    verbose : bool | str | int | None
        MNE's log level.

    Attributes
    ----------
    free_energy_ : float
        The approximate log evidence in nats, ``accuracy_ - complexity_``.
    accuracy_, complexity_ : float
        Its two terms.
    state_free_energies_ : array, shape (n_states,)
        Each state's share. Without states it has one entry.
    hyperparameters_ : array, shape (n_hyperparameters,)
        The weight ``exp(λ)`` of each source component, patch or source. States add
        a first axis.
    noise_levels_ : dict
        For each sensor type, the learned noise variance in the fitted modes, relative
        to ``noise_cov`` (or to the data, without one). States give arrays.
    variance_explained_ : float
        The share of the whitened data in the window and band, within the spatial
        modes, that the estimate reproduces.
    patches_ : array of int | None
        The centres of the patches that were used. States add a first axis.
    n_samples_ : float
        The number of independent samples.
    n_modes_ : int
        The number of spatial modes.
    converged_ : bool
        Whether every search stopped by itself.
    record_ : InverseFit
        The frozen record that all results are read from, and that is saved.
    """

    free_energy_ = Recorded[float]()
    accuracy_ = Recorded[float]()
    complexity_ = Recorded[float]()
    state_free_energies_ = Recorded[Array]()
    hyperparameters_ = Recorded[Array]()
    noise_levels_ = Recorded[dict[str, float | Array]]()
    variance_explained_ = Recorded[float]()
    patches_ = Recorded[Array | None]()
    n_samples_ = Recorded[float]()
    n_modes_ = Recorded[int]()
    converged_ = Recorded[bool]()

    def __init__(
        self,
        forward: mne.Forward,
        noise_cov: mne.Covariance | None = None,
        *,
        prior: PriorSetting = "ebb",
        orientation: str = "auto",
        n_spatial_modes: int | None = None,
        n_temporal_modes: int | None = 16,
        patches: PatchSetting = 512,
        smoothness: float = 0.6,
        n_patch_sets: int = 1,
        depth: float | None = None,
        tmin: float | None = None,
        tmax: float | None = None,
        band: Band | None = None,
        n_samples: float | None = None,
        max_iter: int = 1000,
        rank: Rank = None,
        rng: Seed = None,
        n_jobs: int | None = None,
        verbose: Verbose = None,
    ) -> None:
        self.forward = forward
        self.noise_cov = noise_cov
        self.prior = prior
        self.orientation = orientation
        self.n_spatial_modes = n_spatial_modes
        self.n_temporal_modes = n_temporal_modes
        self.patches = patches
        self.smoothness = smoothness
        self.n_patch_sets = n_patch_sets
        self.depth = depth
        self.tmin = tmin
        self.tmax = tmax
        self.band = band
        self.n_samples = n_samples
        self.max_iter = max_iter
        self.rank = rank
        self.rng = rng
        self.n_jobs = n_jobs
        self.verbose = verbose

    @verbose
    def fit(
        self,
        inst: Data,
        states: StateSequences | None = None,
        *,
        info: mne.Info | None = None,
    ) -> "PEBInverse":
        """Learn the prior and the noise levels.

        Parameters
        ----------
        inst : Evoked | Epochs | Raw | Covariance | list
            The data. Several of one kind share one prior, Evoked weighted by their
            ``nave``. Of a Raw, bad spans are left out and each run's mean removed.
        states : StateSequence | list of StateSequence | None
            Fit a prior to each state.
        info : mne.Info | None
            The sensors and filter band of a Covariance.

        Returns
        -------
        self : PEBInverse
            The fitted estimator.
        """
        check_int("n_spatial_modes", self.n_spatial_modes, optional=True)
        selection = settings_of(self, Selection)
        recording = Recording(inst, info)
        if states is not None:
            recording.labels(states)
        sources, forward = read_sources(self.forward, self.orientation)
        model = SourceModel.on(sources, settings_of(self, PriorSettings))
        space, data = make_sensor_space(
            recording, self.noise_cov, forward, rank=self.rank
        )
        gain = read_gain(forward, space.ch_names, space.whitener)
        space, gain = keep_spatial_modes(space, gain, self.n_spatial_modes)
        moments = data_moments(recording, space, data, selection, states)
        whitened = Whitened(sources, space, gain, moments, states is not None)
        self.record_ = fit_inversion(whitened, model, self.n_jobs)
        logger.info(f"Fitted {self!r}.")
        if not self.converged_:
            warn_not_converged(f"The {model.prior.name} prior", self.max_iter)
        return self

    def _linear_fit(self) -> InverseFit:
        return self._fitted()

    def _overview(self) -> dict[str, str]:
        fit = self.record_
        states = {"states": str(fit.n_states)} if fit.has_states else {}
        return {
            "prior": fit.prior,
            "sources": str(len(fit.sources)),
            "modes": str(fit.n_modes),
            **states,
            "free energy": f"{fit.free_energy:.1f}",
            "explained": f"{fit.variance_explained:.1%}",
        }

    @property
    def source_std_(self) -> Estimate:
        """The posterior standard deviation in A m, as an estimate with a column a state.

        It is the typical error of one sample in the fitted window, given the prior.
        It leaves out the uncertainty of the prior itself, and so is zero for the
        sources that a sparse prior has pruned.
        """
        fit = self._fitted()
        return make_map(fit.sources, fit.stds().T)

    @property
    def source_rms_(self) -> Estimate:
        """The root mean square of the estimate over the fitted data, in A m.

        It is an estimate with a column a state, and the map to read after fitting a
        Covariance or a long recording.
        """
        fit = self._fitted()
        return make_map(fit.sources, np.column_stack([p.rms() for p in fit.posteriors]))

    @property
    def source_variance_(self) -> Estimate:
        """The learned prior variance in (A m)², as an estimate with a column a state."""
        fit = self._fitted()
        green = fit.sources.green(fit.smoothness)
        variances = [posterior.source_variance(green) for posterior in fit.posteriors]
        return make_map(fit.sources, np.column_stack(variances))

    @verbose
    def posterior_probability(
        self,
        inst: TimedData,
        states: StateSequences | None = None,
        *,
        threshold: float = 0.0,
        label: Region | None = None,
        start: int | None = None,
        stop: int | None = None,
        return_generator: bool = False,
    ) -> Estimates:
        """Make posterior probability maps.

        Parameters
        ----------
        inst : Evoked | Epochs | Raw | list
            Data as noisy as those of the fit: do not fit epochs and pass their average.
        states : StateSequence | list of StateSequence | None
            Needed if the fit had states.
        threshold : float
            The effect size, in A m.
        label, start, stop, return_generator
            As for :meth:`apply`.

        Returns
        -------
        stc : SourceEstimate | list of SourceEstimate
            The probability that each current exceeds ``threshold`` in the direction
            of its estimate. With a threshold of zero, 0.5 means no evidence.
        """
        check_number("threshold", threshold, 0)
        request = self._request(inst, states, label)
        mean = request.mean_rule()
        covariances = [each[request.indices] for each in self.record_.covariances()]

        def probability(state: int, whitened: Array) -> Array:
            return exceedance(mean(state, whitened), covariances[state], threshold)

        return request.estimates(probability, Extent(start, stop, return_generator))


if PEBInverse.__doc__:  # python -OO strips docstrings
    PEBInverse.__doc__ = PEBInverse.__doc__.replace("{priors}", describe())
