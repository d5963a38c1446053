"""Tell from their names which files belong to one subject, or refuse to guess."""

import os
import re
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

from ..._common.checks import name_list
from ..._common.logging import warn
from ...exceptions import IgnoredWarning, StatisticsWarning

_KIND = re.compile(r"(?i)([-_](ave|epo|raw|eeg|meg))?(\.fif)?\.\w+$")
_NO_LETTER = r"(?<![a-z])"
_NO_MORE = r"(?![a-z0-9])"
_SESSION = re.compile(
    rf"(?i){_NO_LETTER}(ses-[a-z0-9]+|(session|ses|day|visit)[-_ ]?\d+){_NO_MORE}"
)
_RUN = re.compile(
    rf"(?i){_NO_LETTER}((run|block|part|split|task|rec)[-_ ]?\d+|(?<=\d)r\d+){_NO_MORE}"
)
# A subject's label, the surest form first: sub-ab, then S01 or subject_3, then any number.
_LABELS = [
    re.compile(rf"(?i)(?<![a-z0-9]){pattern}{_NO_MORE}")
    for pattern in (
        r"sub-([a-z0-9]+)",
        r"((?:sub|subj|subject|participant|patient|pp|vp|id)[-_ ]?\d+[a-z]?|[sp]\d+[a-z]?)",
        r"([a-z]*\d+[a-z]?)",
    )
]


def stem_of(path: Path) -> str:
    """Give a file's name without its ending and its kind."""
    return _KIND.sub("", path.name)


def _words(text: str) -> list[str]:
    return re.findall(r"[^\W_]+", text)


def _without_runs(text: str, conditions: Sequence[str]) -> str:
    """Take out of a path what names a run, a session or a condition."""
    text = _RUN.sub("", _SESSION.sub("", text))
    known = {word.lower() for name in conditions for word in _words(name)}
    # A number may be a subject's as well as a condition's.
    known = {word for word in known if not word.isdecimal()}
    return re.sub(r"[^\W_]+", lambda w: "" if w[0].lower() in known else w[0], text)


def _labels(texts: list[str]) -> list[re.Match[str] | None] | None:
    """Find each path's label, in the surest form that most of them have."""
    for pattern in _LABELS:
        found = [list(pattern.finditer(text)) for text in texts]
        if pattern is _LABELS[-1]:  # a number in every name, as in N170, is no label
            in_all = set.intersection(*({m[1] for m in own} for own in found))
            found = [[m for m in own if m[1] not in in_all] for own in found]
        if sum(map(bool, found)) > len(texts) / 2:
            return [_chosen(own) for own in found]
    return None


def _chosen(matches: list[re.Match[str]]) -> re.Match[str] | None:
    """Take the last of a path's labels, where it first stands: perhaps in a folder."""
    return next((match for match in matches if match[1] == matches[-1][1]), None)


def _require_one_person(label: str, matches: list[re.Match[str]]) -> None:
    """Refuse files with one label whose other words could be those of groups."""

    def context(match: re.Match[str]) -> tuple[str, ...]:
        before, after = match.string[: match.start()], match.string[match.end() :]
        is_its_own = "/" in after or match.re is _LABELS[0]
        return tuple(_words(before) + ([] if is_its_own else _words(after)))

    contexts = set(map(context, matches))
    if len(contexts) > 1:
        words = set().union(*contexts) - set.intersection(*map(set, contexts))
        raise ValueError(
            f"Several files have the label {label}, and differ by "
            f"{name_list(sorted(words))}. They may be one person's or two people's. Begin "
            "one person's names alike, as sub-01_a and sub-01_b, and give other people "
            "other labels."
        )


def _without_labels(texts: list[str]) -> list[str]:
    """Name subjects after their folders if those have alike files, or else their files."""
    folders = [text.rpartition("/")[0] for text in texts]
    files = [
        tuple(word for word in _words(text) if word not in _words(folder))
        for text, folder in zip(texts, folders, strict=True)
    ]
    are_alike = len(set(files)) < len(set(zip(folders, files, strict=True)))
    return ["_".join(_words(text)) or "1" for text in (folders if are_alike else texts)]


def subject_names(paths: list[Path], conditions: Sequence[str]) -> list[str | None]:
    """Name each file's subject. None is a file that has no label where most have one."""
    root = Path(os.path.commonpath([path.parent for path in paths]))
    if _LABELS[0].search(root.name):
        root = root.parent
    whole = [
        (path.parent.relative_to(root) / stem_of(path)).as_posix() for path in paths
    ]
    texts = [_without_runs(text, conditions) for text in whole]
    names: list[str | None]
    if (labels := _labels(texts)) is None:
        names = list(_without_labels(texts))
    else:
        names = [match and match[1] for match in labels]
        for name in set(filter(None, names)):
            _require_one_person(name, [m for m in labels if m and m[1] == name])
    if others := [text for text, name in zip(whole, names, strict=True) if not name]:
        warn(
            f"Left out, since no subject is named: {name_list(others)}.", IgnoredWarning
        )
    _warn_of_sessions(whole, names)
    return names


def _warn_of_sessions(texts: list[str], names: list[str | None]) -> None:
    sessions: dict[str | None, set[str]] = defaultdict(set)
    for text, name in zip(texts, names, strict=True):
        sessions[name].update(match[0] for match in _SESSION.finditer(text))
    if several := [name for name in sessions if name and len(sessions[name]) > 1]:
        warn(
            f"The sessions of {name_list(several)} are pooled. To compare sessions, give "
            "their conditions other names, such as pre/faces and post/faces.",
            StatisticsWarning,
        )
