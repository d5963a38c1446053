"""The hidden Markov model of sensor data."""

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from ..._base.checks import check_int, check_number, check_option, make_rng
from ..._base.estimator import Estimator, Recorded, check_limits, settings_of
from ..._base.figures import finish
from ..._base.limits import MOST_LAGGED_FEATURES, MOST_MODEL_STATES, check_limit
from ..._base.logging import logger, verbose, warn_not_converged
from ..._base.mne_types import OngoingData
from ..._base.typing import Array, Band, Rank, Seed, Verbose
from ..._data.overlap import without_repeats
from ..._data.recording import Recording
from ..._data.states.sequence import StateSequence, sequence_on
from ..._data.whitening.space import make_sensor_space
from ..._data.window import Selection
from .diagnostics import warn_if_apart, warn_of_few_samples
from .features import fit_features
from .model import TunedHMM, spans
from .record import SegmenterFit, draw_selection
from .training import Training, elbow, train

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


_KINDS = ("Raw", "Epochs")


class HMMSegmenter(Estimator[SegmenterFit]):
    """Split recordings into recurring states, each with its own covariance.

    This is the variational Bayes HMM of Woolrich et al. (2013), on whitened principal
    components. Filter the data to the band of interest first, or give ``band``.

    **Settings to touch:** ``n_states``, ``band``, and ``align`` for a group. The
    others can stay as they are.

    Parameters
    ----------
    n_states : int | "elbow" | "occupancy"
        The number of states. "elbow" counts the singular values of the data's
        covariance before the bend in their curve. "occupancy" adds states for as long
        as each holds ``min_occupancy``.
    n_components : int
        The principal components, capped at the rank.
    features : "signal" | "envelope"
        Model the signals, or the channels' amplitude envelopes.
    n_lags : int
        Embed this many samples on each side, so that states can differ in spectrum.
    align : bool
        Map each recording to the group's covariance first, also in :meth:`predict`, so that
        states are not subjects; with lags, their spectra are aligned too. That removes what
        differs between whole recordings: join a subject's conditions into one to compare
        them.
    free_means : bool | None
        Whether states have their own means. None is True for envelopes only: on
        signals, free means tend to split peaks from troughs.
    lifetime : float
        The prior mean lifetime of a state, in seconds.
    lifetime_weight : float
        How many observed switches between each pair of states that prior is worth.
    max_states : int
        The most states that "elbow" and "occupancy" may choose.
    min_occupancy : float
        The seconds that each state must hold, for "occupancy".
    n_init : int
        The number of random restarts. They measure ``stability_``, and one replaces the
        start that is grown without chance only if it is clearly better.
    max_iter : int
        The most iterations.
    tol : float
        Stop when an iteration gains fewer nats than this per sample.
    rank : None | "info" | "full" | int | dict
        As in :func:`mne.compute_rank`. None finds it from the data.
    rng : int | numpy.random.Generator | None
        Seeds the restarts.
    n_jobs : int | None
        How many restarts to run at once. It does not change the result.
    tmin, tmax : float | None
        The time window of the fit, in seconds.
    band : tuple of float | None
        The frequency band, in Hz; either end may be None. The states are those of this
        band, so :meth:`predict` keeps only it too.
    verbose : bool | str | int | None
        MNE's log level.

    Attributes
    ----------
    n_states_, n_components_ : int
        The numbers used. States are in order of falling occupancy.
    transitions_ : array, shape (n_states, n_states)
        The probability per sample of going from a row's state to a column's.
    free_energy_ : float
        The variational bound on the log evidence of the features, in nats.
    free_energy_history_ : array, shape (n_iterations,)
        That bound at each iteration of the best start on all the data.
    restart_free_energies_ : array, shape (n_init,)
        What each restart reached, on up to 24,000 samples from all over the data.
    stability_ : array, shape (n_states,) | None
        Each state's median correlation in time with its match in the restarts. Below about
        0.8, other divisions of the data are easily found, so do not build on that state
        alone. None in a file of release 0.3 or earlier.
    singular_values_ : array
        The curve behind "elbow", relative to its first value.
    selection_ : dict of array
        The curves behind "occupancy": ``n_states``, ``free_energy`` and
        ``min_occupancy`` in seconds, for each number of states that was fitted.
    ch_names_ : list of str
        The channels used.
    converged_ : bool
        Whether the fit stopped by itself.
    record_ : SegmenterFit
        The frozen record that all results are read from, and that is saved.

    See Also
    --------
    mne_peb.StateSequence : What ``predict`` gives.
    mne_peb.compare_states : Tests over subjects.

    References
    ----------
    Woolrich et al. (2013). doi:10.1016/j.neuroimage.2013.03.036

    Examples
    --------
    >>> segmenter = mne_peb.HMMSegmenter(3, n_init=2, rng=0).fit(raw)
    >>> segmenter.predict(raw).occupancy().shape
    (3,)
    """

    n_states_ = Recorded[int]()
    n_components_ = Recorded[int]()
    transitions_ = Recorded[Array]()
    free_energy_ = Recorded[float]()
    free_energy_history_ = Recorded[Array]()
    restart_free_energies_ = Recorded[Array]()
    stability_ = Recorded[Array | None]()
    singular_values_ = Recorded[Array]()
    selection_ = Recorded[dict[str, Array]]()
    ch_names_ = Recorded[list[str]]()
    converged_ = Recorded[bool]()

    def __init__(
        self,
        n_states: int | str = 8,
        *,
        n_components: int = 40,
        features: str = "signal",
        n_lags: int = 0,
        align: bool = False,
        free_means: bool | None = None,
        lifetime: float = 0.1,
        lifetime_weight: float = 1.0,
        max_states: int = 10,
        min_occupancy: float = 30.0,
        n_init: int = 8,
        max_iter: int = 500,
        tol: float = 1e-5,
        rank: Rank = None,
        rng: Seed = None,
        n_jobs: int | None = None,
        tmin: float | None = None,
        tmax: float | None = None,
        band: Band | None = None,
        verbose: Verbose = None,
    ) -> None:
        self.n_states = n_states
        self.n_components = n_components
        self.features = features
        self.n_lags = n_lags
        self.align = align
        self.free_means = free_means
        self.lifetime = lifetime
        self.lifetime_weight = lifetime_weight
        self.max_states = max_states
        self.min_occupancy = min_occupancy
        self.n_init = n_init
        self.max_iter = max_iter
        self.tol = tol
        self.rank = rank
        self.rng = rng
        self.n_jobs = n_jobs
        self.tmin = tmin
        self.tmax = tmax
        self.band = band
        self.verbose = verbose

    def _check_settings(self) -> None:
        if isinstance(self.n_states, str):
            check_option(
                "n_states, if not a number,", self.n_states, ["elbow", "occupancy"]
            )
        else:
            check_int("n_states", self.n_states, most=MOST_MODEL_STATES)
        for name in "n_components", "max_states", "n_init", "max_iter":
            check_int(name, getattr(self, name))
        for name in "lifetime", "lifetime_weight", "min_occupancy":
            check_number(name, getattr(self, name), 0, strict=True)
        check_number("tol", self.tol, 0)
        check_int("n_lags", self.n_lags, 0)
        check_option("features", self.features, ["signal", "envelope"])
        check_option("align", self.align, [True, False])
        check_option("free_means", self.free_means, [None, True, False])
        if self.n_lags and self.features == "envelope":
            raise ValueError('n_lags must be 0 with features="envelope".')

    @verbose
    def fit(self, inst: OngoingData) -> "HMMSegmenter":
        """Learn the states.

        Parameters
        ----------
        inst : Raw | Epochs | list
            The data; a list gives one model for a group. MEG, EEG, ECoG, sEEG, DBS, CSD
            and fNIRS channels are used, or misc ones if there are none of those.
            Bad spans are left out, and no
            transition crosses a gap.

        Returns
        -------
        self : HMMSegmenter
            The fitted estimator.
        """
        self._check_settings()
        check_limits(self)
        selection = settings_of(self, Selection)
        recording = without_repeats(selection.for_fit(Recording(inst, kinds=_KINDS)))
        n_lagged = min(self.n_components, recording.info["nchan"]) * (
            2 * self.n_lags + 1
        )
        check_limit("n_components × (2 n_lags + 1)", n_lagged, MOST_LAGGED_FEATURES)
        space, data = make_sensor_space(recording, rank=self.rank)
        envelopes = self.features == "envelope"
        features, values = fit_features(
            recording,
            space,
            data,
            self.n_components,
            envelopes,
            self.n_lags,
            self.align,
        )
        samples, lengths = features.extract(recording)
        fits = self._train_candidates(samples, lengths, recording.sfreq, values)
        seconds = np.array([fit.occupancy.min() for fit in fits]) / recording.sfreq
        best = (
            fits[-2] if len(fits) > 1 and seconds[-1] < self.min_occupancy else fits[-1]
        )

        self.record_ = SegmenterFit(
            space=space,
            features=features,
            chain=best.chain,
            sfreq=recording.sfreq,
            free_energy_history=best.history,
            restart_free_energies=best.restarts,
            singular_values=values / values[0],
            selection=dict(
                n_states=np.array([len(fit.occupancy) for fit in fits]),
                free_energy=np.array([fit.history[-1] for fit in fits]),
                min_occupancy=seconds,
            ),
            converged=best.converged,
            band=selection.band,
            stability=best.stability,
        )
        logger.info(f"Fitted {self!r}.")
        warn_of_few_samples(best.occupancy, recording.sfreq, self.n_components_)
        if not best.converged:
            warn_not_converged("The HMM", self.max_iter)
        if len(recording.parts) > 1 and self.n_states_ > 1:
            path = best.chain.viterbi(samples, lengths)
            warn_if_apart(self._place(recording, path, lengths, -1), self.n_states_)
        return self

    def _train_candidates(
        self, samples: Array, lengths: Array, sfreq: float, singular_values: Array
    ) -> list[Training]:
        if not isinstance(self.n_states, str):
            counts = [self.n_states]
        elif self.n_states == "elbow":
            counts = [elbow(singular_values, self.max_states)]
        else:
            counts = list(range(1, self.max_states + 1))
        if len(samples) < 2 * counts[0]:
            raise ValueError(f"{len(samples)} samples cannot make {counts[0]} states.")
        seeds = make_rng(self.rng).integers(2**63, size=self.n_init)
        fits = []
        free = (
            self.features == "envelope" if self.free_means is None else self.free_means
        )
        priors = samples.shape[1], self.lifetime * sfreq, self.lifetime_weight, free
        for count in counts:
            fit = train(
                partial(TunedHMM.with_priors, count, *priors),
                samples,
                lengths,
                width=max(4, round(self.lifetime * sfreq / 2)),
                seeds=seeds,
                max_iter=self.max_iter,
                tol=self.tol,
                n_jobs=self.n_jobs,
            )
            fits.append(fit)
            if fit.occupancy.min() < self.min_occupancy * sfreq:
                break
        return fits

    def _overview(self) -> dict[str, str]:
        return {
            "states": str(self.n_states_),
            "components": str(self.n_components_),
            "free energy": f"{self.free_energy_:.1f}",
        }

    def _extract(self, inst: OngoingData) -> tuple[Recording, Array, Array]:
        fit = self._fitted()
        recording = Recording(inst, kinds=_KINDS)
        fit.space.check(recording, centred=True)
        recording.check_sfreq(fit.sfreq)
        return recording, *fit.features.extract(Selection(band=fit.band).of(recording))

    def _place(
        self, recording: Recording, values: Array, lengths: Array, fill: int
    ) -> list[Array]:
        """Put one row per feature sample back on each part's own time axis."""
        parts = [
            np.full((recording.size(part), *values.shape[1:]), fill, values.dtype)
            for part in range(len(recording.parts))
        ]
        stretches = self.record_.features.stretches(recording)
        for stretch, span in zip(stretches, spans(lengths), strict=True):
            parts[stretch.part][stretch.span] = values[span]
        return [
            p.reshape(recording.shape(i) + values.shape[1:])
            for i, p in enumerate(parts)
        ]

    @verbose
    def predict(
        self, inst: OngoingData, *, method: str = "viterbi"
    ) -> StateSequence | list[StateSequence]:
        """Label every sample.

        Parameters
        ----------
        inst : Raw | Epochs | list
            These or new data, with the channels, projectors and rate of the fit.
        method : "viterbi" | "marginal"
            The most probable path, or the most probable state of each sample.

        Returns
        -------
        states : StateSequence | list of StateSequence
            With -1 in bad spans and where lags are missing. It also holds the state
            probabilities.
        """
        check_option("method", method, ["viterbi", "marginal"])
        recording, samples, lengths = self._extract(inst)
        _, weights = self.record_.chain.smooth(samples, lengths)
        if method == "viterbi":
            path = self.record_.chain.viterbi(samples, lengths)
        else:
            path = weights.argmax(axis=1)
        labels = self._place(recording, path, lengths, -1)
        probabilities = self._place(recording, weights, lengths, 0)
        return recording.unwrap(
            [
                sequence_on(
                    recording, part, part_labels, self.n_states_, probabilities[part]
                )
                for part, part_labels in enumerate(labels)
            ]
        )

    @verbose
    def predict_proba(self, inst: OngoingData) -> Array | list[Array]:
        """Give the probability of each state at each sample.

        Parameters
        ----------
        inst : Raw | Epochs | list
            As for :meth:`predict`.

        Returns
        -------
        probabilities : array, shape ([n_epochs,] n_times, n_states) | list
            All zero where :meth:`predict` gives -1.
        """
        recording, samples, lengths = self._extract(inst)
        _, weights = self.record_.chain.smooth(samples, lengths)
        return recording.unwrap(self._place(recording, weights, lengths, 0))

    @verbose
    def score(self, inst: OngoingData) -> float:
        """Give the mean log-likelihood of a sample's features, in nats.

        Scores compare between models that were fitted to the same data with the same
        features, such as different numbers of states.

        Parameters
        ----------
        inst : Raw | Epochs | list
            As for :meth:`predict`; usually held-out data.

        Returns
        -------
        score : float
            Higher is better.
        """
        _, samples, lengths = self._extract(inst)
        return self.record_.chain.smooth(samples, lengths)[0] / len(samples)

    def plot_selection(
        self, *, axes: "Sequence[Axes] | None" = None, show: bool = False
    ) -> "Figure":
        """Plot the curves behind the number of states, and the fit's convergence.

        Parameters
        ----------
        axes : list of matplotlib.axes.Axes | None
            Where to draw: two, or four if several numbers of states were fitted. None
            makes a new figure.
        show : bool
            Whether to show the figure.

        Returns
        -------
        figure : matplotlib.figure.Figure
            The figure.
        """
        return finish(
            draw_selection(self._fitted(), self._as_fitted().min_occupancy, axes), show
        )
