"""The options that ``localize`` and the command share. Each field makes its own flag.

This loads no other library, so that ``--help`` is quick. ``options`` checks the values.
"""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from os import PathLike
from typing import TYPE_CHECKING, Any, TypeAlias

if TYPE_CHECKING:
    from mne.channels import DigMontage

    from .._forward.parcellation import Parcellation

Names: TypeAlias = str | Sequence[str] | None

WINDOW = -0.2, 0.5
# The options that say how trials are cut from continuous data.
CUTTING = "window reject stim_channel trigger_mask trigger_edges".split()
# The options that go to each inversion as they are.
INVERSE_OPTIONS = "tmin", "tmax", "band", "depth", "orientation", "loose"


def flag_of(name: str) -> str:
    """Give an option's flag."""
    return f"--{name.replace('_', '-')}"


def option(
    default: object,
    text: str,
    parse: Callable[[str, Any], object] | None = None,
    **flag: object,
) -> Any:
    """Declare an option, with its help and the arguments of argparse for its flag.

    ``parse`` takes its name and a value as the command spells it, and gives Python's.
    """
    return field(
        default=default, metadata=dict(flag=dict(flag, help=text), parse=parse)
    )


def parse_names(name: str, value: object) -> tuple[str, ...] | None:
    """Give one name or several as a tuple, each once."""
    if value is None:
        return None
    values = [value] if isinstance(value, str) else value
    if not isinstance(values, list | tuple) or not all(
        isinstance(v, str) for v in values
    ):
        raise TypeError(f"{name} must be a list of names in quotes, got {value!r}.")
    return tuple(dict.fromkeys(values))


def _parse_choice(name: str, value: object) -> bool | None:
    if value is None or isinstance(value, bool):
        return value
    choices = dict(auto=None, yes=True, no=False)
    if str(value) not in choices:
        raise ValueError(f"{name} must be 'auto', 'yes' or 'no', got {value!r}.")
    return choices[str(value)]


def _parse_limits(name: str, value: object) -> object:
    """Give "auto", None, or limits such as "eeg=150e-6" by sensor type."""
    if value is None:
        return None
    if isinstance(value, Mapping):
        value = [f"{kind}={limit}" for kind, limit in value.items()]
    texts = parse_names(name, value)
    if texts in (("auto",), ("none",)):
        return "auto" if texts == ("auto",) else None
    limits = {}
    for text in texts or [""]:
        match = re.fullmatch(r"(mag|grad|eeg|eog|ecg)=(\d+\.?\d*(?:e-?\d+)?)", text)
        if not match or not 0 < float(match[2]) < 1:
            raise ValueError(
                f"{name} must be auto, none, or limits in volts and teslas such as "
                f"eeg=150e-6, got {text!r}."
            )
        limits[match[1]] = float(match[2])
    return limits


def _parse_numbers(name: str, value: object) -> object:
    return tuple(value) if isinstance(value, list) else value


def _parse_path(name: str, value: object) -> object:
    return str(value) if isinstance(value, PathLike) else value


def names(text: str, default: object = (), metavar: str = "NAME") -> Any:
    """Declare an option that takes one name or several."""
    return option(
        default, text, parse_names, nargs="+", action="extend", metavar=metavar
    )


def pair(text: str, metavar: tuple[str, str] = ("START", "END")) -> Any:
    """Declare one that takes two numbers."""
    return option(None, text, _parse_numbers, nargs=2, type=float, metavar=metavar)


def switch(text: str) -> Any:
    """Declare one that is off unless it is given."""
    return option(False, text, action="store_true")


def _decided(text: str) -> Any:
    """Declare one that is true or false, or else None for a decision from the data."""
    text = f"{text}: auto (default), yes or no"
    return option(None, text, _parse_choice, metavar="CHOICE")


