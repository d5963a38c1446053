"""One fitted template and forward for the subjects of a study who have the same sensors."""

import hashlib
from dataclasses import dataclass, replace
from functools import cached_property

import mne

from .._common.caught import caught_warnings, warn_again
from .._head import Head, template_head
from .._whitening.kinds import good_types
from .head import forward_for

# So many are kept, the latest last.
_MOST = 2
_KEPT: dict[bytes, "SharedTemplate"] = {}


@dataclass
class SharedTemplate:
    """A fitted template, the sensors that it was fitted to, and that fit's warnings."""

    head: Head
    info: mne.Info
    warnings: list[Warning]

    @cached_property
    def forward(self) -> mne.Forward:
        """The forward of the good sensors."""
        return forward_for(self.head, self.info, None)


def _key(info: mne.Info, mindist: float) -> bytes:
    """Hash all of a header that the head and the forward depend on."""
    channels = [
        (c["ch_name"], int(c["coil_type"]), c["loc"].tobytes()) for c in info["chs"]
    ]
    points = [
        (int(p["kind"]), int(p["ident"]), p["r"].tobytes()) for p in info["dig"] or []
    ]
    position = info["dev_head_t"] and info["dev_head_t"]["trans"].tobytes()
    weights = [each["data"]["data"].tobytes() for each in info["comps"]]
    parts = channels, points, position, weights, good_types(info), mindist
    return hashlib.sha256(repr(parts).encode()).digest()


def shared_template(info: mne.Info, mindist: float) -> SharedTemplate:
    """Fit the template, or give the one that these sensors already have."""
    key = _key(info, mindist)
    if (shared := _KEPT.pop(key, None)) is None:
        with caught_warnings() as caught:
            head = replace(template_head(info), mindist=mindist)
        shared = SharedTemplate(head, info.copy(), caught)
    _KEPT[key] = shared
    while len(_KEPT) > _MOST:
        del _KEPT[next(iter(_KEPT))]
    warn_again(shared.warnings)
    return shared
