"""The Kalman smoother with learned source variances."""

from dataclasses import replace
from functools import cache
from typing import Any

import mne
import numpy as np
from scipy import sparse
from sklearn.utils.validation import check_is_fitted

from .._base import Estimator, check_output_size, wrap_estimates
from .._checks import check_int, check_number, check_option, check_type
from .._logging import logger, verbose, warn, warn_not_converged
from .._typing import Array, Verbose
from ..cortex import label_indices, make_map, read_gain, read_sources
from ..evidence.reml import Moment
from ..sensors import Recording, make_sensor_space
from ..sensors.recording import TIMED
from .blocks import Blocks
from .exact import ExactSolver, check_size
from .learning import UPDATES, Learner, minimum_norm_start
from .model import Parameters, transition_matrix
from .noise import fit_noise, inflation, noise_share, shows_sources
from .reduced import ReducedSolver, visible_basis

_MOST_EXACT_STATES = 250
_LONGEST_MARGIN = 500


class KalmanEM(Estimator):
    """Source estimates that follow a model of their dynamics (Lamus et al. 2007).

    Each source is ``damping × (a × its last value + b × its neighbours' mean)``, plus
    noise of a variance that is learned for each source.

    Parameters
    ----------
    forward : mne.Forward
        The lead field, on any kind of source space.
    noise_cov : mne.Covariance
        The noise of one trial. It is divided by an Evoked's ``nave``; a fit of several
        takes their harmonic mean.
    a, b : float
        The weights of a source's own past and of its neighbours'. They sum to at most 1.
    damping : float
        1 is the paper's model, a random walk. Near 1, slow noise is hardly regularised,
        and can outweigh a real response.
    label : Label | list of Label | array of int | None
        Model only these sources. All activity is then attributed to them.
    solver : "auto" | "exact" | "reduced"
        The time-varying smoother, or the steady-state one in the subspace that the
        sensors see. "auto" is exact up to 250 dipoles.
    update : "accelerated" | "em"
        The paper's EM needs many times more iterations.
    shrinkage : float
        Guards against overfitting short data: a prior, worth this many samples, that
        pulls the variances towards each other. The paper has 0.
    learn_noise : bool
        First estimate the noise level of each sensor type, and how slow the noise is.
        With False, as in the paper, the noise must be white in time and ``noise_cov``
        must have its level, or the sources will absorb it.
    max_iter : int
        The most iterations. Zero gives the paper's "FIS" baseline.
    tol : float
        Stop when the log-likelihood changes by less than this per sample and mode.
        Plain EM takes small steps, so give it a much smaller value.
    subspace_tol : float
        The reduced solver leaves out directions that the sensors see this much more
        weakly than the strongest. Clean data need a small value.
    orientation : "auto" | "fixed" | "free"
        "auto" is fixed for surfaces and for a fixed forward, and free otherwise.
    rank : None | "info" | "full" | int | dict
        As in :func:`mne.compute_rank`. None finds it from the data and the noise.
    verbose : bool | str | int | None
        MNE's log level.

    Attributes
    ----------
    log_likelihood_ : array, shape (n_iterations + 1,)
        In nats, at the start and after each iteration. It is that of the data as
        ``noise_cov`` whitens them, and does not pay for the learned variances.
    transition_ : sparse array, shape (n_sources, n_sources)
        The transition matrix of the modelled sources.
    noise_levels_ : dict
        For each sensor type, the noise variance relative to ``noise_cov / nave``.
    noise_inflation_ : float
        The further factor on the noise for being slow, like the sources. White is 1.
    solver_ : str
        The solver used.
    n_iter_ : int
        The iterations done.
    n_dimensions_ : int
        The size of the solver's state.
    ch_names_ : list of str
        The channels used.
    converged_ : bool
        Whether the fit stopped by itself.
    """

    def __init__(
        self,
        forward: Any,
        noise_cov: Any,
        *,
        a: float = 0.5,
        b: float = 0.5,
        damping: float = 0.7,
        label: Any = None,
        solver: str = "auto",
        update: str = "accelerated",
        shrinkage: float = 0.1,
        learn_noise: bool = True,
        max_iter: int = 100,
        tol: float = 5e-4,
        subspace_tol: float = 1e-3,
        orientation: str = "auto",
        rank: Any = None,
        verbose: Verbose = None,
    ) -> None:
        self.forward = forward
        self.noise_cov = noise_cov
        self.a = a
        self.b = b
        self.damping = damping
        self.label = label
        self.solver = solver
        self.update = update
        self.shrinkage = shrinkage
        self.learn_noise = learn_noise
        self.max_iter = max_iter
        self.tol = tol
        self.subspace_tol = subspace_tol
        self.orientation = orientation
        self.rank = rank
        self.verbose = verbose

    def _check_settings(self) -> None:
        check_type("noise_cov", self.noise_cov, mne.Covariance, "an mne.Covariance")
        for name in "a", "b", "damping":
            check_number(name, getattr(self, name), 0, 1)
        check_number("a + b", self.a + self.b, 0, 1 + 1e-12)
        check_option("solver", self.solver, ["auto", "exact", "reduced"])
        check_option("update", self.update, UPDATES)
        check_number("shrinkage", self.shrinkage, 0)
        check_int("max_iter", self.max_iter, 0)
        check_number("tol", self.tol, 0)
        check_number("subspace_tol", self.subspace_tol, 1e-6, 0.5)

    @verbose
    def fit(self, inst: Any) -> "KalmanEM":
        """Learn the source variances and the initial state.

        Parameters
        ----------
        inst : Evoked | Epochs | Raw | list
            The data. All epochs and items share the parameters. A Raw is taken in
            independent blocks, without its bad spans and each run's mean.

        Returns
        -------
        self : KalmanEM
            The fitted estimator.
        """
        self._check_settings()
        recording = Recording(inst, kinds=TIMED)
        sources, forward = read_sources(self.forward, self.orientation)
        region = label_indices(sources, self.label)
        n_states = len(region) * sources.n_orient
        small = "exact" if n_states <= _MOST_EXACT_STATES else "reduced"
        solver = small if self.solver == "auto" else self.solver
        if solver == "exact":
            check_size(n_states, Blocks.plan(recording, [], np.zeros(0), 1).longest)
        space, data = make_sensor_space(
            recording, self.noise_cov, forward, rank=self.rank
        )
        gain = read_gain(forward, space.ch_names, space.whitener)[region]
        if not gain.any():
            raise ValueError("The sensors see none of the label's sources.")
        count = max(1, data.n_times * recording.independent_share())
        moment = Moment(space.whiten(data.matrix) / noise_share(recording), count)
        evident = shows_sources(moment, space.noise_components, gain)
        levels, factor, log_det = np.ones(len(space.noise_types)), 1.0, 0.0
        if self.learn_noise:
            levels, to_noise = fit_noise(moment, space.noise_components, gain)
            operator = to_noise @ space.whitener
            residuals = (operator @ x for _, x in recording.blocks(space.ch_names))
            factor = inflation(residuals, self.damping * (self.a + self.b))
            noise = np.tensordot(levels * factor, space.noise_components, 1)
            log_det = np.linalg.slogdet(noise)[1]
            space = space.with_noise_levels(levels * factor)
            gain = read_gain(forward, space.ch_names, space.whitener)[region]
        inside = sources.edges[np.isin(sources.edges, region).all(axis=1)]
        weights = self.damping * self.a, self.damping * self.b
        transition = transition_matrix(
            np.searchsorted(region, inside), len(region), *weights
        )

        self._sources, self._space, self._region = sources, space, region
        self._sfreq = recording.sfreq
        # States are in units that give the lead field a mean square of one.
        self._unit = float(np.mean(gain**2) ** -0.5)
        self._gain = gain.reshape(n_states, -1).T * self._unit
        self._move = sparse.csr_array(
            sparse.kron(transition, sparse.eye_array(sources.n_orient))
        )
        self._basis = None
        blocks, scale = self._blocks(recording, 4 * space.n_modes)
        if solver == "reduced":
            self._basis = visible_basis(
                self._move, self._gain, self.subspace_tol, max(blocks.longest, 256)
            )
        start = minimum_norm_start(
            self._gain * scale, blocks.batches(), solver == "exact"
        )
        learner = Learner(
            self._solver(blocks, scale),
            blocks.batches,
            sources.n_orient,
            self.shrinkage,
        )
        least_gain = self.tol * data.n_times * space.n_modes
        self._parameters, history, converged = learner.learn(
            start, self.update, self.max_iter, least_gain
        )

        self.log_likelihood_ = history - data.n_times * log_det / 2
        self.n_iter_, self.converged_ = len(history) - 1, converged
        self.transition_, self.solver_ = transition, solver
        self.ch_names_ = list(space.ch_names)
        self.noise_levels_ = dict(zip(space.noise_types, levels.tolist(), strict=True))
        self.noise_inflation_ = factor
        self.n_dimensions_ = n_states if self._basis is None else self._basis.shape[1]
        logger.info(f"Fitted {self._summary()}.")
        if self.max_iter and not converged:
            warn_not_converged("Kalman EM", self.max_iter)
        if not evident:
            warn(
                "Noise alone explains the data about as well as sources do. Check the "
                "noise covariance and nave."
            )
        return self

    def _blocks(
        self, recording: Recording, width: int, margin: int = 0, centre: bool = True
    ) -> tuple[Blocks, float]:
        """Plan the reading; also give the factor by which averaging has cut the noise."""
        scale = noise_share(recording) ** -0.5
        whitener = self._space.whitener * scale
        blocks = Blocks.plan(recording, self._space.ch_names, whitener, width, margin)
        return replace(blocks, centre=centre), scale

    def _solver(self, blocks: Blocks, scale: float) -> Any:
        model = self._move, self._gain * scale, blocks.longest
        return (
            ExactSolver(*model)
            if self._basis is None
            else ReducedSolver(*model, self._basis)
        )

    def _summary(self) -> str:
        return (
            f"{len(self._region)} sources, {self.solver_} solver in {self.n_dimensions_} "
            f"dimensions, {self.n_iter_} iterations"
        )

    @property
    def source_variance_(self) -> Any:
        """The learned variance of each source's noise in (A m)², as an estimate."""
        check_is_fitted(self)
        variances = self._parameters.variances[:: self._sources.n_orient]
        return make_map(self._sources, variances * self._unit**2, self._region)

    def _map(
        self,
        inst: Any,
        label: Any,
        compute: Any,
        causal: bool,
        fitted_start: bool,
        vector: bool,
    ) -> Any:
        """Wrap what ``compute(solver, parameters, blocks)`` yields for each batch."""
        check_is_fitted(self)
        whole, sources = Recording(inst, kinds=TIMED), self._sources
        self._space.check(whole, centred=not causal)
        whole.check_sfreq(self._sfreq)
        indices = np.intersect1d(label_indices(sources, label), self._region)
        if not len(indices):
            raise ValueError("The label holds none of the sources that were fitted.")
        check_output_size(whole, len(indices) * (3 if vector else sources.n_orient))
        rows = np.arange(self._move.shape[0]).reshape(-1, sources.n_orient)
        rows = rows[np.searchsorted(self._region, indices)]
        parameters: Parameters = self._parameters
        if not fitted_start:
            parameters = replace(parameters, mean=parameters.mean * 0, covariance=None)
        decay = np.log(np.clip(self._move.sum(axis=1).max(), 1e-3, 1 - 1e-9))
        margin, results = int(min(np.log(1e-3) / decay, _LONGEST_MARGIN)), []
        for part in whole.parts:
            recording = Recording(part)
            blocks, scale = self._blocks(
                recording, self._move.shape[0], margin, not causal
            )
            values = blocks.place(
                compute(self._solver(blocks, scale), parameters, blocks), rows
            )
            values *= self._unit
            results.append(
                wrap_estimates(recording, 0, sources, values, indices, vector)
            )
        return whole.unwrap(results)

    @verbose
    def apply(
        self,
        inst: Any,
        *,
        label: Any = None,
        causal: bool = False,
        fitted_start: bool = False,
        vector: bool = False,
    ) -> Any:
        """Estimate the source currents.

        Parameters
        ----------
        inst : Evoked | Epochs | Raw | list
            These or new data, with the channels, projectors and rate of the fit. Each
            run of a Raw loses its mean, and its bad spans give zero.
        label : Label | list of Label | array of int | None
            Keep only these sources. Integers count the forward's sources.
        causal : bool
            Filter instead of smoothing: use no later sample, so a Raw keeps its mean.
        fitted_start : bool
            Begin from the learned initial state, as the paper does. That suits only the
            fitted data, so by default each sequence begins from zero, with the
            filter's steady-state covariance.
        vector : bool
            Return x, y and z of the head frame. Otherwise fixed orientations give the
            signed current, and free ones its norm.

        Returns
        -------
        stc : SourceEstimate | list of SourceEstimate
            In A m. Epochs give one per epoch, and a list one result per item.
        """

        def compute(solver: Any, parameters: Parameters, blocks: Blocks) -> Any:
            return solver.estimates(parameters, blocks.batches(), causal)

        return self._map(inst, label, compute, causal, fitted_start, vector)

    @verbose
    def source_std(
        self,
        inst: Any,
        *,
        label: Any = None,
        causal: bool = False,
        fitted_start: bool = False,
    ) -> Any:
        """Give the posterior standard deviation of :meth:`apply`, given the parameters.

        The reduced solver gives its steady value at all times, which is a little too
        small in the last few samples.

        Parameters
        ----------
        inst, label, causal, fitted_start
            As for :meth:`apply`.

        Returns
        -------
        stc : SourceEstimate | list of SourceEstimate
            In A m, summed in variance over free orientations.
        """

        def compute(solver: Any, parameters: Parameters, blocks: Blocks) -> Any:
            @cache
            def std(length: int) -> Array:
                return np.sqrt(
                    np.maximum(solver.variances(parameters, length, causal), 0)
                )

            for group in blocks.groups:
                result = np.zeros((blocks.longest, len(group), len(parameters.mean)))
                for index, (_, read) in enumerate(group):
                    result[: len(read), index] = std(
                        len(read) if self._basis is None else 1
                    )
                yield result

        return self._map(inst, label, compute, causal, fitted_start, False)

    def plot_convergence(self) -> Any:
        """Plot the log-likelihood by iteration.

        Returns
        -------
        figure : matplotlib.figure.Figure
            The figure.
        """
        from ..viz.inverse import plot_convergence

        check_is_fitted(self)
        return plot_convergence(self.log_likelihood_)
