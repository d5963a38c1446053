"""The empirical Bayes inversion."""

from collections.abc import Mapping

import mne
import numpy as np

from .._base.checks import check_int, check_number, check_type
from .._base.estimator import Recorded, check_limits, settings_of
from .._base.logging import logger, verbose, warn, warn_not_converged
from .._base.mne_types import (
    Data,
    Estimate,
    Estimates,
    PatchSetting,
    Region,
    Timed,
    TimedData,
)
from .._base.prior_names import describe
from .._base.typing import Array, Band, Rank, Seed, Verbose
from .._data.recording import Recording
from .._data.states.sequence import StateSequence, StateSequences
from .._data.trial_noise import TrialNoise
from .._data.whitening.modes import data_moments
from .._data.whitening.space import make_sensor_space
from .._data.window import Selection
from .._forward.estimates import make_map
from .._forward.sources import read_sources
from ..exceptions import DataWarning, IgnoredWarning
from .apply.outputs import Extent
from .apply.regions import region_filters, region_signals
from .fitting import Whitened, fit_inversion
from .further_fields import DeepSources, eye_fields
from .model import PriorSettings, SourceModel, read_in_modes
from .options import warn_of_ignored_options
from .priors import PriorSetting
from .record import InverseFit
from .response import read_response
from .source_methods import SourceMethods


