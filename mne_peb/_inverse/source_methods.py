"""What a fitted inversion says of its sources: their table, time courses and field."""

import mne
import pandas as pd

from .._base.checks import check_number, check_type
from .._base.logging import verbose
from .._base.mne_types import Estimate, Timed
from .._data.states.sequence import StateSequence
from . import derived
from .apply.peak_table import goodness_of_fit, peak_table
from .conditions import ConditionMethods
from .peaks import (
    COREG_ERROR,
    Columns,
    Limits,
    columns_of,
    find_peaks,
    in_order_of_strength,
    read_columns,
    set_table,
    time_course_table,
)


class SourceMethods(ConditionMethods):
    """The methods of :class:`mne_peb.PEBInverse` that list and describe sources."""

    forward: mne.Forward
    deep_forward: mne.Forward | None

    @verbose
    def peaks(
        self,
        inst: Timed | None = None,
        states: StateSequence | None = None,
        *,
        n_peaks: int = 10,
        min_probability: float = 0.5,
        coreg_error: float = COREG_ERROR,
    ) -> pd.DataFrame:
        """List the sources, within the time window and the band of the fit.

        With "auto" and "focal" these are the sources of the posterior.
        With other priors they are the map's highest points within 15 mm, and the
        amplitude is that of one vertex, which depends on how far the prior spreads it.

        Parameters
        ----------
        inst : Evoked | Epochs | Raw | None
            A response gives the peaks over time. Other data give the peaks of their power,
            and None those of the fitted data. "focal" keeps the locations that it found at
            fit, so it cannot find other sources in new data. One of several averages that
            were fitted together has its own probabilities; any other data have the fit's.
        states : StateSequence | None
            Needed with ``inst`` if the fit had states.
        n_peaks : int
            The most rows, for each state.
        min_probability : float
            Leave out sources that are less probable than this.
        coreg_error : float
            How far the coregistration may have moved the sources, as a root mean square in
            metres. The radius includes it, with the mesh's spacing. On a template, pass
            ``head.source_error``.

        Returns
        -------
        table : pandas.DataFrame
            A row per source, strongest first: ``x``, ``y`` and ``z`` in head coordinates
            and metres; the ``time`` in seconds and the ``amplitude`` in A m of its largest
            current, or NaN and the root mean square for power; the ``probability`` that the
            fitted data have it there; and its 95% ``radius`` in metres. The last two are
            NaN but for "auto" and "focal". Those add the ``area`` in m², with
            its 95% interval ``area_low`` to ``area_high``; the ``onset`` and ``offset`` of
            its time course in seconds, which are equal if it is nowhere clear of its error;
            the ``share`` of the fitted data's whitened power that it explains, as sorted;
            and with ``deep_forward`` the ``structure``. A fit with states adds ``state``.
        """
        fit = self._fitted()
        limits = Limits(n_peaks, min_probability, coreg_error)
        columns = read_columns(fit, inst, states, self._selection())
        has_deep = self._as_fitted().deep_forward is not None
        tables = [
            peak_table(
                find_peaks(fit, state, data, limits), columns_of(fit, has_deep)
            ).assign(state=state)
            for state, data in enumerate(columns)
        ]
        table = in_order_of_strength(pd.concat(tables))
        table = table.reset_index(drop=True)
        return table if fit.has_states else table.drop(columns="state")

    @verbose
    def estimate(self, evoked: mne.Evoked, *, vector: bool = False) -> Estimate:
        """Give the posterior mean of a fitted average's currents.

        With "auto" and "focal" each source keeps to its own window in time, so this is the
        map of :meth:`peaks` and :meth:`waves`, and has less noise than :meth:`apply`.
        It equals that outside the fit's time window, for other data, and for other priors.

        Parameters
        ----------
        evoked : Evoked
            The response.
        vector : bool
            As for :meth:`apply`.

        Returns
        -------
        stc : SourceEstimate
            In A m.
        """
        check_type("evoked", evoked, mne.Evoked, "an mne.Evoked")
        request = self._request(evoked, None, None)
        return derived.estimate(self.record_, request, self._selection(), vector)

    def alternatives(
        self, evoked: mne.Evoked | None = None, *, min_probability: float = 0.01
    ) -> pd.DataFrame:
        """List the rival sets of sources of "auto" or "focal", the likeliest first.

        Parameters
        ----------
        evoked : Evoked | None
            One of several fitted averages, for the sets of sources that are active in it.
        min_probability : float
            Leave out the sets that are less probable than this.

        Returns
        -------
        table : pandas.DataFrame
            A row per set: its ``probability``, its ``n_sources``, their ``positions`` as
            :meth:`peaks` has them, and whether it holds the ``eyes`` too. A fit with states
            adds ``state``. Other priors give no row.
        """
        check_number("min_probability", min_probability, 0, 1)
        return set_table(self._fitted(), self._columns_of(evoked), min_probability)

    def waves(
        self, evoked: mne.Evoked | None = None, *, min_probability: float = 0.5
    ) -> pd.DataFrame:
        """Give the posterior time course of each source of the fitted average.

        Unlike a filter's output it keeps to the source's own window, and so has less noise.

        Parameters
        ----------
        evoked : Evoked | None
            Which of several fitted averages. All have the same sources.
        min_probability : float
            As for :meth:`peaks`.

        Returns
        -------
        table : pandas.DataFrame
            For each ``source`` and ``time``: the ``mean`` and the ``std`` of its moment in
            A m, positive out of the cortex. A source's ``x``, ``y`` and ``z`` are those of
            its row in :meth:`peaks`.
        """
        check_number("min_probability", min_probability, 0, 1)
        fit = self._fitted()
        return time_course_table(fit, self._columns_of(evoked), min_probability)

    def _columns_of(self, evoked: mne.Evoked | None) -> Columns | None:
        check_type("evoked", evoked, mne.Evoked | None, "an mne.Evoked or None")
        fit = self._fitted()
        if evoked is None or fit.has_states:
            return None
        return read_columns(fit, evoked, None, self._selection())[0]

    @verbose
    def dipoles(
        self,
        evoked: mne.Evoked,
        states: StateSequence | None = None,
        *,
        n_peaks: int = 10,
        min_probability: float = 0.5,
    ) -> list[mne.Dipole]:
        """Give the sources of :meth:`peaks` as MNE's dipoles, in the same order.

        Parameters
        ----------
        evoked : Evoked
            The response.
        states, n_peaks, min_probability
            As for :meth:`peaks`.

        Returns
        -------
        dipoles : list of mne.Dipole
            Each stays at one location, and has a sample at each time of the window. ``gof``
            is the percentage of the whitened data that the whole estimate explains.
        """
        fit = self._fitted()
        check_type("evoked", evoked, mne.Evoked, "an mne.Evoked")
        limits = Limits(n_peaks, min_probability, 0.0)
        fitted = self._as_fitted()
        to_fields = derived.field_maps(
            fit, fitted.forward, fitted.deep_forward, fit.space.whitener
        )
        columns = read_columns(fit, evoked, states, self._selection())
        ranked = []
        for state, data in enumerate(columns):
            goodness = goodness_of_fit(data.values, to_fields[state] @ data.values)
            peaks = find_peaks(fit, state, data, limits)
            ranked += [(peak.strength, peak.dipole(goodness)) for peak in peaks]
        return [dipole for _, dipole in sorted(ranked, key=lambda pair: -pair[0])]

    @verbose
    def fitted_field(
        self, evoked: mne.Evoked, states: StateSequence | None = None
    ) -> mne.Evoked:
        """Give the field that the estimated currents make at the sensors.

        Parameters
        ----------
        evoked : Evoked
            The response.
        states : StateSequence | None
            Needed if the fit had states.

        Returns
        -------
        field : mne.Evoked
            On the channels of the fit, with the response's projectors applied.
        """
        check_type("evoked", evoked, mne.Evoked, "an mne.Evoked")
        request = self._request(evoked, states, None)
        fitted = self._as_fitted()
        return derived.fitted_field(
            self.record_, fitted.forward, fitted.deep_forward, request
        )
