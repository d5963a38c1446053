"""What a fitted beamformer gives: time courses, power, and statistics of power."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from joblib import parallel_config
from sklearn.utils.validation import check_is_fitted

from .._base import Estimator, state_labels, wrap_estimates
from .._checks import check_int, check_memory, check_number, check_option, make_rng
from .._logging import progress, verbose, warn
from .._parallel import parallel_map
from .._typing import Array
from ..cortex import Sources, label_indices, make_map
from ..sensors import Recording, SensorSpace
from ..sensors.recording import TIMED
from .filters import output_variances, without_leakage
from .glm import Contrast, fixed_effects, read_contrasts, read_design
from .signals import Switched, Windows

KINDS = ("Raw", "Epochs")


@dataclass(frozen=True)
class _Request:
    """One recording, ready to be turned into sources."""

    recording: Recording
    switched: Switched
    windows: Windows
    step: int
    indices: Array


class Outputs(Estimator):
    """The methods of a fitted :class:`mne_peb.HMMBeamformer`."""

    _sources: Sources
    _space: SensorSpace
    _filters: Array
    _covariances: Array
    _has_states: bool
    switching: str
    rng: Any
    n_jobs: int | None

    def _request(
        self,
        inst: Any,
        states: Any,
        label: Any,
        window: float | None,
        sfreq: float | None,
        output: str = "z_power",
        kinds: Sequence[str] = KINDS,
    ) -> _Request:
        check_is_fitted(self)
        recording, n_states = Recording([inst], kinds=kinds), len(self._filters)
        check_number("window, in seconds,", window, 0, strict=True, optional=True)
        check_number("sfreq", sfreq, 1e-6, recording.sfreq, optional=True)
        self._space.check(recording, centred=output != "amplitude")
        indices = label_indices(self._sources, label)
        given = state_labels(recording, states, self._has_states, n_states)
        labels = recording.clean_mask(0) - 1 if given is None else given[0]
        if labels.max() < 0:
            raise ValueError("No clean sample has a state: every label is -1.")
        probabilities = None
        if self.switching == "soft" and given is not None:
            if states.probabilities is None or states.n_states != n_states:
                raise ValueError(
                    f'switching="soft" needs the probabilities of all {n_states} states, '
                    "as HMMSegmenter.predict gives them."
                )
            probabilities = states.probabilities.reshape(-1, n_states)
        step = 1 if sfreq is None else round(recording.sfreq / sfreq)
        width = step if window is None else max(1, round(window * recording.sfreq))
        switched = Switched.read(recording, self._space, labels, probabilities, output)
        windows = switched.windows(recording.shape(0)[-1], width, step)
        return _Request(recording, switched, windows, step, indices)

    def _by_block(
        self,
        request: _Request,
        filters: Array,
        function: Callable[[Array, Array], Array],
        n_columns: int,
    ) -> Array:
        """Gather ``function(filters, variances)``, (n_columns, n_block), by blocks."""
        result = np.empty((filters.shape[1], n_columns))

        def fill(block: slice) -> None:
            own = filters[:, block]
            result[block] = function(own, output_variances(own, self._covariances)).T

        blocks = [(block,) for block in request.switched.blocks(len(result))]
        with parallel_config(backend="threading"):
            list(
                progress(
                    parallel_map(fill, blocks, self.n_jobs), "Beamforming", len(blocks)
                )
            )
        return result

    @verbose
    def apply(
        self,
        inst: Any,
        states: Any = None,
        *,
        label: Any = None,
        output: str = "amplitude",
        window: float | None = None,
        sfreq: float | None = None,
        n_draws: int | None = None,
    ) -> Any:
        """Estimate source time courses.

        Parameters
        ----------
        inst : Raw | Epochs | Evoked | list
            Data with the channels and projectors of the fit.
        states : StateSequence | list of StateSequence | None
            Needed if the fit had states. Bad spans and samples labelled -1 give zero.
        label : Label | list of Label | array of int | None
            Keep only these sources. Integers count the forward's sources.
        output : "amplitude" | "z" | "z_power"
            The signal; the signal over its standard deviation in the sample's state
            (the paper's eq. 19); or its Hilbert envelope, scaled likewise (eq. 22).
        window : float | None
            For "z_power": the width of a moving average in seconds. None is one output
            sample.
        sfreq : float | None
            For "z_power": the output rate, rounded to a whole step of samples.
        n_draws : int | None
            For "z_power": scale by the envelope's spread over this many Monte Carlo
            draws (the paper uses 100). None takes that spread to be proportional to
            the signal's (eq. 23), which is as many times faster.

        Returns
        -------
        stc : SourceEstimate | list of SourceEstimate
            One per epoch for Epochs, and one result per item for a list.
        """
        check_option("output", output, ["amplitude", "z", "z_power"])
        check_int("n_draws", n_draws, 2, optional=True)
        if output != "z_power" and (window, sfreq, n_draws) != (None, None, None):
            raise ValueError('window, sfreq and n_draws need output="z_power".')
        if isinstance(inst, list | tuple):
            if states is not None:
                Recording(inst, kinds=TIMED).labels(states)
            options = dict(
                label=label, output=output, window=window, sfreq=sfreq, n_draws=n_draws
            )
            pairs = zip(inst, states or [None] * len(inst), strict=True)
            return [self.apply(*pair, **options) for pair in pairs]
        request = self._request(inst, states, label, window, sfreq, output, TIMED)
        switched, windows = request.switched, request.windows
        shape = len(request.indices), len(windows.centre)
        check_memory(
            shape, "The source estimate", "Pass label=, or sfreq= for z_power."
        )
        seed = make_rng(self.rng).integers(2**63)

        def compute(filters: Array, variances: Array) -> Array:
            if output != "z_power":
                signals = switched.amplitude(filters)
                return signals / switched.std(variances) if output == "z" else signals
            rng = np.random.default_rng(seed)  # the same draws for every source
            draws = (
                rng.standard_normal(len(switched.data)) for _ in range(n_draws or 0)
            )
            return windows.means(
                switched.z_power(filters, variances, draws if n_draws else None)
            )

        data = self._by_block(
            request, self._filters[:, request.indices], compute, shape[1]
        )
        return wrap_estimates(
            request.recording,
            0,
            self._sources,
            data[:, None],
            request.indices,
            step=request.step,
        )

    @verbose
    def seed_regression(
        self,
        inst: Any,
        states: Any = None,
        *,
        seed: int,
        window: float = 0.5,
        sfreq: float = 2.0,
        remove_leakage: bool = True,
        label: Any = None,
    ) -> Any:
        """Map how each source's z-power follows a seed's.

        The t values are uncorrected for multiple comparisons, and take the windows to
        be independent. Power is autocorrelated, and more so where windows overlap, which
        inflates them: use them to rank sources, and test across subjects.

        Parameters
        ----------
        inst : Raw | Epochs
            The data.
        states : StateSequence | None
            Needed if the fit had states.
        seed : int
            The seed, as a position among the forward's sources.
        window, sfreq : float
            The moving average in seconds, and the rate after it.
        remove_leakage : bool
            First regress the seed's signal out of every source's, in each state.
        label : Label | list of Label | array of int | None
            Keep only these sources.

        Returns
        -------
        t_map : SourceEstimate
            The t value of the slope. It is zero at the seed.
        """
        request = self._request(inst, states, label, window, sfreq)
        check_int("seed", seed, 0)
        switched, windows = request.switched, request.windows
        own = self._filters[:, label_indices(self._sources, [seed])]

        def power(filters: Array, variances: Array) -> Array:
            return windows.means(switched.z_power(filters, variances, None))[
                windows.valid
            ]

        course = power(own, output_variances(own, self._covariances))
        slope = Contrast.of(
            np.column_stack([course, np.ones(len(course))]), np.array([1, 0])
        )
        if slope is None:
            raise ValueError(
                "The seed is silent, or the data give fewer than three windows."
            )
        filters = self._filters[:, request.indices]
        if remove_leakage:
            filters = without_leakage(filters, own[:, 0], switched.moments(len(own)))
        values = self._by_block(
            request,
            filters,
            lambda *block: fixed_effects([slope.estimate(power(*block))])[None],
            1,
        )
        values[request.indices == seed] = 0
        return make_map(self._sources, values, request.indices)

    @verbose
    def glm(
        self,
        inst: Any,
        states: Any = None,
        *,
        contrast: Any,
        design: Any = None,
        within: Any = None,
        window: float = 0.1,
        sfreq: float = 10.0,
        label: Any = None,
    ) -> Any:
        """Fit a general linear model to each source's z-power.

        The t values are uncorrected for multiple comparisons, and take the windows to
        be independent. Power is autocorrelated, which inflates them, most for slow
        designs: use them to rank sources, and test across subjects.

        Parameters
        ----------
        inst : Raw | Epochs
            The data.
        states : StateSequence | None
            Needed if the fit had states.
        contrast : dict | array | list
            Weights by column name, such as ``{"task": 1, "rest": -1}``, or one for each
            column. A list gives several.
        design : array | pandas.DataFrame | None
            A row per sample or per epoch, averaged like the power. No constant is added.
            None makes a column for each annotation or event type, and "constant"
            unless those tile the clean data.
        within : None | "states" | int | list of int
            None fits all the time at once. Otherwise each window goes to its commonest
            state, and is averaged over that state's samples. Then all states, or those
            given, are fitted separately and combined as fixed effects.
        window, sfreq : float
            The moving average in seconds, and the rate after it.
        label : Label | list of Label | array of int | None
            Keep only these sources.

        Returns
        -------
        t_map : SourceEstimate
            With a column for each contrast.
        """
        request = self._request(inst, states, label, window, sfreq)
        switched, windows = request.switched, request.windows
        matrix, names = read_design(design, request.recording)
        contrasts = read_contrasts(contrast, names)
        parts = _parts(switched, windows, within, len(self._filters))
        models = [
            [
                Contrast.of(windows.means(matrix, mask)[rows], weights)
                for mask, rows in parts
            ]
            for weights in contrasts
        ]
        if not all(any(own) for own in models):
            raise ValueError(
                f"The design cannot estimate this contrast. Its columns are {names}."
            )
        if lost := sum(not all(own) for own in zip(*models, strict=True)):
            warn(
                f"{lost} of the states lack a condition of the contrast, and are left out."
            )

        def compute(filters: Array, variances: Array) -> Array:
            power = switched.z_power(filters, variances, None)
            data = [windows.means(power, mask)[rows] for mask, rows in parts]
            pairs = [zip(own, data, strict=True) for own in models]
            return np.array(
                [fixed_effects([m.estimate(x) for m, x in p if m]) for p in pairs]
            )

        values = self._by_block(
            request, self._filters[:, request.indices], compute, len(models)
        )
        return make_map(self._sources, values, request.indices)


def _parts(
    switched: Switched, windows: Windows, within: Any, n_states: int
) -> list[tuple[Array | None, Array]]:
    """Give the samples and the windows of each separate fit."""
    if within is None:
        return [(None, windows.valid)]
    wanted = (
        range(n_states)
        if isinstance(within, str) and within == "states"
        else np.ravel(within).tolist()
    )
    for state in wanted:
        check_option('within, if not "states",', state, range(n_states))
    masks = switched.labels[:, None] == np.arange(n_states)
    commonest = windows.sums(masks * 1.0).argmax(axis=1)
    return [(masks[:, state], windows.valid & (commonest == state)) for state in wanted]
