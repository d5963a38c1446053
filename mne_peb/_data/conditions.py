"""Each condition's one name and its data, and the averages that are made of others."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import mne
import numpy as np

from .._base.checks import as_list, check_option
from .._base.mne_types import Timed
from .._base.typing import Array, Band
from .recording import Recording

# What a file's rounding leaves of a response that is a weighted sum of others.
_ROUNDING = 1e-3

# One term of the comment that MNE gives an average of several event types.
_SHARE = re.compile(r"(\d\.\d{2,3}) × (.+)")


def _weights(evoked: mne.Evoked, others: list[mne.Evoked]) -> Array | None:
    """Give the weights that make a response of others, if there are any."""
    if not others or any(each.data.shape != evoked.data.shape for each in others):
        return None
    scale = np.abs(evoked.data).max(axis=1, keepdims=True)
    step = max(1, evoked.data.shape[1] // 50)  # some samples show it as well as all
    *columns, response = (
        np.nan_to_num(each.data[:, ::step] / np.where(scale > 0, scale, np.inf)).ravel()
        for each in (*others, evoked)
    )
    basis = np.column_stack(columns)
    weights = np.linalg.lstsq(basis, response)[0]
    residual = np.linalg.norm(response - basis @ weights)
    return weights if residual < _ROUNDING * np.linalg.norm(response) else None


def _has_the_trials_of_a_mix(evoked: mne.Evoked, others: list[mne.Evoked]) -> bool:
    """Tell whether a response is two others' sum, with the ``nave`` that MNE gives that."""
    if (
        _weights(evoked, [e for e in others if e.data.shape == evoked.data.shape])
        is None
    ):
        return False
    for pair in combinations(others, 2):
        if (weights := _weights(evoked, list(pair))) is not None:
            nave = 1 / np.sum(weights**2 / [max(each.nave, 1) for each in pair])
            # A mean and a difference also give back their parts, but by no usual weights.
            is_mean = weights.min() > 0 and np.isclose(weights.sum(), 1, atol=0.01)
            is_even = np.isclose(abs(weights[0]), abs(weights[1]), rtol=0.01)
            if (is_mean or is_even) and abs(nave - evoked.nave) <= 1:
                return True
    return False


def independent(evokeds: list[mne.Evoked]) -> list[mne.Evoked]:
    """Give the averages of which the rest are made, by name and whatever their order.

    Any two of "a", "b" and their mix give the third. Their names and their numbers of
    trials tell which was made of the others.
    """

    def how_derived(evoked: mne.Evoked) -> tuple[bool, bool, bool, float, str]:
        name = evoked.comment
        others = [each for each in evokeds if each is not evoked]
        tags = set(name.split("/"))
        return (
            " - " in name or " + " in name,
            any(tags < set(each.comment.split("/")) for each in others),
            _has_the_trials_of_a_mix(evoked, others),
            evoked.nave if evoked.nave > 1 else np.inf,  # a mean over several has more
            name,
        )

    kept: list[mne.Evoked] = []
    for evoked in sorted(evokeds, key=how_derived):
        alike = [each for each in kept if each.data.shape == evoked.data.shape]
        if _weights(evoked, alike) is None:
            kept.append(evoked)
    return sorted(kept, key=lambda evoked: evoked.comment)


@dataclass(frozen=True, eq=False)
class Condition:
    """A named part of a recording: an average, some of its trials, or some of its samples.

    Attributes
    ----------
    name : str
        No other condition of the recording has it.
    recording : Evoked | Epochs | Raw
        What holds it.
    events : tuple of str
        Of Epochs: the keys of ``event_id`` that it takes. Empty for all trials.
    mask : array of bool | None
        Of a Raw: its samples. None for all.
    """

    name: str
    recording: Timed
    events: tuple[str, ...] = ()
    mask: Array | None = None

    @cached_property
    def inst(self) -> Timed:
        """Its own trials, or else the whole recording."""
        return self._selected()

    @cached_property
    def evoked(self) -> mne.Evoked:
        """Its average, whose comment is its name."""
        if isinstance(self.recording, mne.Evoked):
            return self.recording
        evoked = self._selected().average()  # so that no copy of the trials is kept
        evoked.comment = self.name
        return evoked

    def _selected(self) -> Timed:
        return trials_of(self.recording, self.events) if self.events else self.recording


