"""From an MNE forward to plain arrays, with fixed or free sources."""

from dataclasses import dataclass

import mne
import numpy as np
from mne.io.constants import FIFF

from .._base.checks import check_number, check_option, check_type
from .._base.recent import Recent
from .._base.typing import Array
from .green import Green
from .neighbours import source_edges

ORIENTATIONS = ("auto", "fixed", "free")

# A source stands for at most this many times the area that its edges span.
_FOLDING = 1.1
_MESHES: Recent[tuple[Array, float]] = Recent(2)


@dataclass(frozen=True)
class Orientation:
    """What the user has asked for, and what the prior can do.

    Attributes
    ----------
    asked : "auto" | "fixed" | "free"
        The ``orientation`` setting.
    loose : float | None
        The variance of tangential currents, relative to the normal one.
    prior_finds_it : bool
        Whether the prior sets each source's orientation itself, if it may.
    """

    asked: str = "auto"
    loose: float | None = None
    prior_finds_it: bool = False

    def __post_init__(self) -> None:
        check_option("orientation", self.asked, ORIENTATIONS)
        check_number("loose", self.loose, 0, 1, optional=True)
        if self.loose and self.asked == "fixed":
            raise ValueError('loose needs free sources, but orientation is "fixed".')

    @property
    def is_left_to_prior(self) -> bool:
        """Whether the prior chooses. It may only where the user has left all open."""
        return self.prior_finds_it and self.asked == "auto" and self.loose is None

    def is_fixed(self, forward: mne.Forward) -> bool:
        """Tell whether a forward's sources get one dipole each, and not three."""
        if self.asked != "auto":
            return self.asked == "fixed"
        if self.loose:
            return False
        if mne.forward.is_fixed_orient(forward):
            return True
        on_surfaces = all(space["type"] == "surf" for space in forward["src"])
        return on_surfaces and not self.is_left_to_prior

    def frames(self, surface_normals: Array | None) -> Array | None:
        """Give the axes that ``loose`` holds free sources to, or None for no limit.

        ``surface_normals`` are those of :class:`Sources`, so None for fixed sources.
        """
        if self.loose is None or surface_normals is None:
            return None
        if not surface_normals.any() and self.loose != 1:
            raise ValueError(
                "loose needs sources on a surface. Leave it out, or use 1."
            )
        return _loose_frames(surface_normals, self.loose)


def _loose_frames(normals: Array, loose: float) -> Array | None:
    """Give free sources' axes, as rows: two tangents times √loose, and the normal.

    Sources that are not on a surface keep the head's axes. None means that all do.
    """
    if not normals.any():
        return None
    on_surface = normals.any(axis=1)
    if loose == 0 and on_surface.all():
        return normals[:, None]
    # Tangents that follow one axis of the head change smoothly over the cortex.
    guide = np.where(np.abs(normals[:, 2:]) < 0.99, [0, 0, 1.0], [1.0, 0, 0])
    first = np.cross(guide, normals)
    first /= np.maximum(np.linalg.norm(first, axis=1, keepdims=True), 1e-12)
    tangents = np.sqrt(loose) * np.stack([first, np.cross(normals, first)], axis=1)
    frames = np.concatenate([tangents, normals[:, None]], axis=1)
    frames[~on_surface] = np.eye(3)
    return frames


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
    surface_normals : array, shape (n_sources, 3) | None
        For free orientations: the cortex's normals, and zero for sources in a volume.
    cell_area : float
        The cortex that one source stands for, in m². Zero without surfaces.
    """

    kind: str
    vertices: list[Array]
    subject: str | None
    positions: Array
    normals: Array | None
    edges: Array
    surface_normals: Array | None = None
    cell_area: float = 0.0

    def __len__(self) -> int:
        return len(self.positions)

    @property
    def n_orient(self) -> int:
        """The number of dipoles at each source."""
        return 3 if self.normals is None else 1

    def green(self, smoothness: float) -> Green:
        """Give the Green's function of the neighbourhood graph."""
        return Green(self.edges, len(self), smoothness)

    def spacing(self) -> float:
        """Give the typical distance between neighbours, in metres."""
        if not len(self.edges):
            return 0.0
        steps = self.positions[self.edges[:, 0]] - self.positions[self.edges[:, 1]]
        return float(np.median(np.linalg.norm(steps, axis=1)))


def source_kind(src: mne.SourceSpaces) -> str:
    """Give MNE's kind of source space, but take one hemisphere alone for a surface."""
    return "surface" if all(space["type"] == "surf" for space in src) else src.kind


def same_vertices(first: list[Array], second: list[Array]) -> bool:
    """Tell whether two source spaces use the same vertices."""
    return len(first) == len(second) and all(map(np.array_equal, first, second))


def has_sources(src: mne.SourceSpaces, wanted: mne.SourceSpaces) -> bool:
    """Tell whether a source space uses all the vertices that another one does."""
    return len(src) == len(wanted) and all(
        whole["np"] == part["np"] and np.isin(part["vertno"], whole["vertno"]).all()
        for whole, part in zip(src, wanted, strict=True)
    )


