"""The Kalman smoother with learned source variances."""

from dataclasses import replace
from typing import TYPE_CHECKING, cast

import mne
import numpy as np
import pandas as pd
from scipy import sparse

from ..._base.arrays import group_power
from ..._base.checks import check_int, check_number, check_option, check_type
from ..._base.covariances import Moment
from ..._base.estimator import Estimator, Recorded, settings_of
from ..._base.figures import finish, panels
from ..._base.logging import logger, verbose, warn, warn_not_converged
from ..._base.mne_types import Estimate, Estimates, Region, TimedData
from ..._base.typing import Array, Band, Rank, Verbose
from ..._data.recording import TIMED, Recording
from ..._data.trial_noise import TrialNoise, whitened_residuals
from ..._data.whitening.covariance import DataCovariance
from ..._data.whitening.space import SensorSpace, make_sensor_space
from ..._data.window import Selection
from ..._forward.estimates import label_indices, make_map
from ..._forward.sources import Sources, read_gain, read_sources
from ...exceptions import NoSourceWarning
from ..apply.outputs import Extent
from ..apply.peak_table import (
    Peak,
    goodness_of_fit,
    local_maxima,
    peak_table,
    strongest,
)
from .blocks import Blocks
from .estimates import means, smooth, standard_deviations
from .exact import check_size
from .learning import UPDATES, Learner, current_rate, minimum_norm_start, sparse_guess
from .model import Parameters, transition_matrix
from .noise_level import LearnedNoise, learn_noise, noise_share, rewhiten, shows_sources
from .record import KalmanFit, StateSpace
from .reduced import visible_basis

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


_MOST_EXACT_STATES = 250