def preparation_of(inst: Timed, band: Band | None = None) -> str:
    """Say how data were filtered and baseline-corrected, as far as a band leaves it."""
    low, high = band or (None, None)
    low = max(low or 0, inst.info["highpass"])
    high = min(high or np.inf, inst.info["lowpass"])
    text = f"{low:.2g} to {high:.3g} Hz"
    if (span := getattr(inst, "baseline", None)) is None:
        return text
    return f"{text} with a baseline from {span[0]:z.2f} to {span[1]:z.2f} s"


def check_prepared_alike(preparations: Mapping[str, str], whose: str = "") -> None:
    """Refuse to compare conditions that differ by their filters or baselines alone."""
    if len(set(preparations.values())) > 1:
        kinds = {text: name for name, text in preparations.items()}
        listed = "; ".join(f"{name} has {text}" for text, name in kinds.items())
        raise ValueError(
            f"The conditions{whose} were prepared differently, which would pass for an "
            f"effect: {listed}. Give them one baseline and one band."
        )


def _members(text: str) -> list[str] | None:
    """Give the event types of "0.45 × a + 0.55 × b", or None for any other text."""
    terms = [_SHARE.fullmatch(term) for term in re.split(r" \+ (?=\d\.\d+ × )", text)]
    found = [term for term in terms if term and " × " not in term[2]]
    total = sum(float(term[1]) for term in found)
    # Each share is rounded to two decimals.
    if len(found) < max(len(terms), 2) or abs(total - 1) > 0.0051 * len(terms):
        return None
    return sorted(term[2] for term in found)


def _name_of(members: list[str], by_tags: bool) -> str:
    tags = [member.split("/") for member in members]
    shared = [tag for tag in tags[0] if all(tag in each for each in tags)]
    return "/".join(shared) if shared and by_tags else " + ".join(members)


def plain_name(comment: str, by_tags: bool = True) -> str:
    """Take the shares of trials out of a comment, since they differ between subjects.

    A mix of event types is named by the tags that they share, or else by listing them.
    """
    if members := _members(comment):
        return _name_of(members, by_tags)

    def rename(bracket: re.Match[str]) -> str:  # one side of a contrast
        if not (members := _members(bracket[1])):
            return bracket[0]
        name = _name_of(members, by_tags)
        return f"({name})" if " + " in name else name

    return re.sub(r"\(([^()]*)\)", rename, comment)


def _unique_names(comments: list[str]) -> list[str]:
    """Name a file's averages. Those with one name are numbered in the file's order."""
    short = Counter(map(plain_name, dict.fromkeys(comments)))
    plain = [plain_name(text, short[plain_name(text)] == 1) for text in comments]
    names: list[str] = []
    for wanted in plain:
        name = wanted
        count = 1
        while name in names or (count > 1 and name in plain):
            count += 1
            name = f"{wanted} ({count})"
        names.append(name)
    return names


def _squeezed(text: str) -> str:
    return "".join(text.split())


def matching(wanted: str, names: Iterable[str]) -> list[str]:
    """Give the name that is asked for, or if there is none those with all of its tags.

    Unlike in MNE, "left/right" never also finds "right/left". Spaces may be left out.
    """
    names = list(names)
    if wanted in names:
        return [wanted]
    tags = set(_squeezed(wanted).split("/"))
    simple = [name for name in names if " - " not in name and " + " not in name]
    return [name for name in names if _squeezed(name) == _squeezed(wanted)] or [
        name for name in simple if tags <= set(_squeezed(name).split("/"))
    ]


def require_matching(wanted: str, names: Iterable[str]) -> list[str]:
    """Do the same, and raise an error that lists the names if none is found."""
    names = list(names)
    found = matching(wanted, names)
    if not found:
        check_option("condition", wanted, names)
    return found


