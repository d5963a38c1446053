"""The hidden Markov model of sensor data."""

from functools import partial
from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from .._base import Estimator
from .._checks import check_int, check_number, check_option, make_rng
from .._logging import logger, verbose, warn, warn_not_converged
from .._typing import Array, Seed, Verbose
from ..sensors import Recording, make_sensor_space
from .features import fit_features
from .hmm import TunedHMM, spans
from .sequence import StateSequence
from .training import Training, elbow, train

_KINDS = ("Raw", "Epochs")
# Seconds of data per state below which its covariance is mostly noise.
_SHORT = 5.0


def _warn_if_apart(labels: list[Array], n_states: int) -> None:
    """Warn of recordings that spend their time in states which no other one visits."""
    counts = np.array([np.bincount(x[x >= 0], minlength=n_states) for x in labels])
    own, others = (
        each / np.maximum(each.sum(axis=1, keepdims=True), 1)
        for each in (counts, counts.sum(axis=0) - counts)
    )
    if len(apart := np.flatnonzero(np.minimum(own, others).sum(axis=1) < 0.1)):
        warn(
            f"Recordings {apart.tolist()} share almost no states with the others, so the "
            "model tells recordings apart, and not moments in them. Scale the recordings "
            "alike and align their head positions, or fit each on its own."
        )


