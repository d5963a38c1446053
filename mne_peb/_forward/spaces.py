"""A forward's sources in the MRI frame, space by space, and the names of their regions."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import mne
import numpy as np
from mne.transforms import apply_trans
from scipy.spatial import KDTree

from .._base.mne_types import Estimate
from .._base.typing import Array
from .estimates import check_estimate
from .morph import HEMISPHERES
from .neighbours import nearest_sources
from .template import FSAVERAGES, MEDIAL_WALL, template_mesh, template_regions

# Another person's vertices lie centimetres from fsaverage's, after any affine map.
_SAME_MESH = 0.003

# A source farther than this from the template's cortex, in metres, is in no region of it.
_NEAR_CORTEX = 0.015
# What parcellations call the medial wall.
_NO_CORTEX = re.compile(r"^unknown|medial_wall|\?\?\?", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class Space:
    """One hemisphere or one volume.

    Attributes
    ----------
    hemi : "lh" | "rh" | None
        None is a volume, or a set of points.
    points : array, shape (n_vertices, 3)
        All its vertices, in MRI coordinates and metres.
    vertno : array of int
        Those that are sources.
    triangles, coarse_triangles : array of int, shape (n_triangles, 3) | None
        A surface's mesh, and that of its decimation if it has one.
    name : str | None
        The name of a volume that is one structure.
    """

    hemi: str | None
    points: Array
    vertno: Array
    triangles: Array | None
    coarse_triangles: Array | None
    name: str | None

    @property
    def positions(self) -> Array:
        """The sources' locations."""
        return self.points[self.vertno]

    @cached_property
    def nearest(self) -> Array:
        """For each vertex of a surface: the source that stands for it, or -1."""
        assert self.triangles is not None
        return nearest_sources(self.points, self.triangles, self.vertno)

    def on_vertices(self, values: Array) -> Array:
        """Give each vertex its nearest source's values, and zero where there are none."""
        padded = np.concatenate([values, np.zeros((1, *values.shape[1:]))])
        return padded[self.nearest]


def read_spaces(src: mne.SourceSpaces, to_mri: Array) -> list[Space]:
    """Describe source spaces, given the move from their frame to the MRI's."""
    spaces = []
    for space in src:
        is_mesh = space["type"] == "surf" and space["ntri"] > 0
        spaces.append(
            Space(
                HEMISPHERES.get(space["id"], "lh") if is_mesh else None,
                apply_trans(to_mri, space["rr"]),
                np.array(space["vertno"]),
                space["tris"] if is_mesh else None,
                space.get("use_tris") if is_mesh else None,
                space.get("seg_name"),
            )
        )
    return spaces


def scanner_transform(src: mne.SourceSpaces) -> Array | None:
    """Give the move from surface to scanner coordinates, if a volume's MRI has told it."""
    moves = [space["mri_ras_t"] for space in src if space.get("mri_ras_t") is not None]
    return moves[0]["trans"] if moves else None


def split_values(spaces: list[Space], stc: Estimate) -> list[Array]:
    """Give an estimate's values by space, (n_sources, n_columns), and zero where absent."""
    check_estimate(stc)
    data = np.linalg.norm(stc.data, axis=1) if stc.data.ndim == 3 else stc.data
    vertices = list(stc.vertices)
    blocks = np.split(data, np.cumsum([len(each) for each in vertices])[:-1])
    if len(vertices) == len(spaces) + 1:  # an estimate has both hemispheres, if empty
        absent = int(spaces[0].hemi == "lh")
        if not len(vertices[absent]):
            del vertices[absent], blocks[absent]
    if len(vertices) != len(spaces) or not all(
        np.isin(numbers, space.vertno).all()
        for numbers, space in zip(vertices, spaces, strict=True)
    ):
        raise ValueError("The estimate has sources that are not in this source space.")
    values = []
    for space, numbers, block in zip(spaces, vertices, blocks, strict=True):
        values.append(np.zeros((len(space.vertno), data.shape[1]), data.dtype))
        values[-1][np.searchsorted(space.vertno, numbers)] = block
    return values


def template_to_mni(spaces: list[Space]) -> Array | None:
    """Give the affine map to MNI space, if the surfaces are fsaverage's, in any size."""
    own = []
    template = []
    for space in spaces:
        if space.hemi is not None:
            template.append(template_mesh("white", space.hemi)[0])
            own.append(space.points[: len(template[-1])])
    if not own or list(map(len, own)) != list(map(len, template)):
        return None
    points = np.concatenate(own)
    target = np.concatenate(template)
    move = np.eye(4)
    move[:3] = np.linalg.lstsq(np.c_[points, np.ones(len(points))], target)[0].T
    misfit = np.linalg.norm(apply_trans(move, points) - target, axis=1).mean()
    return move if misfit < _SAME_MESH else None


def _on_vertices(
    labels: Sequence[mne.Label], hemi: str | None, vertices: Array
) -> Array:
    """Name some vertices after the last label that holds each."""
    names = np.full(len(vertices), "", object)
    for label in labels:
        if label.hemi == hemi and not _NO_CORTEX.search(label.name):
            names[np.isin(vertices, label.vertices)] = label.name
    return names


def from_template(
    space: Space, mni: Array, labels: Sequence[mne.Label] | None = None
) -> Array:
    """Name a space's sources, at ``mni`` in metres, after the template's nearest vertex.

    Its regions are Desikan-Killiany's, or else some ``labels`` of fsaverage.
    """
    points = []
    names = []
    for hemi, regions in zip(("lh", "rh"), template_regions(), strict=True):
        if space.hemi in (hemi, None):
            cortex = np.flatnonzero(regions != MEDIAL_WALL)
            points.append(template_mesh("white", hemi)[0][cortex])
            if labels is None:
                names.append(np.char.add(regions[cortex], f"-{hemi}"))
            else:
                names.append(_on_vertices(labels, hemi, cortex))
    distances, nearest = KDTree(np.concatenate(points)).query(mni)
    return np.where(distances < _NEAR_CORTEX, np.concatenate(names)[nearest], "")


def from_labels(space: Space, labels: Sequence[mne.Label], is_template: bool) -> Array:
    """Name a surface's sources after the labels that hold them."""
    for label in labels:
        is_finer = is_template and label.subject in FSAVERAGES
        if (
            label.hemi == space.hemi
            and label.vertices.max(initial=0) >= len(space.points)
            and not is_finer
        ):
            hint = (
                ' If it is of fsaverage, set its subject to "fsaverage".' * is_template
            )
            raise ValueError(
                f"The label {label.name} has vertices that this cortex lacks, so it is "
                f"from another subject or reconstruction.{hint}"
            )
    return _on_vertices(labels, space.hemi, space.vertno)