@dataclass(frozen=True, kw_only=True)
class SharedOptions:
    """Each is an argument of :func:`mne_peb.localize`, and a flag of the same name."""

    ch_types: Names = names(
        "sensors to use: meg, mag, grad, eeg (default: all that the head model allows)",
        None,
        "TYPE",
    )
    montage: "str | PathLike[str] | DigMontage | None" = option(
        None,
        "the electrodes' positions: a standard name such as standard_1005, or a file",
        _parse_path,
        metavar="NAME",
    )
    bads: Names = names("more bad channels", None)
    trust_types: bool = switch("keep EEG channels that are named as EOG, ECG or EMG")
    window: tuple[float, float] | None = pair(
        "the span of trials that are cut from continuous data, in s (default: -0.2 0.5)"
    )
    reject: Mapping[str, float] | str | None = option(
        "auto",
        "their rejection: auto (default) for outliers, none, or peak-to-peak limits in "
        "SI units, such as eeg=150e-6 mag=4e-12",
        _parse_limits,
        nargs="+",
        action="extend",
        metavar="LIMIT",
    )
    stim_channel: str | None = option(
        None,
        "the channel of their triggers (default: STI101 or STI 014, or else any that has "
        "the code)",
        metavar="NAME",
    )
    trigger_mask: int | None = option(
        None,
        "the bits of that channel to keep, such as 255 or 0xff",
        type=lambda text: int(text, 0),
        metavar="BITS",
    )
    trigger_edges: str = option(
        "auto",
        "auto (default) for one event a trigger; rising for each step up; any for each "
        "change; or falling for each code's end",
        metavar="EDGES",
    )
    ongoing: bool | None = _decided("whether epochs are ongoing data, and not trials")
    fit_to: str = option(
        "auto",
        "learn the prior from averages or trials (default: auto)",
        metavar="DATA",
    )
    fit_alone: bool | None = _decided("whether each condition gets a fit of its own")
    diagonal_noise: bool | None = _decided("whether to keep only the noise's variances")
    trial_noise: bool | None = _decided("whether the trials' residuals give the noise")
    deep: bool | None = _decided(
        "whether sources may lie in the template's deep structures"
    )
    source_error: float | None = option(
        None,
        "the head model's share of each radius, as a root mean square in m (default: "
        "0.003, or the template's)",
        type=float,
        metavar="METRES",
    )
    tmin: float | None = option(None, "start of the inverted span, in s", type=float)
    tmax: float | None = option(None, "end of the inverted span, in s", type=float)
    band: tuple[float | None, float | None] | None = pair(
        "band to fit, in Hz; --kalman takes none", ("LOW", "HIGH")
    )
    difference: Sequence[str] | None = names(
        "two conditions, the first minus the second: find the sources that differ; in a "
        "study, also test that over subjects"
    )
    measure: str = option(
        "evoked",
        "evoked (default) for the trials' average, or induced for the change of their "
        "power in --band",
    )
    frequencies: Sequence[float] | None = option(
        None,
        "find the sources of a steady response at these frequencies, in Hz",
        _parse_numbers,
        nargs="+",
        type=float,
        metavar="HZ",
    )
    each_trial: bool = switch("also fit every trial alone, as for spikes")
    atlas: "Parcellation | None" = names(
        "the regions: a parcellation's name, such as aparc.a2009s, or its .annot files "
        "(default: Desikan-Killiany)",
        None,
    )
    depth: float | None = option(
        None, "the inversion's depth weighting, from 0 to 1", type=float
    )
    orientation: str = option("auto", "auto (default), fixed or free")
    loose: float | None = option(
        None, "the inversion's loose orientation, from 0 to 1", type=float
    )
    mindist: float = option(
        5.0,
        "leave out sources this near the skull, in mm (default: 5); a given forward keeps "
        "its own",
        type=float,
    )
    spectra: bool = switch("write each region's spectrum, band power, peak and slope")
    connectivity: bool = switch(
        "write the coupling of all pairs of regions, with a corrected p"
    )
    n_jobs: int | None = option(
        None,
        "processes for single trials, for conditions that are fitted alone, for states and "
        "for ranking priors; -1 is one a core. No result depends on it",
        type=int,
        metavar="N",
    )
    seed: int = option(0, "seed of every random choice (default: 0)", type=int)

    @property
    def fits_patterns(self) -> bool:
        """Whether the answer is about a change of power, or a steady response."""
        return self.measure == "induced" or self.frequencies is not None

    def is_given(self, name: str) -> bool:
        """Tell whether an option differs from its default."""
        value, default = getattr(self, name), self.__dataclass_fields__[name].default
        return value is not None if default is None else value != default
