"""The settings of a job. Each field is also a flag of the command line."""

from dataclasses import dataclass, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .._base.prior_names import describe
from .._localize.flags import (
    CUTTING,
    SharedOptions,
    flag_of,
    names,
    option,
    pair,
    switch,
)

if TYPE_CHECKING:
    from .._localize.options import Options

# A study of induced power or of a steady response finds sources, and has no other test.
_NOT_OF_PATTERNS = """formula within step tfce contrast induced groups spectra connectivity
states group_prior""".split()


@dataclass(frozen=True, kw_only=True)
class Settings(SharedOptions):
    """What to run, and how. ``mne-peb run --help`` describes each field.

    See Also
    --------
    mne_peb.pipeline.StudySettings : The same for a study.

    Examples
    --------
    >>> pipeline.Settings(prior="ebb", band=(8, 13)).prior
    ('ebb',)
    """

    prior: tuple[str, ...] | None = names(
        f"priors to fit, and to rank if several (default: auto): {describe()}",
        None,
        "PRIOR",
    )
    template: bool = switch(
        "use the fsaverage head, fitted to the sensors, in place of an MRI; in a study, "
        "for the subjects that have no head model"
    )
    condition: tuple[str, ...] = names(
        "conditions to use, by name or tag (default: all); in continuous data, the "
        "annotations or trigger codes to cut trials around"
    )
    baseline: tuple[float, float] | None = pair(
        "the baseline of trials or averages, in s (default: their own, or all before zero)"
    )
    no_baseline: bool = switch(
        "leave evoked or epoched data without a baseline as they are (default: "
        "subtract the mean before time zero)"
    )
    white_noise: bool = switch("take the noise to be white, and not the baseline's")
    states: int | str | None = option(
        None,
        "find K states (a number, elbow or occupancy), and invert each on its own",
        type=lambda text: int(text) if text.isdigit() else text,
        metavar="K",
    )
    coreg: bool = switch("find the head's position, and use it if it is reliable")
    beamformer: bool = switch("map each state's power with the HMM beamformer")
    kalman: bool = switch("also estimate the sources with the Kalman smoother")
    anatomy: bool = switch("score the priors on distorted copies of the cortex")
    orders: tuple[int, ...] = option(
        tuple(range(1, 51)),
        "harmonic orders for --anatomy (default: 1 to 50)",
        nargs="+",
        type=int,
        metavar="N",
    )
    morph: bool = switch("morph the estimates to fsaverage (bids does whenever it can)")
    estimates: str = option(
        "auto",
        "whether to write all sources' time courses as stc files, beside the result that "
        "holds them: yes, no, or auto (default), which is yes if --prior is given",
        metavar="CHOICE",
    )
    no_figures: bool = switch("leave the pictures out of the report, which saves time")

    def __post_init__(self) -> None:
        # Imported late, so that --help need not load NumPy and MNE.
        from .._base.checks import check_int, check_option, check_type
        from .._base.limits import LIMITS, MOST_MODEL_STATES

        for setting in fields(self):
            name, value = setting.name, getattr(self, setting.name)
            if setting.default == ():
                check_type(name, value, str | list | tuple, "a list of names in quotes")
            if parse := setting.metadata["parse"]:
                object.__setattr__(self, name, parse(name, value))
            elif setting.default is False:
                check_type(name, value, bool, "true or false")
        check_type("montage", self.montage, str | None, "a name or a path")
        check_option("estimates", self.estimates, ["auto", "yes", "no"])
        if self.morph and self.estimates == "no":
            raise ValueError("--morph cannot apply with --estimates no.")
        if self.baseline is not None and self.no_baseline:
            raise ValueError("--baseline cannot apply with --no-baseline.")
        if len(self.difference or ()) not in (0, 2):
            raise ValueError(
                f"--difference takes two different conditions, got {self.difference}."
            )
        if self.prior == ():
            raise ValueError("prior is empty. Name one, or leave it out.")
        options_of(self)
        for name in filter(self.is_given, CUTTING):
            if not (self.condition or self.difference):
                raise ValueError(f"{flag_of(name)} cannot apply without --condition.")
        if self.states not in (None, "elbow", "occupancy"):
            check_int(
                "states, if not elbow or occupancy,",
                self.states,
                most=MOST_MODEL_STATES,
            )
        check_type("orders", self.orders, list | tuple, "a list of integers")
        object.__setattr__(self, "orders", tuple(self.orders))
        for order in self.orders or [0]:
            check_int("Each of orders", order, most=LIMITS["order"])
        if self.is_given("orders") and not self.anatomy:
            raise ValueError("--orders cannot apply without --anatomy.")

    @property
    def has_rhythms(self) -> bool:
        """Whether spectra or connectivity are wanted."""
        return self.spectra or self.connectivity

    @property
    def has_white_noise(self) -> bool:
        """Whether the user has declined any noise covariance."""
        return self.white_noise or getattr(self, "noise_cov", None) == "none"

    @property
    def priors(self) -> tuple[str, ...]:
        """Those that are named, or else the default of ``localize``."""
        return self.prior or ("auto",)

    @property
    def writes_time_courses(self) -> bool:
        """Whether every source's time course is written beside the result."""
        if self.estimates != "auto":
            return self.estimates == "yes"
        return bool(self.prior) or (self.morph and self.fits_patterns)

    @property
    def map_priors(self) -> list[str]:
        """The priors of the steps that need distributed maps, in an order of their own.

        They are the linear ones that are named, or else all that are, or else "ebb".
        """
        from .._inverse.priors import in_preferred_order, named

        priors = in_preferred_order(self.prior or ["ebb"])
        return [name for name in priors if named(name).linear] or priors

    def refuse(self, flag: str, reason: str) -> None:
        """Refuse a flag that cannot apply to the recording."""
        from ..exceptions import SettingError

        raise SettingError(f"{flag} cannot apply: {reason}. Leave it out.")


