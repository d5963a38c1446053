"""The settings of a job. Each field is also a flag of the command line."""

from dataclasses import dataclass, field
from typing import Any


def _setting(default: Any, text: str, **flag: Any) -> Any:
    return field(default=default, metadata=dict(help=text, **flag))


def _switch(text: str) -> Any:
    return _setting(False, text, action="store_true")


@dataclass(frozen=True, kw_only=True)
class Settings:
    """What to run, and how. ``mne-peb run --help`` describes each field."""

    prior: tuple[str, ...] = _setting(
        ("ebb",),
        "priors to fit and rank: iid, loreta, ebb (default), gs, ard, msp, sbl",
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
    bads: tuple[str, ...] = _setting(
        (), "more bad channels", nargs="+", action="extend", metavar="NAME"
    )
    condition: tuple[str, ...] = _setting(
        (),
        "conditions to use (default: all)",
        nargs="+",
        action="extend",
        metavar="NAME",
    )
    no_baseline: bool = _switch(
        "leave evoked or epoched data without a baseline as they are (default: "
        "subtract the mean before time zero)"
    )
    average_reference: bool = _switch("add the average reference projector to EEG")
    tmin: float | None = _setting(None, "start of the fitted window, in s", type=float)
    tmax: float | None = _setting(None, "end of the fitted window, in s", type=float)
    band: tuple[float, float] | None = _setting(
        None, "fitted band, in Hz", nargs=2, type=float, metavar=("LOW", "HIGH")
    )
    depth: float | None = _setting(None, "depth weighting, from 0 to 1", type=float)
    orientation: str = _setting("auto", "auto (default), fixed or free")
    mindist: float = _setting(
        5.0, "leave out sources this near the skull, in mm (default: 5)", type=float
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
    seed: int = _setting(0, "seed of every random choice (default: 0)", type=int)

    def __post_init__(self) -> None:
        # Imported late, so that --help need not load NumPy and MNE.
        from .._checks import check_int, check_number, check_option, check_type
        from ..inverse.priors import PRIORS
        from ..sensors import Selection

        for name, setting in self.__dataclass_fields__.items():
            value, flag = getattr(self, name), setting.metadata
            if flag.get("action") == "store_true":
                check_type(name, value, bool, "true or false")
            elif flag.get("action") == "extend":
                values = [value] if isinstance(value, str) else value
                check_type(name, values, list | tuple, "a list of names")
                for each in values:
                    check_type(f"Each of {name}", each, str, "a name")
                object.__setattr__(self, name, tuple(dict.fromkeys(values)))
        for prior in self.prior or [None]:
            check_option("prior", prior, PRIORS)
        for kind in self.ch_types or [None]:
            check_option("ch_types", kind, ["meg", "mag", "grad", "eeg"])
        Selection(self.tmin, self.tmax, self.band)
        check_number("depth", self.depth, 0, 1, optional=True)
        check_option("orientation", self.orientation, ["auto", "fixed", "free"])
        check_number("mindist", self.mindist, 0)
        check_int("seed", self.seed, 0)
        if self.states not in (None, "elbow", "occupancy"):
            check_int("states, if not elbow or occupancy,", self.states)
