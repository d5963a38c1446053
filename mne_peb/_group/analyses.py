"""A group's responses, and what can be asked of them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import pandas as pd

from .._base.checks import check_int, check_number, check_option, check_type, make_rng
from .._base.typing import Seed
from .._data.conditions import condition_pair
from . import formulas
from .cohort import Cohort
from .power_sources import power_sources
from .quality import quality_table
from .regions import measures, region_currents, region_members
from .sources import group_sources
from .subject import Fetched, Subject
from .testing import StudyTest, run_tests


@dataclass(frozen=True, repr=False, eq=False)
class StudyAnalyses:
    """The attributes and the analyses of :class:`mne_peb.Study`, which adds its report."""

    subjects: Mapping[str, Subject]
    table: pd.DataFrame
    failed: dict[str, str] = field(default_factory=dict)

    def __repr__(self) -> str:
        failed = f", {len(self.failed)} failed" if self.failed else ""
        return f"<Study | {len(self.subjects)} subjects{failed}>"

    def only(self, names: Sequence[str]) -> Self:
        """Keep some of the subjects.

        Parameters
        ----------
        names : list of str
            Those to keep.

        Returns
        -------
        study : Study
            A study of those, which shares their data with this one.
        """
        for name in names:
            check_option("A subject", name, list(self.subjects))
        return replace(self, subjects=Fetched(list(names), self.subjects.__getitem__))

    def _cohort(
        self,
        conditions: str | Sequence[str] | None,
        tmin: float | None,
        tmax: float | None,
    ) -> Cohort:
        if self.measure != "evoked" and (tmin, tmax) != (None, None):
            raise ValueError(
                "The power was taken within prepare_study's tmin and tmax."
            )
        names = None if conditions is None else list(dict.fromkeys(_names(conditions)))
        return Cohort.of(self.subjects, names, tmin, tmax)

    @property
    def measure(self) -> str:
        """What the study is of: "evoked" responses, "induced" power, or "steady" ones."""
        return next(iter(self.subjects.values())).measure

    def _require_responses(self, method: str) -> None:
        if self.measure != "evoked":
            raise ValueError(
                f"{method} is for evoked responses, and this study is of power. Use "
                "sources or difference_sources, which rest on the subjects' spread."
            )

    def _with_table(self, values: pd.DataFrame) -> pd.DataFrame:
        """Add the subjects' factors and covariates to their values."""
        return values.join(
            self.table.drop(columns=list(values), errors="ignore"), "subject"
        )

    def _apart(
        self, conditions: Sequence[str] | None, tmin: float | None, tmax: float | None
    ) -> Cohort:
        """Give a cohort whose conditions can be compared."""
        cohort = self._cohort(conditions, tmin, tmax)
        cohort.check_comparable()
        return cohort

    def test(
        self,
        difference: Sequence[str] | None = None,
        formula: str | None = None,
        *,
        within: pd.DataFrame | Mapping[str, Mapping[str, object]] | None = None,
        tmin: float | None = None,
        tmax: float | None = None,
        step: float | None = None,
        tfce: bool = False,
        n_permutations: int = 2048,
        rng: Seed = 0,
    ) -> StudyTest:
        """Test a difference wave or a whole design, corrected over space and time.

        The currents are compared as vectors in MNI space, so a fold's sign does not matter,
        and conditions may differ in their numbers of trials.

        Parameters
        ----------
        difference : pair of str | None
            Two conditions or tags: the first minus the second.
        formula : str | None
            Effects such as ``"condition * group + age"``. A name is a column of the
            subjects' table or of ``within``, or ``condition`` itself. Numbers are
            covariates, unless written ``C(name)``. With ``difference``, these are effects
            on that difference, and its mean is tested beside them.
        within : pandas.DataFrame | dict | None
            For each condition, its level of each within factor. Without it a formula takes
            all conditions.
        tmin, tmax : float | None
            The tested span, in seconds.
        step : float | None
            Test the means in windows of about this length. None takes a span of up to 0.1 s
            as one window, and cuts a longer one into windows of 0.02 s.
        tfce : bool
            Correct by threshold-free cluster enhancement. It takes several times as long.
        n_permutations : int
            The most permutations of the subjects, or flips of their signs.
        rng : int | numpy.random.Generator | None
            Seeds them.

        Returns
        -------
        result : StudyTest
            Tables of clusters, regions and hemispheres, and maps.
        """
        self._require_responses("test")
        check_type("formula", formula, str | None, "a text or None")
        check_number("step, in seconds,", step, 0, 60, optional=True, strict=True)
        check_int("n_permutations", n_permutations, 100)
        terms = [] if formula is None else formulas.read_formula(formula)
        factors = None if within is None else formulas.read_within(within)
        if difference is not None:
            names = condition_pair(difference)
            if factors is not None:
                raise ValueError("Give a difference or within factors, and not both.")
            cohort = self._apart(names, tmin, tmax)
            factors = pd.DataFrame(index=names)
        elif formula is None:
            raise ValueError("Give a difference of two conditions, or a formula.")
        else:
            cohort = self._apart(
                None if factors is None else list(factors.index), tmin, tmax
            )
            factors = formulas.with_conditions(factors, cohort.conditions)
        formulas.check_columns(formula, list(self.table), list(factors))

        subjects = formulas.read_subjects(terms, self.table.reindex(cohort.names))
        if difference is None:
            effects = formulas.terms_of_formula(terms, subjects, factors)
        else:
            effects = formulas.terms_of_difference(
                " minus ".join(names), terms, subjects
            )
        cohort = replace(cohort, names=list(subjects.index))
        result = run_tests(cohort, effects, step, tfce, n_permutations, make_rng(rng))
        return replace(result, factors=formulas.describe_factors(terms, subjects))

    def sources(
        self,
        conditions: str | Sequence[str] | None = None,
        *,
        tmin: float | None = None,
        tmax: float | None = None,
    ) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Find the sources of the group's mean response, and measure each subject there.

        They are found in all the conditions' trials together. That is independent of the
        conditions' differences, which may therefore be tested in ``values``. Their
        probabilities rest on the spread between subjects.

        In a study of induced power or of a steady response, both tables have the ``change``
        in dB from the baseline or from the neighbouring frequencies. It is what the
        subjects' inverses see there, which is nearer to zero than a source's own.

        Parameters
        ----------
        conditions : str | list of str | None
            None takes those that most subjects have.
        tmin, tmax : float | None
            The span in which they are active, in seconds. One of under 0.3 s is fitted
            with its surroundings.

        Returns
        -------
        sources : pandas.DataFrame
            As :func:`localize`'s peaks. ``spread`` is the root mean square distance of the
            subjects' own best locations from their mean, in metres, and ``radius`` holds
            the population's mean with 95% probability. ``t`` says how well the subjects
            agree on its moment; sources with less than about two are left out.
        values : pandas.DataFrame
            As :meth:`regions` gives them, for a dipole at each ``source``.
        """
        cohort = self._cohort(conditions, tmin, tmax)
        if self.measure == "evoked":
            sources, values = group_sources(cohort, None)
        else:
            sources, values = power_sources(cohort, is_difference=False)
        return sources, self._with_table(values)

    def difference_sources(
        self,
        difference: Sequence[str],
        *,
        tmin: float | None = None,
        tmax: float | None = None,
    ) -> pd.DataFrame:
        """Find the sources of the group's mean difference wave.

        Their probabilities rest on the spread between subjects. They say where a difference
        lies, and :meth:`test` whether there is one. Values that are read at them would be
        circular. In a study of power they are the sources whose power differs.

        Parameters
        ----------
        difference : pair of str
            The first minus the second.
        tmin, tmax
            As for :meth:`sources`.

        Returns
        -------
        sources : pandas.DataFrame
            As for :meth:`sources`.
        """
        cohort = self._apart(condition_pair(difference), tmin, tmax)
        if self.measure != "evoked":
            return power_sources(cohort, is_difference=True)[0]
        return group_sources(cohort, np.array([1.0, -1.0]))[0]

    def regions(
        self,
        conditions: str | Sequence[str] | None = None,
        *,
        tmin: float | None = None,
        tmax: float | None = None,
    ) -> pd.DataFrame:
        """Measure each subject's current in each condition and region.

        Parameters
        ----------
        conditions, tmin, tmax
            As for :meth:`sources`.

        Returns
        -------
        values : pandas.DataFrame
            A row per ``subject``, ``condition`` and ``region``. The region's summed current
            is taken along the other subjects' largest deflection in the span, so that noise
            does not favour a sign. ``amplitude`` is its mean in the span, in A m; ``peak``
            is its largest value, which noise inflates; and ``latency`` is the time of its
            highest local maximum, or NaN without one. The subjects' table follows.
        """
        self._require_responses("regions")
        cohort = self._cohort(conditions, tmin, tmax)
        values = measures(
            cohort,
            "region",
            region_members(cohort.regions)[0],
            *region_currents(cohort),
        )
        return self._with_table(values)

    def quality(self, conditions: str | Sequence[str] | None = None) -> pd.DataFrame:
        """Check each subject's response, from zero for as long as all last.

        Parameters
        ----------
        conditions : str | list of str | None
            As for :meth:`sources`.

        Returns
        -------
        table : pandas.DataFrame
            The share of the whitened data that the estimate has ``explained``; its
            ``agreement`` with the others' mean, as a cosine; its ``size`` over the median
            subject's; and any ``problem`` in words. Nobody is left out for these.
        """
        self._require_responses("quality")
        end = min(each.times[-1] for each in self.subjects.values())
        return quality_table(self._cohort(conditions, None, float(end)))


def _names(given: str | Sequence[str]) -> list[str]:
    return [given] if isinstance(given, str) else list(given)