def options_of(settings: Settings, **more: Any) -> "Options":
    """Give the checked options of ``localize``, with ``more`` that files supply."""
    from .._localize.options import Options

    given = {each.name: getattr(settings, each.name) for each in fields(SharedOptions)}
    # A study's recording may hold only one of the two, so its steps add the difference.
    is_own = settings.difference and not isinstance(settings, StudySettings)
    given["difference"] = settings.difference if is_own else None
    if isinstance(settings, StudySettings):  # whose processes each take a subject
        given["n_jobs"] = None
    baseline = "auto" if settings.baseline is None else settings.baseline
    return Options(
        conditions=settings.condition,
        prior=settings.priors,
        baseline=None if settings.no_baseline else baseline,
        **given | more,
    )


@dataclass(frozen=True, kw_only=True)
class StudySettings(Settings):
    """The same for a study. ``mne-peb bids --help`` describes each field.

    See Also
    --------
    mne_peb.pipeline.run_study : Run it.

    Examples
    --------
    >>> settings = pipeline.StudySettings(contrast=["faces", "houses"], group_prior=True)
    """

    subjects: tuple[str, ...] = names("subjects to run (default: all)")
    sessions: tuple[str, ...] = names("sessions to run (default: all)")
    tasks: tuple[str, ...] = names("tasks to run (default: all)")
    data: str = option(
        "auto",
        "evoked, epochs or raw. auto (default) takes the first that a task has, or the "
        "last with --states, --spectra, --connectivity, --coreg, --beamformer or "
        "--anatomy; --induced prefers epochs",
    )
    noise_cov: str = option("auto", "auto (default), baseline, emptyroom, rest or none")
    subjects_dir: str | None = option(
        None,
        "the FreeSurfer folder (default: freesurfer/subjects beside the input)",
        metavar="DIR",
    )
    contrast: tuple[str, ...] = names(
        "test the first of two conditions against the second, over subjects; with --groups "
        "also one condition"
    )
    formula: str | None = option(
        None,
        "effects on the responses, or on that difference, such as 'condition * group + "
        "age'; names are columns of --participants or --within",
    )
    within: str | None = option(
        None,
        "a table with each condition's level of each within factor",
        metavar="FILE",
    )
    step: float | None = option(
        None,
        "test responses in windows of this length, in s (default: a span of up to 0.1 s "
        "as one, and a longer one in 0.02 s)",
        type=float,
        metavar="SECONDS",
    )
    tfce: bool = switch("correct those tests by TFCE, and not by clusters")
    estimates: str = option(
        "auto",
        "whether each recording is localized, and its whole estimates written: yes, no, or "
        "auto (default), which is yes for bids and no for study",
        metavar="CHOICE",
    )
    induced: bool = switch(
        "contrast the trials' induced power within --tmin, --tmax and --band, and not "
        "their average"
    )
    groups: tuple[str, ...] = names(
        "test between groups: a column of participants.tsv, and then optionally two of its "
        "values, for the first minus the second"
    )
    participants: str | None = option(
        None,
        "the table of subjects (default: participants.tsv in the input, or for bids two "
        "folders above it). For study, its columns file and condition may state whose each "
        "recording is",
        metavar="FILE",
    )
    group_prior: bool = switch("let the subjects share their source variances")
    group_states: bool = switch("fit one set of --states to all subjects")
    n_jobs: int = option(
        1, "subjects to run at once on this machine", type=int, metavar="N"
    )
    scheduler: str | None = option(None, "run on this Dask cluster", metavar="ADDRESS")

    def __post_init__(self) -> None:
        from .._base.checks import check_n_jobs, check_option, check_type

        super().__post_init__()
        check_option("data", self.data, ["auto", "evoked", "epochs", "raw"])
        check_option(
            "noise_cov",
            self.noise_cov,
            ["auto", "baseline", "emptyroom", "rest", "none"],
        )
        check_type("subjects_dir", self.subjects_dir, str | Path | None, "a path")
        check_type("scheduler", self.scheduler, str | None, "an address")
        if self.subjects_dir == "":
            raise ValueError("subjects_dir is empty. Give a folder, or leave it out.")
        check_n_jobs(self.n_jobs)
        if self.scheduler is not None and self.is_given("n_jobs"):
            raise ValueError(
                "--n-jobs cannot apply with --scheduler, which has workers."
            )
        check_type("participants", self.participants, str | Path | None, "a path")
        if self.white_noise:
            raise ValueError("For white noise in a study, pass --noise-cov none.")
        self._check_tests()

    def _check_tests(self) -> None:
        if len(self.contrast) > 2 or (len(self.contrast) == 1 and not self.groups):
            raise ValueError(
                "--contrast takes two different conditions, or one with --groups, got "
                f"{list(self.contrast)}."
            )
        if len(self.groups) not in (0, 1, 3):
            raise ValueError(
                "--groups takes a column, alone or with two different values of it, got "
                f"{list(self.groups)}."
            )
        self._check_waves()
        if self.induced and not (self.contrast or self.groups):
            raise ValueError("--induced cannot apply without --contrast or --groups.")
        if self.group_states and self.states is None:
            raise ValueError("--group-states cannot apply without --states.")

    def _check_waves(self) -> None:
        from .._base.checks import check_number, check_type

        check_type("formula", self.formula, str | None, "a text")
        check_type("within", self.within, str | Path | None, "a path")
        check_number("step, in seconds,", self.step, 0, 60, optional=True, strict=True)
        if self.fits_patterns:
            for name in filter(self.is_given, _NOT_OF_PATTERNS):
                raise ValueError(
                    f"{flag_of(name)} cannot apply with --measure induced or --frequencies."
                )
        for name in filter(self.is_given, ("step", "tfce", "within")):
            if self.has_rhythms:
                raise ValueError(f"{flag_of(name)} is for responses, not for rhythms.")
            if not self.tests_waves:
                raise ValueError(f"{flag_of(name)} needs --difference or --formula.")
        for name in filter(self.is_given, ("contrast", "induced", "group_states")):
            if self._has_effects and not (name == "group_states" and self.has_rhythms):
                raise ValueError(
                    f"{flag_of(name)} cannot apply with --difference or --formula. Run the "
                    "command once for each test: it resumes."
                )
        if self.within is not None and (self.difference or not self.formula):
            raise ValueError(
                "--within needs --formula, and cannot apply with --difference."
            )
        if self.groups and self.formula:
            raise ValueError(
                "--groups cannot apply with --formula. Name its column there."
            )

    @property
    def writes_time_courses(self) -> bool:
        """A study writes them wherever it localizes each recording."""
        return True

    @property
    def _has_effects(self) -> bool:
        return bool(self.difference) or self.formula is not None

    @property
    def compared(self) -> list[str]:
        """The conditions that the tests name."""
        from .._data.files.tables import read_table

        if self.within is None:
            return list(self.difference or self.contrast)
        return list(read_table(Path(self.within).expanduser(), ["condition"]).index)

    @property
    def fitted_span(self) -> tuple[float | None, float | None] | None:
        """The window, if each recording's power is taken within it."""
        return (self.tmin, self.tmax) if self.fits_patterns else None

    @property
    def tests_waves(self) -> bool:
        """Whether the time courses are tested, and not their spectra or coupling."""
        return self._has_effects and not (self.has_rhythms or self.fits_patterns)

    @property
    def tests_strength(self) -> bool:
        """Whether their strength or their power is."""
        return bool(self.contrast or self.groups) and not self._has_effects

    def refuse(self, flag: str, reason: str) -> None:
        """Warn of such a flag, since it may apply to the study's other recordings."""
        from .._base.logging import warn
        from ..exceptions import IgnoredWarning

        warn(f"{flag} does not apply to this recording: {reason}.", IgnoredWarning)

    @classmethod
    def from_toml(cls, fname: str | Path, **overrides: object) -> "StudySettings":
        """Read settings from a TOML file, whose keys are the fields or the flags' names.

        Parameters
        ----------
        fname : path-like
            The file. Relative paths in it start from its folder.
        **overrides
            Settings that take precedence.

        Returns
        -------
        settings : StudySettings
            The settings.
        """
        from .._base.checks import suggest
        from .._data.files.text import read_toml

        path = Path(fname).expanduser()
        table = read_toml(path)
        values = {key.replace("-", "_"): value for key, value in table.items()}
        if len(values) < len(table):
            raise ValueError(f"{path} gives a setting twice, with - and with _.")
        for key in values:
            if key not in cls.__dataclass_fields__:
                hint = (
                    suggest(key, cls.__dataclass_fields__)
                    or " See mne-peb bids --help."
                )
                raise ValueError(f"{path} has the unknown key {key!r}.{hint}")
        for key in "subjects_dir", "participants", "within":
            if isinstance(values.get(key), str) and values[key]:
                values[key] = str(path.parent / Path(values[key]).expanduser())
        montage = values.get("montage")
        if isinstance(montage, str) and (path.parent / montage).is_file():
            values["montage"] = str(path.parent / montage)
        if isinstance(atlas := values.get("atlas"), str | list):
            values["atlas"] = [
                str(path.parent / Path(each).expanduser())
                if str(each).endswith(".annot")
                else each
                for each in ([atlas] if isinstance(atlas, str) else atlas)
            ]
        try:
            return cls(**{**values, **overrides})
        except (TypeError, ValueError) as error:
            raise ValueError(f"In {path}: {error}") from error
