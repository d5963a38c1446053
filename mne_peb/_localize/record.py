"""What an analysis has found, without the ways to show or to save it."""

from dataclasses import dataclass, field
from functools import cached_property

import mne
import pandas as pd

from .._base.mne_types import Estimate
from .._forward.atlas import Atlas
from .._forward.head import Head
from .._inverse.estimator import PEBInverse
from .._ongoing.rhythms.connectivity import Connections
from .._ongoing.rhythms.portraits import StatePortraits
from .._ongoing.rhythms.spectra import Spectra
from .decisions import Decision
from .describe import Description, describe_fits
from .findings import Finding, alternatives_table, describe_rivals
from .rhythms import Rhythms


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LocalizationRecord:
    """The attributes of :class:`mne_peb.Localization`, which describes them."""

    peaks: pd.DataFrame
    pooled: dict[str, PEBInverse]
    ranking: pd.DataFrame
    decisions: list[Decision]
    warnings: list[str] = field(default_factory=list)
    head: Head | None
    source_error: float
    info: mne.Info
    # By prior, in the order of ``pooled``.
    findings: dict[str, list[Finding]]
    # The arguments of the atlas, beside the forward.
    anatomy: dict[str, mne.Transform | list[mne.Label]]
    description: Description
    rhythms: Rhythms = Rhythms()

    @property
    def spectra(self) -> Spectra | None:
        """The sources' and the regions' spectra."""
        return self.rhythms.spectra

    @property
    def connectivity(self) -> Connections | None:
        """The coupling between the regions."""
        return self.rhythms.connectivity

    @property
    def portraits(self) -> StatePortraits | None:
        """What each state is."""
        return self.rhythms.portraits()

    @property
    def _leading(self) -> list[Finding]:
        return next(iter(self.findings.values()))

    @property
    def estimates(self) -> dict[str, Estimate]:
        """The leading prior's estimate of each condition."""
        return {each.condition: each.estimate for each in self._leading}

    @property
    def estimators(self) -> dict[str, PEBInverse]:
        """The leading prior's fit for each condition."""
        return {each.condition: each.inverse for each in self._leading}

    @property
    def forward(self) -> mne.Forward:
        """The lead field."""
        return self._leading[0].inverse.forward

    @property
    def noise_cov(self) -> mne.Covariance | None:
        """The noise that was used."""
        return self._leading[0].inverse.noise_cov

    @cached_property
    def atlas(self) -> Atlas:
        """MNI coordinates and regions."""
        return Atlas(self.forward, **self.anatomy)

    def _leading_peaks(self) -> pd.DataFrame:
        return self._peaks_of(next(iter(self.pooled)))

    def _peaks_of(self, prior: str) -> pd.DataFrame:
        """Give one prior's rows. Up to release 0.3, each row was a source of its own."""
        rows = self.peaks[self.peaks["prior"] == prior]
        return rows if "source" in rows else rows.assign(source=range(1, len(rows) + 1))

    def summary(self) -> list[str]:
        """Say what the fits explain, and which other readings the data allow.

        Returns
        -------
        sentences : list of str
            As they are printed below the table.
        """
        return [*describe_fits(self._leading), *describe_rivals(self.alternatives)]

    @cached_property
    def alternatives(self) -> pd.DataFrame:
        """The rival sets of sources, each with its probability."""
        return alternatives_table(self._leading, self.atlas, self._leading_peaks())