class KalmanEM(Estimator[KalmanFit]):
    """Source estimates that follow a model of their dynamics (Lamus et al. 2007).

    Each source is ``damping × (a × its last value + b × its neighbours' mean)``, plus
    noise of a variance that is learned for each source.

    **Settings to touch:** ``label``, ``tmin`` and ``tmax``. The others can stay as they
    are.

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
        pulls the variances towards each other. The paper has 0. Without a ``label``, any
        other value also limits the currents as the sparse priors do, and the accelerated
        update begins with a step to a sparse static estimate.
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
    noise_model : "brain" | "broadband"
        With ``learn_noise``, "brain" lets the noise's strongest patterns be slower than the
        rest, as in :class:`mne_peb.PEBInverse`. "broadband" takes all to be equally slow.
    n_spatial_modes : int | None
        The reduced solver sees only this many leading modes of the lead field, and takes
        the others for noise. None keeps all, which is many times slower.
    orientation : "auto" | "fixed" | "free"
        "auto" is fixed for surfaces and for a fixed forward, and free otherwise.
    rank : None | "info" | "full" | int | dict
        As in :func:`mne.compute_rank`. None finds it from the data and the noise.
    tmin, tmax : float | None
        The time window of the fit, in seconds.
    band : tuple of float | None
        The frequency band of the fit, in Hz; either end may be None. :meth:`apply` does
        not filter.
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
    record_ : KalmanFit
        The frozen record that all results are read from, and that is saved.

    See Also
    --------
    mne_peb.PEBInverse : Estimates with an evidence, and radii.

    References
    ----------
    Lamus, Long, Hämäläinen, Brown and Purdon (2007). IEEE ISBI.

    Examples
    --------
    >>> kalman = mne_peb.KalmanEM(forward, noise_cov).fit(evoked)
    >>> kalman.apply(evoked).data.shape[1] == len(evoked.times)
    True
    """

    log_likelihood_ = Recorded[Array]()
    transition_ = Recorded[sparse.csr_array]()
    noise_levels_ = Recorded[dict[str, float]]()
    noise_inflation_ = Recorded[float]()
    solver_ = Recorded[str]()
    n_iter_ = Recorded[int]()
    n_dimensions_ = Recorded[int]()
    ch_names_ = Recorded[list[str]]()
    converged_ = Recorded[bool]()

    def __init__(
        self,
        forward: mne.Forward,
        noise_cov: mne.Covariance,
        *,
        a: float = 0.5,
        b: float = 0.5,
        damping: float = 0.7,
        label: Region | None = None,
        solver: str = "auto",
        update: str = "accelerated",
        shrinkage: float = 0.1,
        learn_noise: bool = True,
        max_iter: int = 100,
        tol: float = 5e-4,
        subspace_tol: float = 1e-3,
        noise_model: str = "brain",
        n_spatial_modes: int | None = 120,
        orientation: str = "auto",
        rank: Rank = None,
        tmin: float | None = None,
        tmax: float | None = None,
        band: Band | None = None,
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
        self.noise_model = noise_model
        self.n_spatial_modes = n_spatial_modes
        self.orientation = orientation
        self.rank = rank
        self.tmin = tmin
        self.tmax = tmax
        self.band = band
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
        check_option("noise_model", self.noise_model, ["brain", "broadband"])
        check_int("n_spatial_modes", self.n_spatial_modes, optional=True)
        check_number("tol", self.tol, 0)
        check_number("subspace_tol", self.subspace_tol, 1e-6, 0.5)

    @verbose
    def fit(self, inst: TimedData) -> "KalmanEM":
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
        recording = settings_of(self, Selection).for_fit(Recording(inst, kinds=TIMED))
        sources, forward = read_sources(self.forward, self.orientation)
        region = label_indices(sources, self.label)
        n_states = len(region) * sources.n_orient
        small = "exact" if n_states <= _MOST_EXACT_STATES else "reduced"
        solver = small if self.solver == "auto" else self.solver
        if solver == "exact":
            check_size(n_states, Blocks.plan(recording, [], np.zeros(0), 1).longest)
        space, data = make_sensor_space(
            recording, self.noise_cov, forward["info"], rank=self.rank
        )
        gain = read_gain(forward, space.ch_names, space.whitener)[region]
        if not gain.any():
            raise ValueError("The sensors see none of the label's sources.")
        count = max(1, data.n_times * recording.independent_share())
        moment = Moment(space.whiten(data.matrix) / noise_share(recording), count)
        evident = shows_sources(moment, space.noise_components, gain)
        noise = self._learn_noise(recording, space, moment, gain)
        space, gain, left_out = rewhiten(
            space,
            gain,
            moment,
            noise,
            None if solver == "exact" else self.n_spatial_modes,
        )
        inside = sources.edges[np.isin(sources.edges, region).all(axis=1)]
        weights = self.damping * self.a, self.damping * self.b
        transition = transition_matrix(
            np.searchsorted(region, inside), len(region), *weights
        )

        # States are in units that give the lead field a mean square of one.
        unit = float(np.mean(gain**2) ** -0.5)
        observation = gain.reshape(n_states, -1).T * unit
        model = StateSpace(space, transition, observation, unit, None)
        blocks = model.blocks(recording, 4 * space.n_modes)
        if solver == "reduced":
            horizon = max(blocks.longest, 256)
            basis = visible_basis(
                model.state_transition, observation, self.subspace_tol, horizon
            )
            model = replace(model, basis=basis)
        parameters, history, converged = self._learn_variances(
            recording, data, model, blocks, sources
        )
        self.record_ = KalmanFit(
            sources=sources,
            region=region,
            sfreq=recording.sfreq,
            model=model,
            parameters=parameters,
            log_likelihood=history + data.n_times * left_out,
            noise_levels=dict(
                zip(space.noise_types, noise.levels.tolist(), strict=True)
            ),
            noise_inflation=noise.inflation,
            converged=converged,
        )
        logger.info(f"Fitted {self!r}.")
        if self.max_iter and not converged:
            warn_not_converged("Kalman EM", self.max_iter)
        if not evident:
            warn(
                "Noise alone explains the data about as well as sources do. Check the "
                "noise covariance and nave.",
                NoSourceWarning,
            )
        return self

    def _learn_noise(
        self, recording: Recording, space: SensorSpace, moment: Moment, gain: Array
    ) -> LearnedNoise:
        """Learn the noise's level and shape, unless they are to be taken as given."""
        if not self.learn_noise:
            return LearnedNoise.given(space)
        memory = self.damping * (self.a + self.b)
        residuals = None
        if isinstance(self.noise_cov, TrialNoise) and recording.kind == "Evoked":
            times, window = recording.parts[0].times, recording.stretches[0].span
            residuals = whitened_residuals(
                self.noise_cov, space, times, window, self.band
            )
        return learn_noise(
            recording, space, moment, gain, memory, self.noise_model, residuals
        )

    def _learn_variances(
        self,
        recording: Recording,
        data: DataCovariance,
        model: StateSpace,
        blocks: Blocks,
        sources: Sources,
    ) -> tuple[Parameters, Array, bool]:
        """Run EM. Give the parameters, the likelihood's history, and if it converged."""
        is_exact = model.basis is None
        start = minimum_norm_start(
            model.gain_for(recording), blocks.batches(), is_exact
        )
        # Within a label, the source is often one patch that a sparse fit would break up.
        rate, guess = 0.0, None
        if self.shrinkage and self.label is None:
            rate = current_rate(model, recording, data)
            if self.update == "accelerated" and self.max_iter:
                guess = sparse_guess(model, recording, data, start, self.noise_model)
        learner = Learner(
            model.solver(blocks), blocks.batches, sources.n_orient, self.shrinkage, rate
        )
        least_gain = self.tol * data.n_times * model.space.n_modes
        return learner.learn(start, self.update, self.max_iter, least_gain, guess)

    def _overview(self) -> dict[str, str]:
        return {
            "sources": str(len(self.record_.region)),
            "solver": f"{self.solver_} in {self.n_dimensions_} dimensions",
            "iterations": str(self.n_iter_),
        }

    @property
    def source_variance_(self) -> Estimate:
        """The learned variance of each source's noise in (A m)², as an estimate."""
        fit = self._fitted()
        variances = fit.parameters.variances[:: fit.sources.n_orient]
        return make_map(fit.sources, variances * fit.model.unit**2, fit.region)

    @verbose
    def apply(
        self,
        inst: TimedData,
        *,
        label: Region | None = None,
        causal: bool = False,
        fitted_start: bool = False,
        vector: bool = False,
        start: int | None = None,
        stop: int | None = None,
        return_generator: bool = False,
    ) -> Estimates:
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
            fitted data and window, so by default each sequence begins from zero, with
            the filter's steady-state covariance.
        vector : bool
            Return x, y and z of the head frame. Otherwise fixed orientations give the
            signed current, and free ones its norm.
        start, stop : int | None
            For a Raw: the first sample, and the one after the last.
        return_generator : bool
            For Epochs: return a generator, which does not hold all estimates at once.

        Returns
        -------
        stc : SourceEstimate | list of SourceEstimate
            In A m. Epochs give one per epoch, and a list one result per item.
        """
        extent = Extent(start, stop, return_generator)
        options = dict(causal=causal, fitted_start=fitted_start, vector=vector)
        return smooth(self._fitted(), means, inst, label, extent, **options)

    @verbose
    def source_std(
        self,
        inst: TimedData,
        *,
        label: Region | None = None,
        causal: bool = False,
        fitted_start: bool = False,
        start: int | None = None,
        stop: int | None = None,
        return_generator: bool = False,
    ) -> Estimates:
        """Give the posterior standard deviation of :meth:`apply`, given the parameters.

        The reduced solver gives its steady value at all times, which is a little too
        small in the last few samples.

        Parameters
        ----------
        inst, label, causal, fitted_start, start, stop, return_generator
            As for :meth:`apply`.

        Returns
        -------
        stc : SourceEstimate | list of SourceEstimate
            In A m, summed in variance over free orientations.
        """
        extent = Extent(start, stop, return_generator)
        options = dict(causal=causal, fitted_start=fitted_start)
        return smooth(
            self._fitted(), standard_deviations, inst, label, extent, **options
        )

    def _find_peaks(
        self, evoked: mne.Evoked, n_peaks: int
    ) -> tuple[list[Peak], Array, slice]:
        """Give the peaks, the currents (n_modelled, 3, n_times) and the fit's window."""
        fit = self._fitted()
        check_type("evoked", evoked, mne.Evoked, "an mne.Evoked")
        check_int("n_peaks", n_peaks)
        fitted = self._as_fitted()
        (window,) = Selection(fitted.tmin, fitted.tmax).of(Recording(evoked)).stretches
        currents = cast(Estimate, self.apply(evoked, vector=True)).data[
            ..., window.span
        ]
        positions = fit.sources.positions[fit.region]
        peaks = [
            Peak(positions[index], currents[index], evoked.times[window.span])
            for index in local_maxima(positions, group_power(currents), n_peaks)
        ]
        return strongest(peaks, n_peaks), currents, window.span

    @verbose
    def peaks(self, evoked: mne.Evoked, *, n_peaks: int = 10) -> pd.DataFrame:
        """List the estimate's highest points within 15 mm, in the time window of the fit.

        Parameters
        ----------
        evoked : Evoked
            The response.
        n_peaks : int
            The most rows.

        Returns
        -------
        table : pandas.DataFrame
            As from :meth:`mne_peb.PEBInverse.peaks`, with NaN for ``probability`` and
            ``radius``.
        """
        return peak_table(self._find_peaks(evoked, n_peaks)[0])

    @verbose
    def dipoles(self, evoked: mne.Evoked, *, n_peaks: int = 10) -> list[mne.Dipole]:
        """Give the sources of :meth:`peaks` as MNE's dipoles, in the same order.

        Parameters
        ----------
        evoked, n_peaks
            As for :meth:`peaks`.

        Returns
        -------
        dipoles : list of mne.Dipole
            As from :meth:`mne_peb.PEBInverse.dipoles`.
        """
        peaks, currents, window = self._find_peaks(evoked, n_peaks)
        fit = self.record_
        model = fit.model
        if fit.sources.normals is not None:
            currents = fit.sources.normals[fit.region, None] @ currents
        fitted = model.gain @ currents.reshape(model.gain.shape[1], -1) / model.unit
        recording = Recording(evoked)
        data = model.space.whitener @ recording.read(
            recording.stretches[0], fit.ch_names
        )
        goodness = goodness_of_fit(data[:, window], fitted)
        return [peak.dipole(goodness) for peak in peaks]

    def plot_convergence(
        self, *, axes: "Axes | None" = None, show: bool = False
    ) -> "Figure":
        """Plot the log-likelihood by iteration.

        Parameters
        ----------
        axes : matplotlib.axes.Axes | None
            Where to draw. None makes a new figure.
        show : bool
            Whether to show the figure.

        Returns
        -------
        figure : matplotlib.figure.Figure
            The figure.
        """
        gained = self.log_likelihood_ - self.log_likelihood_[0]
        figure, (ax,) = panels(1, 1, (5, 2.8), axes)
        ax.plot(gained, ".-")
        ax.set(xlabel="Iteration", ylabel="Log-likelihood gained (nats)")
        ax.locator_params(axis="x", integer=True)
        return finish(figure, show)
