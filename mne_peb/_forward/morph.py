"""Morph estimates to fsaverage, without inventing activity where there are no sources."""

import shutil
import tempfile
from functools import partial
from pathlib import Path

import mne
import numpy as np
from mne.io.constants import FIFF
from scipy import sparse
from scipy.spatial import KDTree

from .._base.mne_types import Estimate
from .._base.typing import Array, PathLike
from .neighbours import nearest_sources
from .template import N_FINE, SUBJECT, write_surfaces

HEMISPHERES = {
    FIFF.FIFFV_MNE_SURF_LEFT_HEMI: "lh",
    FIFF.FIFFV_MNE_SURF_RIGHT_HEMI: "rh",
}


def surface_spaces(src: mne.SourceSpaces) -> dict[str, dict]:
    """Give the spaces that are surfaces, by hemisphere."""
    return {HEMISPHERES[s["id"]]: s for s in src if s["type"] == "surf"}


def _own_sphere(surf: Path, hemi: str, space: dict) -> tuple[Array, Array]:
    """Read a registered sphere, which must be the mesh that the sources are on."""
    path = surf / f"{hemi}.sphere.reg"
    if not path.is_file():
        raise ValueError(f"Morphing needs {path}.")
    points, triangles = mne.read_surface(path, verbose=False)
    if len(points) != space["np"]:
        difference = f"has {len(points)} vertices, and the source space {space['np']}"
    elif space["ntri"] and not np.array_equal(
        np.sort(triangles), np.sort(space["tris"])
    ):
        difference = "has other triangles than the source space"
    else:
        return points, triangles
    raise ValueError(
        f"{path} {difference}, so it is from another reconstruction. Give the surfaces "
        "that the source space was made from."
    )


def _same_sphere(first: Path, second: Path) -> bool:
    meshes = (mne.read_surface(path, verbose=False) for path in (first, second))
    return all(map(np.array_equal, *meshes))


def check_morph(src: mne.SourceSpaces, surf: Path) -> None:
    """Refuse sources and surfaces that cannot be morphed."""
    if not (spaces := surface_spaces(src)):
        raise ValueError(f"Only surfaces are morphed, and the sources are {src.kind}.")
    for hemi, space in spaces.items():
        _own_sphere(surf, hemi, space)


class FsaverageMorph:
    """Morphs estimates to fsaverage's ico5 vertices, by MNE's spherical morph.

    MNE spreads an estimate over the whole cortex. This one leaves zero beyond the part
    that has sources, and refuses surfaces that the sources were not made from.

    Parameters
    ----------
    src : mne.SourceSpaces
        The sources of the estimates: ``forward["src"]``. Of a mixed space, the surfaces
        are morphed.
    surf : path-like | None
        The subject's FreeSurfer ``surf`` folder, with ``?h.sphere.reg``. It is not changed.
        None serves for sources on the template.

    Attributes
    ----------
    matrix : scipy.sparse.csr_array, shape (20484, n_surface_sources)
        The morph.
    vertices : list of array of int
        The sources' vertices in each hemisphere.

    See Also
    --------
    mne_peb.cluster_test : Test morphed maps.

    Examples
    --------
    >>> mne_peb.FsaverageMorph(forward["src"]).apply(inverse.source_rms_).data.shape
    (20484, 1)
    """

    def __init__(self, src: mne.SourceSpaces, surf: PathLike | None = None) -> None:
        if surf is not None:
            self._compute(src, Path(surf).expanduser())
            return
        if any(space["np"] != N_FINE for space in surface_spaces(src).values()):
            raise ValueError(
                "These sources are not on the template. Give their surf folder."
            )
        with tempfile.TemporaryDirectory() as folder:
            write_surfaces(Path(folder) / SUBJECT)
            self._compute(src, Path(folder) / SUBJECT / "surf")

    def _compute(self, src: mne.SourceSpaces, surf: Path) -> None:
        check_morph(src, surf)
        spaces = surface_spaces(src)
        empty = np.zeros(0, int)
        self.vertices = [
            spaces[hemi]["vertno"] if hemi in spaces else empty for hemi in ("lh", "rh")
        ]
        # MNE stores its morph maps beside the subjects, and the user's folder is not ours.
        with tempfile.TemporaryDirectory() as folder, mne.use_log_level("error"):
            template = SUBJECT
            write_surfaces(Path(folder) / template)
            (own := Path(folder) / "own" / "surf").mkdir(parents=True)
            covered = []
            is_same = []
            for hemi in "lh", "rh":
                name = f"{hemi}.sphere.reg"
                target = Path(folder) / template / "surf" / name
                shutil.copyfile(surf / name if hemi in spaces else target, own / name)
                is_same.append(_same_sphere(own / name, target))
                covered.append(self._covered(surf, hemi, spaces.get(hemi), target))
            count = sum(map(len, self.vertices))
            # The template's own spheres need no map between them, which is the slow part.
            subject = template if all(is_same) else "own"
            probe = mne.SourceEstimate(
                np.ones((count, 1)), self.vertices, 0, 1, subject
            )
            spacing = [np.arange(N_FINE)] * 2
            compute = partial(
                mne.compute_source_morph,
                probe,
                subject,
                template,
                folder,
                spacing=spacing,
                warn=False,
            )
            try:
                morph = compute()
            except RuntimeError:
                # Smoothing from a small label does not fill the cortex.
                morph = compute(smooth="nearest")
        left, right = morph.vertices_to
        rows = np.r_[left, right + N_FINE]
        kept = np.concatenate(covered)[rows].astype(float)
        placing = sparse.csr_array(
            (kept, (rows, np.arange(len(rows)))), shape=(2 * N_FINE, len(rows))
        )
        self.matrix = sparse.csr_array(placing @ morph.morph_mat)

    @staticmethod
    def _covered(surf: Path, hemi: str, space: dict | None, target: Path) -> Array:
        """Mark the template's vertices that lie where the subject has sources."""
        if space is None:
            return np.zeros(N_FINE, bool)
        points, triangles = _own_sphere(surf, hemi, space)
        covered = nearest_sources(points / 1e3, triangles, space["vertno"]) >= 0
        return covered[KDTree(points).query(mne.read_surface(target)[0])[1]]

    def apply(self, stc: Estimate) -> mne.SourceEstimate:
        """Morph an estimate.

        Parameters
        ----------
        stc : SourceEstimate | MixedSourceEstimate
            On all of the sources.

        Returns
        -------
        stc : mne.SourceEstimate
            On 10,242 vertices of each of fsaverage's hemispheres.
        """
        pairs = zip(stc.vertices[:2], self.vertices, strict=True)
        if stc.data.ndim != 2 or not all(np.array_equal(*pair) for pair in pairs):
            raise ValueError("The estimate must have one value at each source of src.")
        data = self.matrix @ stc.data[: self.matrix.shape[1]]
        vertices = [np.arange(N_FINE)] * 2
        return mne.SourceEstimate(data, vertices, stc.tmin, stc.tstep, "fsaverage")