def in_mri_frame(forward: mne.Forward) -> mne.SourceSpaces:
    """Give a forward's source space as it was before the move to the head frame."""
    src = forward["src"].copy()
    for space in src:
        mne.transform_surface_to(space, "mri", forward["mri_head_t"])
    return src


def _surface_normals(src: mne.SourceSpaces) -> Array:
    """Give the normals that MNE would fix sources to: their patches' means, if known."""
    by_space = []
    for space in src:
        normals = space["nn"][space["vertno"]] * (space["type"] == "surf")
        if space.get("patch_inds") is not None and space.get("nearest") is not None:
            sums = np.zeros(space["nn"].shape)
            np.add.at(sums, space["nearest"], space["nn"])
            sums = sums[space["vertno"]]
            normals = np.where(sums.any(axis=1, keepdims=True), sums, normals)
        by_space.append(normals)
    normals = np.concatenate(by_space).astype(float)
    return normals / np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), 1e-12)


def _cell_area(src: mne.SourceSpaces, positions: Array, edges: Array) -> float:
    """Give the area of cortex that one source stands for, or zero without surfaces."""
    surfaces = [space for space in src if space["type"] == "surf" and space["ntri"]]
    count = sum(space["nuse"] for space in surfaces)
    edges = edges[np.all(edges < count, axis=1)]
    if not len(edges):
        return 0.0
    # Straight edges cut through the folds, so this is a little too small.
    of_edges = (
        np.sqrt(3) / 2 * np.mean(np.sum(np.subtract(*positions[edges.T]) ** 2, axis=1))
    )
    total = 0.0
    for space in surfaces:
        some = space["tris"][:: space["ntri"] // 10_000 + 1]
        a, b, c = (space["rr"].take(corner, axis=0) for corner in some.T)
        total += (
            np.linalg.norm(np.cross(b - a, c - a), axis=1).mean() / 2 * space["ntri"]
        )
    # The sources may cover only a part of the surfaces.
    return float(min(total / count, _FOLDING * of_edges))


def _mesh(src: mne.SourceSpaces, positions: Array) -> tuple[Array, float]:
    """Give the pairs of neighbours and the area of a source, once for a mesh."""

    def measure() -> tuple[Array, float]:
        edges = source_edges(src)
        return edges, _cell_area(src, positions, edges)

    names = "type", "vertno", "use_tris", "np", "ntri", "patch_inds"
    parts = [space.get(name) for space in src for name in names]
    return _MESHES.get([positions, *parts], measure)


def _orient(forward: mne.Forward, orientation: Orientation) -> mne.Forward:
    """Convert a forward if need be, sharing whatever the conversion leaves alone."""
    check_type("forward", forward, mne.Forward, "an mne.Forward")
    is_fixed = mne.forward.is_fixed_orient(forward)
    fixed = orientation.is_fixed(forward)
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
    forward: mne.Forward, orientation: Orientation | str = "auto"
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
    if not isinstance(orientation, Orientation):
        orientation = Orientation(orientation)
    forward = _orient(forward, orientation)
    src = forward["src"]
    fixed = mne.forward.is_fixed_orient(forward)
    vertices = [np.array(space["vertno"]) for space in src]
    if [space["type"] for space in src].count("surf") == 1:
        is_left = src[0]["id"] == FIFF.FIFFV_MNE_SURF_LEFT_HEMI
        vertices.insert(int(is_left), np.zeros(0, int))
    edges, cell_area = _mesh(src, forward["source_rr"])
    sources = Sources(
        kind=source_kind(src),
        vertices=vertices,
        subject=src[0].get("subject_his_id"),
        positions=np.array(forward["source_rr"], float),
        normals=np.array(forward["source_nn"], float) if fixed else None,
        edges=edges.copy(),
        surface_normals=None if fixed else _surface_normals(src),
        cell_area=cell_area,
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
    return apply_operator(forward, channel_gain(forward, ch_names), operator)


def channel_gain(forward: mne.Forward, ch_names: list[str]) -> Array:
    """Give some rows of a forward's lead field, shape (n_channels, n_dipoles)."""
    row = {name: index for index, name in enumerate(forward["sol"]["row_names"])}
    picks, data = [row[name] for name in ch_names], forward["sol"]["data"]
    # MNE often holds it column by column, and then rows are slow to gather.
    rows = data.T.take(picks, axis=1).T if data.flags.f_contiguous else data[picks]
    return rows.astype(float, copy=False)


def apply_operator(forward: mne.Forward, rows: Array, operator: Array) -> Array:
    """Give what :func:`read_gain` gives, from those rows."""
    gain = rows.T @ operator.T
    if not np.isfinite(gain.sum()):
        raise ValueError(
            "The forward holds NaN or infinity. Compute it again with mindist=5."
        )
    if not gain.any():
        raise ValueError("The forward is zero on the good channels.")
    gain = gain.reshape(forward["nsource"], -1, len(operator))
    if gain.shape[1] == 3 and forward["surf_ori"]:
        gain = forward["source_nn"].reshape(-1, 3, 3).transpose(0, 2, 1) @ gain
    return gain
