"""The settings of a job. Each field is also a flag of the command line."""

import codecs
import tomllib
from dataclasses import dataclass, field
from pathlib import Path
from typing import TypeVar

_Value = TypeVar("_Value")


def _setting(default: _Value, text: str, **flag: object) -> _Value:
    return field(default=default, metadata=dict(help=text, **flag))


def _names(text: str) -> tuple[str, ...]:
    return _setting((), text, nargs="+", action="extend", metavar="NAME")


def _switch(text: str) -> bool:
    return _setting(False, text, action="store_true")


@dataclass(frozen=True, kw_only=True)
class Settings:
    """What to run, and how. ``mne-peb run --help`` describes each field."""

    prior: tuple[str, ...] = _setting(
        ("auto", "ebb"),
        "priors to fit and rank (default: auto and ebb): {priors}",
        nargs="+",
        action="extend",
    )
    ch_types: tuple[str, ...] = _setting(
        ("meg", "eeg"),
        "sensors to use: meg, mag, grad, eeg (default: all that the head model allows)",
        nargs="+",
        action="extend",
        metavar="TYPE",
    )
    bads: tuple[str, ...] = _names("more bad channels")
    condition: tuple[str, ...] = _names("conditions to use (default: all)")
    no_baseline: bool = _switch(
        "leave evoked or epoched data without a baseline as they are (default: "
        "subtract the mean before time zero)"
    )
    average_reference: bool = _switch("add the average reference projector to EEG")
    tmin: float | None = _setting(None, "start of the inverted span, in s", type=float)
    tmax: float | None = _setting(None, "end of the inverted span, in s", type=float)
    band: tuple[float, float] | None = _setting(
        None,
        "band to fit, in Hz; --kalman takes none",
        nargs=2,
        type=float,
        metavar=("LOW", "HIGH"),
    )
    depth: float | None = _setting(
        None, "the inversion's depth weighting, from 0 to 1", type=float
    )
    orientation: str = _setting("auto", "auto (default), fixed or free")
    loose: float | None = _setting(
        None, "the inversion's loose orientation, from 0 to 1", type=float
    )
    mindist: float = _setting(
        5.0,
        "leave out sources this near the skull, in mm (default: 5); a given forward keeps "
        "its own",
        type=float,
    )
    states: int | str | None = _setting(
        None,
        "find K states (a number, elbow or occupancy), and invert each on its own",
        type=lambda text: int(text) if text.isdigit() else text,
        metavar="K",
    )
    coreg: bool = _switch("find the head's position, and use it if it is reliable")
    beamformer: bool = _switch("map each state's power with the HMM beamformer")
    kalman: bool = _switch("also estimate the sources with the Kalman smoother")
    anatomy: bool = _switch("score the priors on distorted copies of the cortex")
    orders: tuple[int, ...] = _setting(
        tuple(range(1, 51)),
        "harmonic orders for --anatomy (default: 1 to 50)",
        nargs="+",
        type=int,
        metavar="N",
    )
    morph: bool = _switch(
        "morph the estimates to fsaverage (bids does whenever it can)"
    )
    seed: int = _setting(0, "seed of every random choice (default: 0)", type=int)

    def __post_init__(self) -> None:
        # Imported late, so that --help need not load NumPy and MNE.
        from .._checks import check_int, check_number, check_option, check_type
        from ..inverse.priors import named
        from ..sensors import Selection

        for name, setting in self.__dataclass_fields__.items():
            value = getattr(self, name)
            flag = setting.metadata
            if flag.get("action") == "store_true":
                check_type(name, value, bool, "true or false")
            elif flag.get("action") == "extend":
                values = [value] if isinstance(value, str) else value
                check_type(name, values, list | tuple, "a list of names")
                for each in values:
                    check_type(f"Each of {name}", each, str, "a name in quotes")
                object.__setattr__(self, name, tuple(dict.fromkeys(values)))
        for prior in self.prior or [""]:
            named(prior)
        for kind in self.ch_types or [None]:
            check_option("ch_types", kind, ["meg", "mag", "grad", "eeg"])
        Selection(self.tmin, self.tmax, self.band)
        check_number("depth", self.depth, 0, 1, optional=True)
        check_number("loose", self.loose, 0, 1, optional=True)
        check_option("orientation", self.orientation, ["auto", "fixed", "free"])
        check_number("mindist", self.mindist, 0)
        check_int("seed", self.seed, 0)
        if self.states not in (None, "elbow", "occupancy"):
            check_int("states, if not elbow or occupancy,", self.states)
        check_type("orders", self.orders, list | tuple, "a list of integers")
        for order in self.orders or [0]:
            check_int("Each of orders", order)


@dataclass(frozen=True, kw_only=True)
class StudySettings(Settings):
    """The same for a study. ``mne-peb bids --help`` describes each field."""

    subjects: tuple[str, ...] = _names("subjects to run (default: all)")
    sessions: tuple[str, ...] = _names("sessions to run (default: all)")
    tasks: tuple[str, ...] = _names("tasks to run (default: all)")
    data: str = _setting(
        "auto",
        "evoked, epochs or raw. auto (default) takes the first that a task has, or the "
        "last with --states, --coreg, --beamformer or --anatomy",
    )
    noise_cov: str = _setting(
        "auto", "auto (default), baseline, emptyroom, rest or none"
    )
    subjects_dir: str | None = _setting(
        None,
        "the FreeSurfer folder (default: freesurfer/subjects beside the input)",
        metavar="DIR",
    )
    n_jobs: int = _setting(
        1, "subjects to run at once on this machine", type=int, metavar="N"
    )
    scheduler: str | None = _setting(
        None, "run on this Dask cluster", metavar="ADDRESS"
    )

    def __post_init__(self) -> None:
        from .._checks import check_int, check_option, check_type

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
        if self.n_jobs != -1:
            check_int("n_jobs, if not -1,", self.n_jobs)

    @classmethod
    def from_toml(cls, fname: str | Path, **overrides: object) -> "StudySettings":
        """Read settings from a TOML file, whose keys are the fields or the flags' names.

        Parameters
        ----------
        fname : path-like
            The file. A relative ``subjects_dir`` in it starts from its folder.
        **overrides
            Settings that take precedence.

        Returns
        -------
        settings : StudySettings
            The settings.
        """
        from .._checks import suggest

        path = Path(fname).expanduser()
        content = path.read_bytes()
        wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        try:
            table = tomllib.loads(content.decode("utf-16" if wide else "utf-8-sig"))
        except UnicodeDecodeError as error:
            raise ValueError(f"{path} is not UTF-8 text. Save it as UTF-8.") from error
        except tomllib.TOMLDecodeError as error:
            raise ValueError(f"{path} is not valid TOML: {error}.") from error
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
        if isinstance(values.get("subjects_dir"), str) and values["subjects_dir"]:
            values["subjects_dir"] = str(
                path.parent / Path(values["subjects_dir"]).expanduser()
            )
        try:
            return cls(**{**values, **overrides})
        except (TypeError, ValueError) as error:
            raise ValueError(f"In {path}: {error}") from error