class HMMSegmenter(Estimator):
    """Split recordings into recurring states, each with its own covariance.

    This is the variational Bayes HMM of Woolrich et al. (2013), on whitened principal
    components. Filter the data to the band of interest first.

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
        The number of restarts. They compete on up to 24,000 samples from all over the
        data, and the best goes on with all.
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
        That bound at each iteration of the best restart on all the data.
    restart_free_energies_ : array, shape (n_init,)
        What each restart reached in the competition.
    singular_values_ : array
        The curve behind "elbow", relative to its first value.
    selection_ : dict of array
        The curves behind "occupancy": ``n_states``, ``free_energy`` and
        ``min_occupancy`` in seconds, for each number of states that was fitted.
    ch_names_ : list of str
        The channels used.
    converged_ : bool
        Whether the fit stopped by itself.
    """

    def __init__(
        self,
        n_states: int | str = 8,
        *,
        n_components: int = 40,
        features: str = "signal",
        n_lags: int = 0,
        free_means: bool | None = None,
        lifetime: float = 0.1,
        lifetime_weight: float = 1.0,
        max_states: int = 10,
        min_occupancy: float = 30.0,
        n_init: int = 8,
        max_iter: int = 500,
        tol: float = 1e-5,
        rank: Any = None,
        rng: Seed = None,
        n_jobs: int | None = None,
        verbose: Verbose = None,
    ) -> None:
        self.n_states = n_states
        self.n_components = n_components
        self.features = features
        self.n_lags = n_lags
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
        self.verbose = verbose

    def _check_settings(self) -> None:
        if isinstance(self.n_states, str):
            check_option(
                "n_states, if not a number,", self.n_states, ["elbow", "occupancy"]
            )
        else:
            check_int("n_states", self.n_states)
        for name in "n_components", "max_states", "n_init", "max_iter":
            check_int(name, getattr(self, name))
        for name in "lifetime", "lifetime_weight", "min_occupancy":
            check_number(name, getattr(self, name), 0, strict=True)
        check_number("tol", self.tol, 0)
        check_int("n_lags", self.n_lags, 0)
        check_option("features", self.features, ["signal", "envelope"])
        check_option("free_means", self.free_means, [None, True, False])
        if self.n_lags and self.features == "envelope":
            raise ValueError('n_lags must be 0 with features="envelope".')

    @verbose
    def fit(self, inst: Any) -> "HMMSegmenter":
        """Learn the states.

        Parameters
        ----------
        inst : Raw | Epochs | list
            The data; a list gives one model for a group. Bad spans are left out, and no
            transition crosses a gap.

        Returns
        -------
        self : HMMSegmenter
            The fitted estimator.
        """
        self._check_settings()
        recording = Recording(inst, kinds=_KINDS)
        space, data = make_sensor_space(recording, rank=self.rank)
        envelopes = self.features == "envelope"
        features, values = fit_features(
            recording, space, data, self.n_components, envelopes, self.n_lags
        )
        samples, lengths = features.extract(recording)
        fits = self._train_candidates(samples, lengths, recording.sfreq, values)
        seconds = np.array([fit.occupancy.min() for fit in fits]) / recording.sfreq
        best = (
            fits[-2] if len(fits) > 1 and seconds[-1] < self.min_occupancy else fits[-1]
        )

        self._space, self._features, self._chain = space, features, best.chain
        self._sfreq = recording.sfreq
        self.ch_names_ = list(space.ch_names)
        self.n_states_, self.n_components_ = best.chain.means.shape
        self.transitions_ = best.chain.transitions.copy()
        self.free_energy_, self.free_energy_history_ = (
            float(best.history[-1]),
            best.history,
        )
        self.restart_free_energies_, self.converged_ = best.restarts, best.converged
        self.singular_values_ = values / values[0]
        self.selection_ = dict(
            n_states=np.array([len(fit.occupancy) for fit in fits]),
            free_energy=np.array([fit.history[-1] for fit in fits]),
            min_occupancy=seconds,
        )
        logger.info(f"Fitted {self._summary()}.")
        self._warn_about(best)
        if len(recording.parts) > 1 and self.n_states_ > 1:
            path = best.chain.viterbi(samples, lengths)
            _warn_if_apart(self._place(recording, path, lengths, -1), self.n_states_)
        return self

    def _train_candidates(
        self, samples: Array, lengths: Array, sfreq: float, singular_values: Array
    ) -> list[Training]:
        counts: Any = [self.n_states]
        if self.n_states == "elbow":
            counts = [elbow(singular_values, self.max_states)]
        elif self.n_states == "occupancy":
            counts = range(1, self.max_states + 1)
        if len(samples) < 2 * counts[0]:
            raise ValueError(f"{len(samples)} samples cannot make {counts[0]} states.")
        seeds, fits = make_rng(self.rng).integers(2**63, size=self.n_init), []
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

    def _warn_about(self, fit: Training) -> None:
        seconds = fit.occupancy.sum() / self._sfreq
        if seconds < _SHORT * self.n_states_:
            warn(
                f"The recording is short: {seconds:.1f} s of clean data for "
                f"{self.n_states_} states, where about 30 s each is advised. The states "
                "may be noise."
            )
        elif len(rare := np.flatnonzero(fit.occupancy < 2 * self.n_components_)):
            warn(
                f"States {rare.tolist()} are rare or empty, so their covariances are "
                "mostly prior. Use fewer states, or annotate outliers as BAD."
            )
        if not fit.converged:
            warn_not_converged("The HMM", self.max_iter)

    def _summary(self) -> str:
        return (
            f"{self.n_states_} states, {self.n_components_} components, free energy "
            f"{self.free_energy_:.1f}"
        )

    def _extract(self, inst: Any) -> tuple[Recording, Array, Array]:
        check_is_fitted(self)
        recording = Recording(inst, kinds=_KINDS)
        self._space.check(recording, centred=True)
        recording.check_sfreq(self._sfreq)
        return recording, *self._features.extract(recording)

    def _place(
        self, recording: Recording, values: Array, lengths: Array, fill: Any
    ) -> list[Array]:
        """Put one row per feature sample back on each part's own time axis."""
        parts = [
            np.full((recording.size(part), *values.shape[1:]), fill, values.dtype)
            for part in range(len(recording.parts))
        ]
        stretches = self._features.stretches(recording)
        for stretch, span in zip(stretches, spans(lengths), strict=True):
            parts[stretch.part][stretch.span] = values[span]
        return [
            p.reshape(recording.shape(i) + values.shape[1:])
            for i, p in enumerate(parts)
        ]

    @verbose
    def predict(self, inst: Any, *, method: str = "viterbi") -> Any:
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
        _, weights = self._chain.smooth(samples, lengths)
        if method == "viterbi":
            path = self._chain.viterbi(samples, lengths)
        else:
            path = weights.argmax(axis=1)
        labels = self._place(recording, path, lengths, -1)
        probabilities = self._place(recording, weights, lengths, 0)
        return recording.unwrap(
            [
                StateSequence._on(
                    recording, part, own, self.n_states_, probabilities[part]
                )
                for part, own in enumerate(labels)
            ]
        )

    @verbose
    def predict_proba(self, inst: Any) -> Any:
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
        _, weights = self._chain.smooth(samples, lengths)
        return recording.unwrap(self._place(recording, weights, lengths, 0))

    @verbose
    def score(self, inst: Any) -> float:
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
        return self._chain.smooth(samples, lengths)[0] / len(samples)

    def plot_selection(self) -> Any:
        """Plot the curves behind the number of states, and the fit's convergence.

        Returns
        -------
        figure : matplotlib.figure.Figure
            The figure.
        """
        from ..viz.states import plot_selection

        check_is_fitted(self)
        return plot_selection(self)
