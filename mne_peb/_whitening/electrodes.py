"""Electrodes' names as people type them."""

import re
from collections import Counter
from collections.abc import Iterable

_PREFIX = re.compile(r"^(eeg|pol)[\s._:-]*")
_SUFFIX = re.compile(r"(.*?\w)[\s.]*[-_:/]\s*(\w.*)")
# What follows the dash if the reference is no single electrode.
_COMMON_REFERENCES = {"ref", "le", "re", "av", "avg", "ave", "avr", "car", "cms", "org"}
_SITE = r"(?:(?:fp|af|f|ft|fc|t|c|tp|cp|p|po|o)(?:z|\d{1,2})|[am][12])"
_PAIR = re.compile(rf"({_SITE})\.*\s*-\s*({_SITE})\.*(?:-\d)?")
_NUMBERED = re.compile(r"(?:e|ch|chan|channel)?0*(\d+)")
_PADDED = re.compile(r"(?<=[a-z])0+(?=\d)")
# The 10-10 system renamed four sites of the 10-20 system. EGI's reference is the vertex.
_SYNONYMS = dict(t3="t7", t4="t8", t5="p7", t6="p8", vref="cz", vertexreference="cz")
_LANDMARK_NAMES = dict(
    nasion=("nasion", "nas", "nz", "fidnz", "na"),
    lpa=("lpa", "fidt9", "leftear", "left", "lhj"),
    rpa=("rpa", "fidt10", "rightear", "right", "rhj"),
)
_NOT_EEG = dict(
    eog=r"eog|^(loc|roc|[vh]eo[a-z]?|[lis]o[12])\b",
    ecg=r"e[ck]g",
    emg=r"emg|^chin",
    resp=r"^resp",
    misc=r"^(exg|aux|gsr|erg|dc)\s*\d|^(photic|plet|temp|spo2|sao2|mark|trig|event)",
)


def _bare(name: str) -> str:
    return _PREFIX.sub("", name.strip().lower()).strip(" .")


def site_key(name: str) -> str:
    """Reduce a name without a reference to what all its spellings share."""
    key = re.sub(r"[\s._'\"]", "", _bare(name))
    if numbered := _NUMBERED.fullmatch(key):
        return numbered[1]
    key = _PADDED.sub("", key)
    return _SYNONYMS.get(key, key)


def site_keys(names: Iterable[str]) -> dict[str, str]:
    """Give each channel's key, without a reference that is common or shared by most."""
    parts = {name: _SUFFIX.fullmatch(_bare(name)) for name in names}
    counts = Counter(match[2] for match in parts.values() if match)
    keys = {}
    for name, match in parts.items():
        has_reference = match is not None and (
            match[2] in _COMMON_REFERENCES or counts[match[2]] > len(parts) / 2
        )
        keys[name] = site_key(match[1] if match and has_reference else name)
    return keys


def landmark_of(name: str) -> str | None:
    """Tell which fiducial a name stands for, if any."""
    key = site_key(name)
    return next((kind for kind, keys in _LANDMARK_NAMES.items() if key in keys), None)


def bipolar_names(names: list[str]) -> list[str]:
    """List the channels whose names say that they lack the others' reference.

    "C3-Cz" and "O1-Cz" share theirs, and "C3-A2" and "C4-A1" do not.
    """
    pairs = {name: pair for name in names if (pair := _PAIR.fullmatch(_bare(name)))}
    seconds = Counter(pair[2] for pair in pairs.values())
    if len(seconds) == 1 and len(pairs) > len(names) / 2:
        return []
    return list(pairs)


def type_by_name(name: str) -> str | None:
    """Give the type of a channel whose name says that it is not EEG."""
    kinds = (kind for kind, text in _NOT_EEG.items() if re.search(text, _bare(name)))
    return next(kinds, None)
