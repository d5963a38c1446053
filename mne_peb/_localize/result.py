"""The result of :func:`mne_peb.localize`."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from html import escape
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from .._base.figures import finish
from .._base.logging import recorded_warnings, texts_of
from .._base.saved.files import check_writable, write_object
from .._base.typing import PathLike
from ..viz._report.html import arrange, write_report
from ..viz._report.page import TABLE_STYLE, Page
from .next_steps import NextSteps
from .panels import draw_activities, draw_clusters, draw_overview
from .report import add_sources, draw_finding
from .rhythms import add_rhythms
from .table import numbered_peaks

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_PRINTED_ROWS = 30


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Localization(NextSteps):
    """The sources of one recording, and all that went into them.

    Attributes
    ----------
    peaks : pandas.DataFrame
        A row for each source in each condition (:doc:`/response`). One ``source`` number
        is one source throughout. The leading prior comes first, then any difference, and
        then the strongest. The rows of single trials come last.
    clusters : pandas.DataFrame | None
        With ``each_trial``: the sources that several trials have (:doc:`/trials`).
    alternatives : pandas.DataFrame
        A row for each set of sources with a ``probability`` of 1% or more, in each
        ``condition``. For its ``n_sources`` it lists their ``regions``, their ``mni``
        coordinates, their ``positions`` in the head's frame, and their ``rows`` in
        ``peaks``: index labels, or None. ``eyes`` says
        whether it holds those too.
    estimates : dict
        The leading prior's estimate of each condition, in A m. For ongoing data it is the
        root mean square, under "all", with a column for each state. So it is for a steady
        response. For induced power it is the root of the change in mean square, signed.
    estimators : dict of PEBInverse
        The fit that each of those comes from.
    pooled : dict of PEBInverse
        Each prior's fit to all conditions, the leading one first. Induced power and steady
        responses have a fit for each condition, and this is the first.
    ranking : pandas.DataFrame
        Those fits by :func:`mne_peb.compare_models`.
    spectra : Spectra | None
        If they were asked for.
    connectivity : Connections | None
        Likewise.
    portraits : StatePortraits | None
        With spectra and states: what each state is.
    decisions : list
        What was decided for you. Each has a ``choice``, a ``reason``, and the ``argument``
        of :func:`mne_peb.localize` that overrides it.
    warnings : list of str
        The warnings that were given.
    noise_cov : mne.Covariance | None
        The noise that was used. None is white noise.
    forward : mne.Forward
        The lead field.
    head : Head | None
        The head. None if only a forward was given.
    source_error : float
        The head's share of each radius, as a root mean square in metres.
    atlas : Atlas
        MNI coordinates and regions.
    info : mne.Info
        The recording's header, with the bad channels and projectors that were used.

    See Also
    --------
    mne_peb.localize : Makes one.
    mne_peb.read_estimator : Reads a saved one.

    Examples
    --------
    >>> result = mne_peb.localize(evoked, forward, noise_cov, prior="ebb")
    >>> result.save("visual.h5")
    >>> mne_peb.read_estimator("visual.h5").peaks.equals(result.peaks)
    True
    """

    def _title(self) -> str:
        count = self._leading_peaks()["source"].nunique()
        found = {0: "no focal source", 1: "1 peak"}.get(count, f"{count} peaks")
        return f"{found} by {next(iter(self.pooled))}"

    def _shown(self) -> pd.DataFrame:
        table = numbered_peaks(self._leading_peaks(), self.atlas.has_mni)
        return table.drop(columns="prior", errors="ignore")

    def __repr__(self) -> str:
        lines = [f"<Localization | {self._title()}>"]
        if len(table := self._shown()):
            lines.append(table.to_string(**TABLE_STYLE, max_rows=_MOST_PRINTED_ROWS))
        lines += self.summary()
        lines += (
            ["Decided:", *(f"- {each}" for each in self.decisions)]
            if self.decisions
            else []
        )
        if self.warnings:
            lines.append(f"Warnings: {len(self.warnings)}, in .warnings")
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        parts = [f"<b>Localization: {escape(self._title())}</b>"]
        if len(table := self._shown()):
            parts.append(table.to_html(**TABLE_STYLE, border=0))
        parts += [f"<p>{escape(text)}</p>" for text in self.summary()]
        for title, texts in ("Warnings", self.warnings), ("Decided", self.decisions):
            if items := "".join(f"<li>{escape(str(text))}</li>" for text in texts):
                parts.append(f"<p>{title}:</p><ul>{items}</ul>")
        return "\n".join(parts)

    def plot(
        self,
        condition: str | None = None,
        *,
        time: float | None = None,
        state: int | None = None,
        axes: "Axes | Sequence[Axes] | None" = None,
        show: bool = False,
    ) -> "Figure":
        """Show a condition's sources on the inflated cortex, or a volume's on slices.

        Parameters
        ----------
        condition : str | None
            None takes the difference, if there is one, or else that of the strongest peak.
        time : float | None
            The latency to show, in seconds. None shows each source's largest current.
        state : int | None
            For a fit with states: which one. None shows each source's largest.
        axes : Axes | list of Axes | None
            As for :func:`mne_peb.viz.plot_cortex` or :func:`mne_peb.viz.plot_slices`.
        show : bool
            Whether to show the figure.

        Returns
        -------
        figure : matplotlib.figure.Figure
            The figure.
        """
        finding, peaks = self._finding(condition), self._leading_peaks()
        return finish(draw_finding(finding, self.atlas, peaks, state, time, axes), show)

    def plot_trials(
        self, *, axes: "Sequence[Axes] | None" = None, show: bool = False
    ) -> "Figure":
        """Show where the single trials' sources cluster, and when each one peaks.

        Parameters
        ----------
        axes : list of Axes | None
            Where to draw: four. None makes a new figure.
        show : bool
            Whether to show the figure.

        Returns
        -------
        figure : matplotlib.figure.Figure
            A source that is in no cluster is grey.
        """
        return finish(draw_clusters(self, axes), show)

    def plot_sources(
        self, *, axes: "Axes | Sequence[Axes] | None" = None, show: bool = False
    ) -> "Figure":
        """Show the numbered sources in the brain, above what the first eight do.

        That is their time courses in each condition, their change of power over time and
        frequency, or their spectra.

        Parameters
        ----------
        axes : Axes | list of Axes | None
            Where to draw what the first sources do, one each, without the brain. None makes
            a new figure.
        show : bool
            Whether to show the figure.

        Returns
        -------
        figure : matplotlib.figure.Figure
            The figure.
        """
        figure = draw_overview(self) if axes is None else draw_activities(self, axes)
        return finish(figure, show)

    def report(self, fname: PathLike, overwrite: bool = False) -> Path:
        """Write the command's report: peaks, warnings, figures and a methods paragraph.

        Parameters
        ----------
        fname : path-like
            The HTML file. It needs no network.
        overwrite : bool
            Whether to replace an existing file.

        Returns
        -------
        path : pathlib.Path
            That file.
        """
        path = check_writable(fname, overwrite)
        if path.suffix.lower() not in (".html", ".htm"):
            raise ValueError(f"The report's name must end in .html, got {path.name}.")
        page = Page(logs=False)
        with recorded_warnings() as caught:
            add_sources(page, self)
            add_rhythms(page, self.rhythms, self.atlas)
        texts = list(dict.fromkeys([*self.warnings, *texts_of(caught)]))
        sections = arrange({"Inversion": page.items}, texts)
        write_report(path, self.description.title, sections)
        return path

    def save(self, fname: PathLike, overwrite: bool = False) -> None:
        """Save all of it, for :func:`mne_peb.read_estimator`.

        The file holds the averages, but no trials, no continuous data and no MRI.

        Parameters
        ----------
        fname : path-like
            The HDF5 file, usually ending in ``.h5``.
        overwrite : bool
            Whether to replace an existing file.
        """
        # The T1's path may name the subject.
        anatomy = {name: each for name, each in self.anatomy.items() if name != "t1"}
        write_object(fname, replace(self, anatomy=anatomy), overwrite, compress=True)