def condition_pair(difference: str | Sequence[str]) -> list[str]:
    """Require the names of two conditions."""
    names: list[str] = as_list(difference)  # type: ignore[arg-type]
    if (
        len(names) != 2
        or not all(isinstance(n, str) for n in names)
        or len(set(names)) < 2
    ):
        raise ValueError(f"difference must name two conditions, got {difference!r}.")
    return names


def of_averages(evokeds: list[mne.Evoked], wanted: Sequence[str]) -> list[Condition]:
    """Name the averages of a file, and keep those that are wanted."""
    averages = [evoked for evoked in evokeds if evoked.kind == "average"]
    comments = [evoked.comment or "" for evoked in averages]
    names = _unique_names(comments)
    chosen = set() if wanted else set(names)
    for text in wanted:
        by_comment = [n for n, c in zip(names, comments, strict=True) if c == text]
        chosen.update(by_comment or require_matching(text, names))
    conditions = []
    for evoked, name in zip(averages, names, strict=True):
        if name in chosen:
            named = evoked.copy()
            named.comment = name
            conditions.append(Condition(name, named))
    return conditions


def event_groups(epochs: mne.BaseEpochs, wanted: Sequence[str]) -> dict[str, list[str]]:
    """Give the event types of each condition: each type alone, then each wanted tag's."""
    left = [
        name for name, code in epochs.event_id.items() if code in epochs.events[:, 2]
    ]
    tagged = {}
    for text in wanted:
        found = require_matching(text, epochs.event_id)
        tagged[text] = [name for name in found if name in left]
        if not tagged[text]:
            raise ValueError(f"No trial of the condition {text!r} is left.")
    chosen = {name for names in tagged.values() for name in names}
    groups = {name: [name] for name in left if not wanted or name in chosen}
    for text, names in tagged.items():
        # A tag stays a condition in a subject that has trials of only one of its types.
        if len(names) > 1 or _squeezed(text) != _squeezed(names[0]):
            groups[text] = names
    return groups


def trials_of(epochs: mne.BaseEpochs, events: Iterable[str]) -> mne.BaseEpochs:
    """Choose trials by their event codes, and not by MNE's matching of tags."""
    codes = [epochs.event_id[name] for name in events]
    return epochs[np.flatnonzero(np.isin(epochs.events[:, 2], codes))]


def of_trials(epochs: mne.BaseEpochs, groups: dict[str, list[str]]) -> list[Condition]:
    """Make a condition of each group of event types."""
    return [Condition(name, epochs, tuple(events)) for name, events in groups.items()]


def average_conditions(
    inst: mne.BaseEpochs | Sequence[mne.Evoked], conditions: Sequence[str] | str = ()
) -> dict[str, mne.Evoked]:
    """Give one response for each condition, under a name that holds across subjects.

    Parameters
    ----------
    inst : Epochs | list of Evoked
        Trials are averaged by event code. An average that MNE has called
        "0.45 × tone/left + 0.55 × tone/right" is named "tone", and a second "x" is "x (2)".
    conditions : str | list of str
        Names or tags to keep; by default all. An exact name finds only itself. For Epochs,
        a tag gives each event type that has it, and also the average over those.

    Returns
    -------
    responses : dict of Evoked
        By name, which is also each one's comment.

    See Also
    --------
    mne_peb.make_epochs : Cut the trials.

    Examples
    --------
    >>> list(mne_peb.average_conditions(mne_peb.make_epochs(raw, ["square", "rt"])))
    ['rt', 'square']
    """
    wanted = [conditions] if isinstance(conditions, str) else conditions
    recording = Recording(inst, kinds=["Epochs", "Evoked"])
    if recording.kind == "Evoked":
        found = of_averages(recording.parts, wanted)
    else:
        (epochs,) = Recording([inst], kinds=["Epochs"]).parts
        found = of_trials(epochs, event_groups(epochs, wanted))
    return {condition.name: condition.evoked for condition in found}