class PEBInverse(SourceMethods):
    """Source estimates with a prior learned from the data, and their evidence.

    **Settings to touch:** ``prior``, ``tmin``, ``tmax``, ``band`` and ``rng``. The others
    can stay as they are.

    Parameters
    ----------
    forward : mne.Forward
        The lead field, on a surface, volume, discrete or mixed source space.
    noise_cov : mne.Covariance | None
        The shape of the noise. Its level is learned for each sensor type. None
        takes the noise to be white. For an average, a :class:`TrialNoise` is best.
    prior : str | Prior | array | Label | SourceEstimate | list
        One of {priors}.
        Or an object of :mod:`mne_peb.priors`, which carries its own options.
        Or your own components, each with a learned weight: variances of shape
        (n_sources,), a one-column source estimate, a label, or a dense or sparse
        covariance matrix. A list of those may also name priors that need no search.
    noise_model : "auto" | "broadband" | "brain"
        "broadband" trusts the shape of ``noise_cov``, as SPM does. "brain" also learns how
        much stronger its strongest patterns are in the fitted data, as slow noise is, and
        allows for an error in the forward model. "auto" is "brain" for the priors that
        search for their sources, and "broadband" for the others.
    predictive : bool
        Also compute ``predictive_evidence_``, which takes about four more fits.
    orientation : "auto" | "fixed" | "free"
        "auto" is fixed for a fixed forward. It is also fixed on surfaces, unless
        ``loose`` is given or the prior finds the orientations, as "focal" and "auto" do.
    loose : float | None
        As in MNE: the variance of a source's tangential currents, relative to the normal
        one. Above zero the sources are free, so :meth:`apply` gives magnitudes or vectors.
    n_spatial_modes : int | None
        Keep only this many leading modes of the lead field. None keeps the whole
        whitened space, as comparing different forwards requires.
    n_temporal_modes : int | None
        The modes kept of each Evoked or epoch, which count as its independent
        samples. With None, with states, and for Raw or a Covariance, that count is
        2 × bandwidth × duration, with the bandwidth taken from ``info``.
    patches, move_patches, smoothness, n_patch_sets
        For a prior that is given by its name: its options, as in
        :class:`mne_peb.priors.MSP`. One that it does not have is a warning.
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
        The most iterations of each search for variances.
    rank : None | "info" | "full" | int | dict
        As in :func:`mne.compute_rank`. None finds it from the data and the noise.
    rng : int | numpy.random.Generator | None
        Seeds the random patch sets. "auto" and "focal" use no random number.
    n_jobs : int | None
        How many states to fit at once.
    source_weights : SourceEstimate | array | None
        How much more each source is expected to be active than the others, as
        :meth:`mne_peb.GroupPrior.weights_for` gives it. It multiplies the prior's
        variances, and for "focal" and "sbl" the probability of each location.
    deep_forward : mne.Forward | None
        For "auto" and "focal": more locations that a source may have, such as deep
        structures. Each source space's ``seg_name`` names them. Such a source has its row
        in :meth:`peaks`, and is not in the estimates, which keep the form of ``forward``.
    verbose : bool | str | int | None
        MNE's log level.

    Attributes
    ----------
    free_energy_ : float
        The approximate log evidence in nats, ``accuracy_ - complexity_``.
    accuracy_, complexity_ : float
        Its two terms.
    predictive_evidence_ : float | None
        The log density of held-out parts of the data in nats, if it was asked for. Unlike
        the free energy, it is fair between priors that are built from the data and others.
    chosen_ : str
        The name of the prior.
    widespread_share_ : float | array | None
        For "auto": the widespread part's share of the fitted field's whitened power.
    count_probabilities_ : array, shape (max_sources + 1,) | None
        For "auto" and "focal": the probability of no source, of one, and so on. States add
        a first axis.
    state_free_energies_ : array, shape (n_states,)
        Each state's share. Without states it has one entry.
    hyperparameters_ : array, shape (n_hyperparameters,)
        The weight ``exp(λ)`` of each source component, patch or source. States add
        a first axis.
    noise_levels_ : dict
        For each sensor type, the learned noise variance in the fitted modes, relative
        to ``noise_cov`` (or to the data, without one). With the "brain" model it is the
        level in the weakest patterns. States give arrays.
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

    See Also
    --------
    mne_peb.compare_models : Rank several fits.
    mne_peb.KalmanEM : Use the continuity of the time courses too.
    mne_peb.Atlas : Name the peaks.

    References
    ----------
    López, Penny, Espinosa and Barnes (2012). doi:10.1016/j.neuroimage.2012.01.077

    Examples
    --------
    >>> inverse = mne_peb.PEBInverse(forward, noise_cov, prior="focal", rng=0).fit(evoked)
    >>> stc = inverse.apply(evoked)
    >>> print(round(inverse.peaks(evoked)["probability"].max(), 1))
    1.0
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
    chosen_ = Recorded[str]()
    count_probabilities_ = Recorded[Array | None]()
    widespread_share_ = Recorded[float | Array | None]()
    predictive_evidence_ = Recorded[float | None]()
    converged_ = Recorded[bool]()

    def __init__(
        self,
        forward: mne.Forward,
        noise_cov: mne.Covariance | None = None,
        *,
        prior: PriorSetting = "ebb",
        noise_model: str = "auto",
        predictive: bool = False,
        orientation: str = "auto",
        loose: float | None = None,
        n_spatial_modes: int | None = None,
        n_temporal_modes: int | None = 16,
        patches: PatchSetting = 512,
        move_patches: bool = True,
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
        source_weights: Estimate | Array | None = None,
        deep_forward: mne.Forward | None = None,
        verbose: Verbose = None,
    ) -> None:
        self.forward = forward
        self.noise_cov = noise_cov
        self.prior = prior
        self.noise_model = noise_model
        self.predictive = predictive
        self.orientation = orientation
        self.loose = loose
        self.n_spatial_modes = n_spatial_modes
        self.n_temporal_modes = n_temporal_modes
        self.patches = patches
        self.move_patches = move_patches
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
        self.source_weights = source_weights
        self.deep_forward = deep_forward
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
        return self._learn(*self._prepare(inst, states, info))

    def _prepare(
        self,
        inst: Data,
        states: StateSequences | None = None,
        info: mne.Info | None = None,
    ) -> tuple[Whitened, SourceModel]:
        """Check the settings, and set up the data and the prior."""
        check_limits(self)
        check_int("n_spatial_modes", self.n_spatial_modes, optional=True)
        check_type("predictive", self.predictive, bool | np.bool_, "True or False")
        selection = settings_of(self, Selection)
        recording = Recording(inst, info)
        selection.check_window(recording)
        if states is not None:
            recording.labels(states)
        settings = settings_of(self, PriorSettings)
        sources, forward = read_sources(self.forward, settings.source_orientation())
        model = SourceModel.on(sources, settings)
        warn_of_ignored_options(self, [self.prior])
        return self._whiten(recording, states, model, forward), model

    def _learn(self, whitened: Whitened, model: SourceModel) -> "PEBInverse":
        self.record_ = fit_inversion(whitened, model, self.predictive, self.n_jobs)
        logger.info(f"Fitted {self!r}.")
        if not self.converged_:
            warn_not_converged(f"The {self.record_.prior} prior", self.max_iter)
        return self

    def _whiten(
        self,
        recording: Recording,
        states: StateSequences | None,
        model: SourceModel,
        forward: mne.Forward,
    ) -> Whitened:
        """Put the data, the lead field and the prior's further fields in one space."""
        selection = settings_of(self, Selection)
        space, data = make_sensor_space(
            recording, self.noise_cov, forward["info"], rank=self.rank
        )
        space, gain = read_in_modes(forward, space, self.n_spatial_modes)
        moments = data_moments(recording, space, data, selection, states)
        nave = float(recording.naves.mean())
        has_states = states is not None
        has_patterns = self.noise_cov is not None and not self.noise_cov["diag"]
        may_be_hidden = has_patterns and recording.kind == "Evoked" and not has_states
        response = deep = eyes = None
        if not has_states and (model.noise_model == "brain" or not model.prior.linear):
            response = read_response(recording, space, selection, self.noise_cov)
        is_unused = response is None and not (has_states or model.prior.linear)
        if is_unused and isinstance(self.noise_cov, TrialNoise):
            warn(
                "The trials' residuals are not used, since they serve only averages with "
                "one time axis. Fit epochs.average().",
                IgnoredWarning,
            )
        if self.deep_forward is not None and model.prior.linear:
            warn("The prior ignores deep_forward: it lists no sources.", IgnoredWarning)
        elif self.deep_forward is not None:
            deep = DeepSources.read(self.deep_forward, space.ch_names, space.whitener)
        if not model.prior.linear:
            eyes = eye_fields(recording.info, forward["info"], space)
        return Whitened(
            model.sources,
            space,
            gain,
            moments,
            has_states,
            nave,
            may_be_hidden,
            response,
            deep,
            eyes,
            recording.kind != "Evoked",
        )

    def _linear_fit(self) -> InverseFit:
        return self._fitted()

    def _overview(self) -> dict[str, str]:
        fit = self.record_
        states = {"states": str(fit.n_states)} if fit.has_states else {}
        prior = fit.prior
        if prior == "auto" and (shares := fit.widespread_share) is not None:
            prior += f" ({np.mean(shares):.0%} widespread)"
        return {
            "prior": prior,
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
        With "focal" it includes the uncertainty of each source's location. Other priors are
        taken as known, so it is zero for the sources that a sparse one has pruned.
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
        probability = self.record_.exceedance_rule(request.indices, threshold)
        return request.estimates(probability, Extent(start, stop, return_generator))

    @verbose
    def region_time_courses(
        self,
        inst: Timed,
        regions: Mapping[str, Region],
        states: StateSequence | None = None,
    ) -> Timed:
        """Give one signal for each region, without making the sources' own.

        It is the amplitude of the pattern of currents that had most power there in the
        fitted data. So the walls of a sulcus do not cancel, and all data get one filter.

        Parameters
        ----------
        inst : Evoked | Epochs | Raw
            As for :meth:`apply`.
        regions : dict
            Labels or source indices by name, such as :attr:`mne_peb.Atlas.regions`.
        states : StateSequence | None
            Needed if the fit had states.

        Returns
        -------
        signals : Evoked | Epochs | Raw
            A "misc" channel for each region, with its total current in A m. On a surface,
            positive is mostly outwards.
        """
        check_type("inst", inst, Timed, "one Evoked, Epochs or Raw")
        request = self._request(inst, states, None)
        filters = region_filters(self.record_, regions, self.record_.moments)
        counts = self.record_.count_probabilities
        if counts is not None and not isinstance(inst, mne.Evoked):
            found = np.reshape(counts, (-1, np.shape(counts)[-1])).argmax(axis=1).sum()
            if len(regions) > max(found, 1):
                warn(
                    f"These {len(regions)} signals are not independent, since the fit has "
                    f"{found} focal sources. For a signal in each region fit a prior such "
                    'as "ebb", and for one of each source use Localization.time_courses.',
                    DataWarning,
                )
        return region_signals(request, filters, list(regions))


if PEBInverse.__doc__:  # python -OO strips docstrings
    PEBInverse.__doc__ = PEBInverse.__doc__.replace("{priors}", describe())
