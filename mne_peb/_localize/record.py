"""What an analysis has found, without the ways to show or to save it."""

from dataclasses import dataclass, field
from functools import cached_property

import mne
import pandas as pd

from .._base.mne_types import Estimate
from .._base.typing import Array, Json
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
from .trials import cluster_table, describe_clusters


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
    anatomy: dict[str, object]
    description: Description
    rhythms: Rhythms = Rhythms()
    # How the trials were cut, their codes, and the baseline. Up to release 0.3 it was not
    # kept.
    preparation: dict[str, object] = field(default_factory=dict)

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
    def _leading_fit(self) -> PEBInverse:
        return next(iter(self.pooled.values()))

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
        anatomy: Json = self.anatomy
        return Atlas(self.forward, **anatomy)

    def _leading_peaks(self) -> pd.DataFrame:
        return self._peaks_of(next(iter(self.pooled)))

    def _peaks_of(self, prior: str) -> pd.DataFrame:
        """Give one prior's rows, without those of single trials."""
        rows = self.peaks[self.peaks["prior"] == prior]
        rows = rows[rows["trial"].isna()] if "trial" in rows else rows
        # Up to release 0.3, each row was a source of its own.
        return rows if "source" in rows else rows.assign(source=range(1, len(rows) + 1))

    def _trial_rows(self) -> pd.DataFrame:
        peaks = self.peaks
        return peaks[peaks["trial"].notna()] if "trial" in peaks else peaks[:0]

    def _placed(self, number: int) -> tuple[Finding, Array]:
        """Give a source's finding and position: the conditions' own, if they have it."""
        peaks, findings = self._leading_peaks(), {e.condition: e for e in self._leading}
        if number not in (known := peaks["source"].unique().tolist()):
            raise ValueError(
                f"There is no source {number!r} among {known}. One that only single trials "
                "have needs a fit of those trials' average."
            )
        placed = [
            (findings[row["condition"]], row[["x", "y", "z"]].to_numpy(float))
            for _, row in peaks[peaks["source"] == number].iterrows()
        ]
        return min(placed, key=lambda pair: pair[0].is_difference)

    @cached_property
    def clusters(self) -> pd.DataFrame | None:
        """The sources that several single trials have."""
        return (
            cluster_table(self._trial_rows(), self.atlas)
            if "trial" in self.peaks
            else None
        )

    def summary(self) -> list[str]:
        """Say what the fits explain, and which other readings the data allow.

        Returns
        -------
        sentences : list of str
            As they are printed below the table.
        """
        sentences = [*describe_fits(self._leading), *describe_rivals(self.alternatives)]
        if self.clusters is not None:
            n_trials = sum(each.evoked.nave for each in self._leading if each.evoked)
            rows = self._trial_rows(), self._leading_peaks()
            sentences.insert(0, describe_clusters(self.clusters, *rows, n_trials))
        return sentences

    @cached_property
    def alternatives(self) -> pd.DataFrame:
        """The rival sets of sources, each with its probability."""
        return alternatives_table(self._leading, self.atlas, self._leading_peaks())
