"""The empirical Bayes inversion."""

from typing import Any

import numpy as np
from scipy.special import expit
from sklearn.utils.validation import check_is_fitted

from .._base import Estimator, apply_by_state, state_labels
from .._checks import check_int, check_number
from .._logging import logger, progress, verbose, warn, warn_not_converged
from .._parallel import parallel_map
from .._typing import Array, Seed, Verbose
from ..cortex import label_indices, make_map, read_gain, read_sources
from ..evidence.reml import CLEAR_EVIDENCE, Moment, reml
from ..evidence.sparse import times
from ..sensors import (
    DataMoments,
    Recording,
    Selection,
    data_moments,
    make_sensor_space,
)
from ..sensors.recording import TIMED
from .components import LeadField
from .model import SourceModel, keep_spatial_modes, usable_moments
from .posterior import exceedance, make_posterior, total_std
from .priors import Solution, prior_name
from .signature import Signature


class PEBInverse(Estimator):
    """Source estimates with a prior learned from the data, and their evidence.

    Parameters
    ----------
    forward : mne.Forward
        The lead field, on a surface, volume, discrete or mixed source space.
    noise_cov : mne.Covariance | None
        The shape of the noise. Its level is learned for each sensor type. None
        takes the noise to be white.
    prior : str | array | Label | SourceEstimate | list
        "iid" (minimum norm), "loreta", "ebb" (empirical Bayes beamformer), "gs"
        (greedy search over patches), "ard" (a variance per patch), "msp" (those two
        combined) or "sbl" (a variance per source). Or your own components, each
        with a learned weight: variances of shape (n_sources,), a one-column source
        estimate, a label, or a dense or sparse covariance matrix. A list of those
        may also hold "iid", "loreta" and "ebb".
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
    ch_names_ : list of str
        The channels used, in the data's order.
    n_samples_ : float
        The number of independent samples.
    n_modes_ : int
        The number of spatial modes.
    converged_ : bool
        Whether every search stopped by itself.
    """

    def __init__(
        self,
        forward: Any,
        noise_cov: Any = None,
        *,
        prior: Any = "ebb",
        orientation: str = "auto",
        n_spatial_modes: int | None = None,
        n_temporal_modes: int | None = 16,
        patches: Any = 512,
        smoothness: float = 0.6,
        n_patch_sets: int = 1,
        depth: float | None = None,
        tmin: float | None = None,
        tmax: float | None = None,
        band: tuple[float, float] | None = None,
        n_samples: float | None = None,
        max_iter: int = 1000,
        rank: Any = None,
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

    def _selection(self) -> Selection:
        """Check and gather the settings that say which data are fitted."""
        check_int("n_spatial_modes", self.n_spatial_modes, optional=True)
        return Selection(
            self.tmin, self.tmax, self.band, self.n_temporal_modes, self.n_samples
        )

    def _source_model(self, sources: Any) -> SourceModel:
        """Check and gather the settings that describe the prior."""
        names = "prior patches n_patch_sets smoothness depth max_iter rng".split()
        return SourceModel.from_settings(
            sources, **{n: getattr(self, n) for n in names}
        )

    @verbose
    def fit(self, inst: Any, states: Any = None, *, info: Any = None) -> "PEBInverse":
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
        selection, recording = self._selection(), Recording(inst, info)
        if states is not None:
            recording.labels(states)
        sources, forward = read_sources(self.forward, self.orientation)
        model = self._source_model(sources)
        space, data = make_sensor_space(
            recording, self.noise_cov, forward, rank=self.rank
        )
        gain = read_gain(forward, space.ch_names, space.whitener)
        space, gain = keep_spatial_modes(space, gain, self.n_spatial_modes)
        moments = data_moments(recording, space, data, selection, states)
        lead, depth_weights = model.weigh(gain)
        noise, pooled = space.noise_components, moments.pooled
        shrunk = usable_moments(moments.fitted, pooled)
        tasks = [(lead, moment, noise) for moment in shrunk]
        if len(tasks) == 1:
            solutions = [model.solve(*tasks[0])]
        else:
            running = parallel_map(model.solve, tasks, self.n_jobs)
            solutions = list(progress(running, "Inverting states", len(tasks)))

        self._sources, self._space = sources, space
        self._smoothness, self._prior = float(self.smoothness), prior_name(self.prior)
        self._has_states = states is not None
        self._signature = Signature.of(space, pooled)
        self._set_evidence(solutions, moments.fitted)
        self._set_posteriors(solutions, shrunk, moments, lead, depth_weights)
        self.ch_names_ = list(space.ch_names)
        self.n_samples_, self.n_modes_ = pooled.n_samples, space.n_modes
        centres = [model.centres[s.patch_set] for s in solutions if model.centres]
        self.patches_ = self._by_state(centres) if centres else None
        logger.info(f"Fitted {self._summary()}.")
        if not self.converged_:
            warn_not_converged(f"The {self._prior} prior", self.max_iter)
        return self

    def _by_state(self, values: Any) -> Any:
        return np.array(values) if self._has_states else values[0]

    def _set_evidence(self, solutions: list[Solution], moments: list[Moment]) -> None:
        fits = [solution.fit for solution in solutions]
        pairs = list(zip(fits, moments, strict=True))
        # A shrunk state is scored on its own data, so that all fits see the same.
        accuracy = np.array([moment.accuracy(fit.covariance) for fit, moment in pairs])
        cost = np.array(
            [fit.complexity * (moment.n_samples > 0) for fit, moment in pairs]
        )
        self.state_free_energies_ = accuracy - cost
        self.accuracy_, self.complexity_ = float(accuracy.sum()), float(cost.sum())
        self.free_energy_ = float(self.state_free_energies_.sum())
        self.hyperparameters_ = self._by_state([s.hyperparameters for s in solutions])
        self.noise_levels_ = {
            name: self._by_state([float(fit.weights[index]) for fit in fits])
            for index, name in enumerate(self._space.noise_types)
        }
        self.converged_ = all(fit.converged for fit in fits)

    def _set_posteriors(
        self,
        solutions: list[Solution],
        shrunk: list[Moment],
        moments: DataMoments,
        lead: LeadField,
        depth_weights: Array,
    ) -> None:
        noise = self._space.noise_components
        self._posteriors, empty, residual, power = [], [], 0.0, 0.0
        for state, solution in enumerate(solutions):
            fit, own, total = solution.fit, moments.fitted[state], moments.total[state]
            gained = fit.free_energy - reml(shrunk[state], noise).free_energy
            belief = 1.0 if gained > CLEAR_EVIDENCE else float(expit(gained))
            if belief < 1:
                empty.append(state)
            self._posteriors.append(
                make_posterior(solution, lead, depth_weights, own.matrix, total, belief)
            )
            # L K = I - R Σ⁻¹, for the noise covariance R.
            missed = np.tensordot(fit.weights[: len(noise)], noise, 1)
            missed = belief * np.linalg.solve(fit.covariance, missed).T
            missed += (1 - belief) * np.eye(len(missed))
            residual += own.n_samples * np.sum(missed @ total * missed)
            power += own.n_samples * np.trace(total)
        self.variance_explained_ = float(1 - residual / power)
        if empty:
            where = f" in states {empty}" if self._has_states else ""
            warn(
                f"Noise alone explains the data{where} about as well as sources do, so "
                "the estimate is shrunk towards zero. Check the time window and the "
                "noise covariance."
            )

    def _summary(self) -> str:
        states = f", {len(self._posteriors)} states" if self._has_states else ""
        return (
            f"{self._prior} prior, {len(self._sources)} sources, "
            f"{self.n_modes_} modes{states}, free energy {self.free_energy_:.1f}, "
            f"{self.variance_explained_:.1%} explained"
        )

    @property
    def kernel_(self) -> Array:
        """The map from sensor units to A m, shape (n_sources, n_channels).

        Free orientations have three rows a source: x, y and z of the head frame.
        States add a first axis.
        """
        check_is_fitted(self)
        kernels = [
            times(each.kernel, self._space.whitener) for each in self._posteriors
        ]
        return self._by_state([k.reshape(-1, len(self.ch_names_)) for k in kernels])

    def _covariances(self) -> list[Array]:
        green = self._sources.green(self._smoothness)
        return [posterior.covariance(green) for posterior in self._posteriors]

    @property
    def source_std_(self) -> Any:
        """The posterior standard deviation in A m, as an estimate with a column a state.

        It is the typical error of one sample in the fitted window, given the prior.
        It leaves out the uncertainty of the prior itself, and so is zero for the
        sources that a sparse prior has pruned.
        """
        check_is_fitted(self)
        return make_map(
            self._sources, np.column_stack([*map(total_std, self._covariances())])
        )

    @property
    def source_rms_(self) -> Any:
        """The root mean square of the estimate over the fitted data, in A m.

        It is an estimate with a column a state, and the map to read after fitting a
        Covariance or a long recording.
        """
        check_is_fitted(self)
        return make_map(
            self._sources, np.column_stack([p.rms() for p in self._posteriors])
        )

    @property
    def source_variance_(self) -> Any:
        """The learned prior variance in (A m)², as an estimate with a column a state."""
        check_is_fitted(self)
        green = self._sources.green(self._smoothness)
        variances = [posterior.source_variance(green) for posterior in self._posteriors]
        return make_map(self._sources, np.column_stack(variances))

    def _map(
        self, inst: Any, states: Any, label: Any, vector: bool, threshold: float | None
    ) -> Any:
        check_is_fitted(self)
        recording = Recording(inst, kinds=TIMED)
        self._space.check(recording)
        labels = state_labels(
            recording, states, self._has_states, len(self._posteriors)
        )
        indices = label_indices(self._sources, label)
        kernels = [posterior.kernel[indices] for posterior in self._posteriors]
        covariances = [] if threshold is None else self._covariances()

        def estimate(state: int, data: Array) -> Array:
            mean = times(kernels[state], self._space.whitener @ data)
            if threshold is None:
                return mean
            return exceedance(mean, covariances[state][indices], threshold)

        return apply_by_state(
            recording, self.ch_names_, labels, estimate, self._sources, indices, vector
        )

    @verbose
    def apply(
        self, inst: Any, states: Any = None, *, label: Any = None, vector: bool = False
    ) -> Any:
        """Estimate the source currents.

        Parameters
        ----------
        inst : Evoked | Epochs | Raw | list
            Data with the channels and projectors of the fit. As in MNE, offsets stay.
        states : StateSequence | list of StateSequence | None
            Needed if the fit had states. Samples labelled -1 give zero.
        label : Label | list of Label | array of int | None
            Keep only these sources. Integers count the forward's sources.
        vector : bool
            Return x, y and z of the head frame. Otherwise fixed orientations give the
            signed current, and free ones its norm.

        Returns
        -------
        stc : SourceEstimate | list of SourceEstimate
            In A m, of the class that matches the source space. Epochs give one per
            epoch, and a list gives one result per item.
        """
        return self._map(inst, states, label, vector, None)

    @verbose
    def posterior_probability(
        self,
        inst: Any,
        states: Any = None,
        *,
        threshold: float = 0.0,
        label: Any = None,
    ) -> Any:
        """Make posterior probability maps.

        Parameters
        ----------
        inst : Evoked | Epochs | Raw | list
            Data as noisy as those of the fit: do not fit epochs and pass their average.
        states : StateSequence | list of StateSequence | None
            Needed if the fit had states.
        threshold : float
            The effect size, in A m.
        label : Label | list of Label | array of int | None
            Keep only these sources.

        Returns
        -------
        stc : SourceEstimate | list of SourceEstimate
            The probability that each current exceeds ``threshold`` in the direction
            of its estimate. With a threshold of zero, 0.5 means no evidence.
        """
        check_number("threshold", threshold, 0)
        return self._map(inst, states, label, False, threshold)
