"""What one prior finds in one condition: its estimate, and the rival sets of sources."""

from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import mne
import numpy as np
import pandas as pd

from .._base.estimator import settings_at_fit
from .._base.mne_types import Estimate
from .._base.typing import Array
from .._data.window import band_limit
from .._forward.atlas import Atlas
from .._inverse.changes.measures import Measures
from .._inverse.estimator import PEBInverse
from .._inverse.joint import JointPosterior
from .._multidipole import FoundSource

_Series = TypeVar("_Series", bound=mne.Evoked | Estimate)

# The name under which the power of ongoing data, or of states, stands.
ALL = "all"

COLUMNS = "condition probability n_sources regions mni positions rows eyes".split()
# A rival is named in the summary from this probability on.
_NOTABLE = 0.1
_XYZ = ["x", "y", "z"]


@dataclass(frozen=True, eq=False)
class Finding:
    """One prior's estimate of one response, or of the power of ongoing data.

    Attributes
    ----------
    condition : str
        The response's name, or "all".
    inverse : PEBInverse
        The fit that it comes from.
    evoked : Evoked | None
        The response. None for power.
    measures : Measures | None
        Those of a change of power, or of a steady response.
    is_difference : bool
        Whether it is of one condition minus another.
    """

    condition: str
    inverse: PEBInverse
    evoked: mne.Evoked | None = None
    measures: Measures | None = None
    is_difference: bool = False

    def waves(self, evoked: mne.Evoked) -> pd.DataFrame | None:
        """Give the time courses of all its fit's sources, in an average that it explains.

        A report asks for each source in turn, so the last table is kept.
        """
        last = vars(self).get("_waves")
        if last is None or last[0] is not evoked:
            try:
                table = self.inverse.waves(evoked, min_probability=0)
            except ValueError:
                table = None
            last = vars(self)["_waves"] = evoked, table
        return last[1]

    @property
    def is_signed(self) -> bool:
        """Whether its map is of a change of power, which may rise or fall."""
        return self.measures is not None and self.measures.times is not None

    @cached_property
    def estimate(self) -> Estimate:
        """The response's currents, or each source's root mean square in each state."""
        if self.measures is not None:
            return self.measures.estimate(self.inverse)
        if self.evoked is None:
            return self.inverse.source_rms_
        return self.inverse.estimate(self.evoked)

    @cached_property
    def map(self) -> Estimate:
        """Each source's largest current in the fitted window, or its root mean square."""
        stc = self.estimate
        if self.evoked is None:
            return stc
        values = abs(self.in_window(stc).data).max(axis=1, keepdims=True)
        return type(stc)(values, stc.vertices, 0, 1, stc.subject)

    def as_fitted(self) -> mne.Evoked:
        """Give the response in the fit's band and window."""
        assert self.evoked is not None
        evoked = self.evoked.copy()
        if (band := settings_at_fit(self.inverse)["band"]) is not None:
            evoked.data = band_limit(evoked.data, evoked.info["sfreq"], band)
        return self.in_window(evoked)

    def source_at(self, position: Array) -> FoundSource | None:
        """Give the source of a row. None for a peak of a map."""
        posteriors = self.inverse.record_.posteriors
        found = [
            s
            for each in posteriors
            if isinstance(each, JointPosterior)
            for s in each.found
        ]
        return next(
            (each for each in found if np.allclose(each.position, position)), None
        )

    def in_window(self, series: _Series) -> _Series:
        """Give the part of a response or of its estimate that the fit used."""
        times = series.times
        settings = settings_at_fit(self.inverse)
        tmin, tmax = settings["tmin"], settings["tmax"]
        first = times[0] if tmin is None else max(tmin, times[0])
        last = times[-1] if tmax is None else min(tmax, times[-1])
        return series.copy().crop(first, last)


def _described(positions: np.ndarray, atlas: Atlas, peaks: pd.DataFrame) -> dict:
    """Name one set's sources, and find them among the rows."""
    located = atlas.locate(pd.DataFrame(positions, columns=_XYZ))
    rows = [
        peaks.index[np.all(np.isclose(peaks[_XYZ], at), axis=1)] for at in positions
    ]
    return dict(
        regions=located["region"].tolist(),
        mni=located[["mni_x", "mni_y", "mni_z"]].to_numpy(float).round(1).tolist(),
        positions=positions.tolist(),
        rows=[int(own[0]) if len(own) else None for own in rows],
    )


def alternatives_table(
    findings: list[Finding], atlas: Atlas, peaks: pd.DataFrame
) -> pd.DataFrame:
    """List each condition's sets, the likeliest first."""
    records = []
    for finding in findings:
        own = peaks[peaks["condition"] == finding.condition]
        for record in finding.inverse.alternatives(finding.evoked).to_dict("records"):
            positions = np.reshape(record["positions"], (-1, 3))
            described = _described(positions, atlas, own)
            records.append({**record, **described, "condition": finding.condition})
    has_states = any("state" in record for record in records)
    return pd.DataFrame(records, columns=COLUMNS + ["state"] * has_states)


def source_names(row: pd.Series) -> list[str]:
    """Name the sources of one set, each by its region and its coordinates in mm."""
    names = []
    for region, mni, position in zip(
        row["regions"], row["mni"], row["positions"], strict=True
    ):
        coordinates = "({:z.0f}, {:z.0f}, {:z.0f})".format(*mni)
        if not np.isfinite(mni).all():
            location = 1e3 * np.array(position)
            coordinates = "({:z.0f}, {:z.0f}, {:z.0f} mm in the head)".format(*location)
        names.append(
            f"{region} {coordinates}" if isinstance(region, str) else coordinates
        )
    return names + ["the eyes"] * bool(row["eyes"])


def describe_rivals(table: pd.DataFrame) -> list[str]:
    """Say how each condition's second reading differs from its first, if it is notable."""
    sentences: dict[str, str] = {}  # conditions that share a fit share their sets
    keys = [name for name in ("condition", "state") if name in table]
    for (condition, *state), own in table.groupby(keys, sort=False):
        if len(own) < 2 or own["probability"].iloc[1] < _NOTABLE:
            continue
        best, rival = (source_names(own.iloc[rank]) for rank in (0, 1))
        ours = " and ".join(name for name in best if name not in rival)
        theirs = " and ".join(name for name in rival if name not in best)
        first, second = own["probability"].iloc[:2]
        where = f"In state {state[0]}" if state else f"In {condition}"
        text = f"the likeliest set of sources ({first:.2f}) "
        if ours and theirs:
            text += f"has {ours} where the next ({second:.2f}) has {theirs}."
        elif ours:
            text += f"has {ours}, which the next ({second:.2f}) lacks."
        else:
            text += f"lacks {theirs}, which the next ({second:.2f}) has."
        is_only = len(table[keys].drop_duplicates()) == 1
        sentences.setdefault(text, f"T{text[1:]}" if is_only else f"{where}, {text}")
    return list(sentences.values())


def readable_alternatives(table: pd.DataFrame) -> pd.DataFrame:
    """Give the sets as text, for a report."""
    sources = ["; ".join(source_names(row)) or "none" for _, row in table.iterrows()]
    kept = [name for name in ("condition", "state", "probability") if name in table]
    return table[kept].round(2).assign(sources=sources)
