"""A group's responses, as a user gets them."""

from collections.abc import Sequence
from dataclasses import dataclass

from .._base.typing import PathLike
from .analyses import StudyAnalyses
from .report import write_study_report
from .testing import StudyTest


@dataclass(frozen=True, repr=False, eq=False)
class Study(StudyAnalyses):
    """A group's averages, each with its inverse onto fsaverage.

    :func:`prepare_study` makes one. Every method works from ``tmin`` to ``tmax`` in
    seconds, by default from zero to the end, and leaves out with a warning the subjects who
    lack a condition or those times.

    Attributes
    ----------
    subjects : mapping
        What is kept of each subject, by name.
    table : pandas.DataFrame
        The subjects' factors and covariates, with their names as its index.
    failed : dict
        Why each subject that could not be prepared is missing.

    See Also
    --------
    mne_peb.prepare_study : Make one.

    Examples
    --------
    >>> pairs = [evoked.copy().crop(0, 0.2) for _ in range(2)]
    >>> pairs[1].comment = "again"
    >>> mne_peb.prepare_study({"01": pairs}, forward, noise_cov)
    <Study | 1 subjects>
    """

    def report(
        self,
        fname: PathLike,
        test: StudyTest | None = None,
        *,
        difference: Sequence[str] | None = None,
    ) -> None:
        """Write the group's report, as ``mne-peb study`` does.

        Parameters
        ----------
        fname : path-like
            The HTML file, which is replaced if it exists.
        test : StudyTest | None
            A result of :meth:`test`. Its conditions and span are also those of the sources.
        difference : pair of str | None
            In place of a test: two conditions, the first minus the second.
        """
        if test is not None and difference is not None:
            raise ValueError("Give a test or a difference, and not both.")
        write_study_report(fname, self, test, difference)
