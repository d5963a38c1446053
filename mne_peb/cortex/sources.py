"""From an MNE forward to plain arrays."""

from dataclasses import dataclass

import mne
import numpy as np
from mne.io.constants import FIFF

from .._checks import check_option, check_type
from .._typing import Array
from .graph import source_edges
from .green import Green


@dataclass(frozen=True)
class Sources:
    """What an estimator remembers of a source space.

    Attributes
    ----------
    kind : str
        "surface", "volume", "discrete" or "mixed".
    vertices : list of array of int
        The vertex numbers in each space.
    subject : str | None
        The FreeSurfer subject.
    positions : array, shape (n_sources, 3)
        In head coordinates and metres.
    normals : array, shape (n_sources, 3) | None
        The fixed directions in head coordinates, or None for free orientations.
    edges : array of int, shape (n_edges, 2)
        The pairs of neighbours.
    """

    kind: str
    vertices: list[Array]
    subject: str | None
    positions: Array
    normals: Array | None
    edges: Array

    def __len__(self) -> int:
        return len(self.positions)

    @property
    def n_orient(self) -> int:
        """The number of dipoles at each source."""
        return 3 if self.normals is None else 1

    def green(self, smoothness: float) -> Green:
        """Give the Green's function of the neighbourhood graph."""
        return Green(self.edges, len(self), smoothness)


def same_vertices(first: list[Array], second: list[Array]) -> bool:
    """Tell whether two source spaces use the same vertices."""
    return len(first) == len(second) and all(map(np.array_equal, first, second))


def _orient(forward: mne.Forward, orientation: str) -> mne.Forward:
    """Convert a forward if need be, sharing whatever the conversion leaves alone."""
    check_type("forward", forward, mne.Forward, "an mne.Forward")
    check_option("orientation", orientation, ["auto", "fixed", "free"])
    is_fixed = mne.forward.is_fixed_orient(forward)
    if orientation == "auto":
        fixed = is_fixed or forward["src"].kind == "surface"
    else:
        fixed = orientation == "fixed"
    if fixed == is_fixed:
        return forward
    if fixed and any(space["type"] == "vol" for space in forward["src"]):
        raise ValueError('Volume sources have no normals. Use orientation="free".')
    if not fixed and mne.forward.is_fixed_orient(forward, orig=True):
        raise ValueError(
            "This forward holds fixed orientations only. Compute it again, or use "
            'orientation="fixed".'
        )
    shallow = mne.Forward(forward, sol=dict(forward["sol"]), sol_grad=None)
    return mne.convert_forward_solution(
        shallow, force_fixed=fixed, copy=False, verbose=False
    )


def read_sources(
    forward: mne.Forward, orientation: str = "auto"
) -> tuple[Sources, mne.Forward]:
    """Describe a forward's sources, and orient the forward to match.

    Parameters
    ----------
    forward : mne.Forward
        It is not changed.
    orientation : "auto" | "fixed" | "free"
        "auto" is fixed for surfaces and for a fixed forward, and free otherwise.

    Returns
    -------
    sources : Sources
        The description.
    forward : mne.Forward
        A read-only forward for :func:`read_gain`.
    """
    forward = _orient(forward, orientation)
    src = forward["src"]
    fixed = mne.forward.is_fixed_orient(forward)
    vertices = [np.array(space["vertno"]) for space in src]
    if src.kind == "surface" and len(src) == 1:
        is_left = src[0]["id"] == FIFF.FIFFV_MNE_SURF_LEFT_HEMI
        vertices.insert(int(is_left), np.zeros(0, int))
    sources = Sources(
        kind=src.kind,
        vertices=vertices,
        subject=src[0].get("subject_his_id"),
        positions=np.array(forward["source_rr"], float),
        normals=np.array(forward["source_nn"], float) if fixed else None,
        edges=source_edges(src),
    )
    if not len(sources):
        raise ValueError("The forward has no sources.")
    return sources, forward


def read_gain(forward: mne.Forward, ch_names: list[str], operator: Array) -> Array:
    """Read a lead field through a sensor-space operator.

    Parameters
    ----------
    forward : mne.Forward
        From :func:`read_sources`.
    ch_names : list of str
        The channels that the operator takes, in its order.
    operator : array, shape (n_modes, n_channels)
        Usually a whitener.

    Returns
    -------
    gain : array, shape (n_sources, n_orient, n_modes)
        ``Lᵀ``. Free orientations are x, y and z of the head frame.
    """
    row = {name: index for index, name in enumerate(forward["sol"]["row_names"])}
    data = forward["sol"]["data"][[row[name] for name in ch_names]]
    gain = data.T.astype(float, copy=False) @ operator.T
    if not np.isfinite(gain).all():
        raise ValueError(
            "The forward holds NaN or infinity. Compute it again with mindist=5."
        )
    if not gain.any():
        raise ValueError("The forward is zero on the good channels.")
    gain = gain.reshape(forward["nsource"], -1, len(operator))
    if gain.shape[1] == 3 and forward["surf_ori"]:
        gain = forward["source_nn"].reshape(-1, 3, 3).transpose(0, 2, 1) @ gain
    return gain
