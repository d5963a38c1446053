"""What a result goes on to do: new data, other programs, and other methods."""

from dataclasses import dataclass
from functools import partial

import mne
import nibabel
import numpy as np
import pandas as pd

from .._base.checks import check_option
from .._base.mne_types import Estimates, Region, Timed
from .._data.recording import TIMED, Recording
from .._data.states.sequence import StateSequence
from .._forward.template import SUBJECT
from .._inverse.apply.linear import Request
from .._inverse.apply.regions import region_signals
from .findings import Finding
from .new_data import NewData, for_new_data
from .reach import Reach
from .record import LocalizationRecord
from .second_opinion import second_opinions
from .unmixing import source_filters


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class NextSteps(LocalizationRecord):
    """Those methods of :class:`mne_peb.Localization`."""

    def _finding(self, condition: str | None) -> Finding:
        findings = {each.condition: each for each in self._leading}
        if condition is None:
            differences = [name for name, e in findings.items() if e.is_difference]
            listed = self._leading_peaks()["condition"]
            condition = [*differences, *listed, *findings][0]
        check_option("condition", condition, findings)
        return findings[condition]

    def apply(
        self,
        inst: NewData,
        states: StateSequence | None = None,
        *,
        label: Region | None = None,
        vector: bool = False,
        return_generator: bool = False,
    ) -> Estimates:
        """Estimate the currents of new data, through the fit that all conditions share.

        The data get the fit's bad channels, reference, baseline and band. If the fit cut
        its trials from continuous data, a Raw is cut alike. Filter and clean them yourself,
        as you did the fitted data.

        Parameters
        ----------
        inst : Evoked | Epochs | Raw | list of Evoked | path-like
            The data, with the channels of the fit. They are not changed. Several averages
            give a list.
        states, label, vector, return_generator
            As for :meth:`PEBInverse.apply`.

        Returns
        -------
        stc : SourceEstimate | list of SourceEstimate | generator
            In A m, with one for each trial.
        """
        apply = partial(
            self._leading_fit.apply,
            states=states,
            label=label,
            vector=vector,
            return_generator=return_generator,
        )
        return for_new_data(self, inst, apply)

    def time_courses(self, inst: NewData) -> Timed | list[Timed]:
        """Give each numbered source's moment in new data, trial by trial.

        Parameters
        ----------
        inst : Epochs | Evoked | Raw | list of Evoked | path-like
            As for :meth:`apply`.

        Returns
        -------
        signals : mne.EpochsArray | Evoked | Raw
            With the events and the metadata of the trials, and the "misc" channels
            "source 1", "source 2" and so on, in A m. Each also holds noise, activity that
            has no row, and the :attr:`cross_talk` of the others.
        """
        names, filters, _ = source_filters(self)
        fit = self._leading_fit.record_

        def signals(prepared: Timed) -> Timed:
            request = Request.of(fit, Recording(prepared, kinds=TIMED), None, None)
            return region_signals(request, filters[None], names)

        return for_new_data(self, inst, signals)

    @property
    def cross_talk(self) -> pd.DataFrame:
        """What a unit moment of each column's source adds to each row's time course."""
        names, filters, fields = source_filters(self)
        return pd.DataFrame(filters @ fields.T, names, names)

    def second_opinion(self) -> pd.DataFrame:
        """Say where MNE's eLORETA, dSPM and a dipole fit peak at each row's latency.

        They have the same forward and noise covariance, and MNE's defaults. The dipole is
        :func:`mne.fit_dipole`'s, or without a head the best of the forward's sources. A
        method has one peak, so of two sources at one time it can be near only one.

        Returns
        -------
        table : pandas.DataFrame
            With the index of ``peaks``, without single trials. Each method has its peak's
            distance from the row in metres, its region and its coordinates, in columns such
            as ``dSPM_distance``. ``eLORETA_height`` and ``dSPM_height`` are the map near
            the row over its peak, and ``dipole_explains`` is a share of the whitened field.
        """
        return second_opinions(self, self._leading_peaks())

    @property
    def trans(self) -> mne.Transform:
        """From the head to the MRI, for MNE's functions. It has the template's scaling."""
        corners = np.eye(4, 3)
        is_written = self.atlas.subject == SUBJECT
        moved = (
            self.atlas.to_mni(corners) / 1e3
            if is_written
            else self.atlas.to_mri(corners)
        )
        move = np.eye(4)
        move[:3, :3], move[:3, 3] = (moved[:3] - moved[3]).T, moved[3]
        return mne.Transform("head", "mri", move)

    def to_nifti(self, condition: str | None = None) -> nibabel.Nifti1Image:
        """Give the map of :meth:`plot` as a volume, also if its sources are on the cortex.

        Parameters
        ----------
        condition : str | None
            None takes that of the first row.

        Returns
        -------
        image : nibabel.Nifti1Image
            In A m, as :meth:`Atlas.to_image` gives it. Of states it has each source's
            largest.
        """
        stc = self._finding(condition).map
        values = (
            stc.data if stc.data.shape[1] == 1 else stc.data.max(axis=1, keepdims=True)
        )
        return self.atlas.to_image(type(stc)(values, stc.vertices, 0, 1))

    def _reach(self, source: int) -> Reach:
        if (reach := Reach.of(*self._placed(source), self.source_error)) is None:
            raise ValueError(
                'A peak of a map has no credible region. Use the prior "auto".'
            )
        return reach

    def credible_label(self, source: int) -> mne.Label | mne.BiHemiLabel:
        """Give the cortex that holds a source's centre with a probability of 95%.

        Parameters
        ----------
        source : int
            Its number in ``peaks``.

        Returns
        -------
        label : mne.Label | mne.BiHemiLabel
            Its values are the posterior over its peak, with the head model's error.
        """
        reach, peaks = self._reach(source), self._leading_peaks()
        finding, position = self._placed(source)
        found = finding.source_at(position)
        if found is not None and found.vertex >= len(reach.candidates):
            region = peaks["region"][peaks["source"] == source].iloc[0]
            raise ValueError(f"Source {source} lies in {region}. Use credible_image.")
        return reach.label(self.atlas, f"source {source}")

    def credible_image(self, source: int) -> nibabel.Nifti1Image:
        """Give the volume that holds it with that probability.

        Parameters
        ----------
        source : int
            Its number in ``peaks``.

        Returns
        -------
        image : nibabel.Nifti1Image
            On the grid of :meth:`to_nifti`: the posterior over its peak, and zero outside.
        """
        return self._reach(source).image(self.atlas)
