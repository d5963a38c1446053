"""MNI coordinates and regions for one forward's sources."""

from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from pathlib import Path

import mne
import nibabel
import numpy as np
import pandas as pd
from mne.io.constants import FIFF
from mne.transforms import apply_trans
from nibabel.gifti import GiftiImage
from scipy.spatial import KDTree

from .._base.checks import check_type
from .._base.logging import logger
from .._base.mne_types import Estimate
from .._base.typing import Array, Json, PathLike
from . import images
from . import spaces as regions
from .head import noted_mni_transform
from .spaces import read_spaces, scanner_transform, split_values, template_to_mni
from .talairach import read_talairach, scanner_from_surface
from .template import FSAVERAGES

MNI_COLUMNS = ["mni_x", "mni_y", "mni_z"]


def read_subject(folder: PathLike | None, talairach: PathLike | None) -> Json:
    """Give the arguments of :class:`Atlas` that a subject's FreeSurfer files hold."""
    subject = None if folder is None else Path(folder).expanduser().absolute()
    found: Json = {}
    if talairach is not None:
        found["mri_mni_t"] = read_talairach(Path(talairach).expanduser(), subject)
    elif subject and (path := subject / "mri/transforms/talairach.xfm").is_file():
        try:
            found["mri_mni_t"] = read_talairach(path, subject)
        except FileNotFoundError as error:
            logger.info(f"No MNI coordinates: {error}")
    if subject is None:
        return found
    if len(list(subject.glob("label/[lr]h.aparc.annot"))) == 2:
        found["labels"] = mne.read_labels_from_annot(
            subject.name, subjects_dir=subject.parent, verbose="error"
        )
    if (t1 := subject / "mri/T1.mgz").is_file():
        image = nibabel.load(t1)
        found.update(t1=t1, grid=(np.array(image.shape[:3]), np.array(image.affine)))
    with suppress(FileNotFoundError):
        found["mri_ras_t"] = mne.Transform(
            "mri", "ras", scanner_from_surface([subject])
        )
    return found


class Atlas:
    """Says where a forward's sources are, in MNI coordinates and by name.

    A forward on fsaverage, such as :func:`mne_peb.template_head` gives, needs
    nothing else. For a subject's own anatomy, see :meth:`from_subject`.

    Parameters
    ----------
    forward : mne.Forward | mne.SourceSpaces
        The sources, on surfaces or in volumes. With a source space alone, points are in
        MRI coordinates wherever they would be in the head's.
    mri_mni_t : mne.transforms.Transform | None
        From MRI to MNI coordinates, as :func:`mne.read_talxfm` gives it.
    labels : list of mne.Label | None
        A parcellation of the subject, or of fsaverage; by default Desikan-Killiany's. With
        fsaverage's, a source that is not on the template gets the region of the nearest
        point of that cortex in MNI space, which may be a neighbouring one.
    mri_ras_t : mne.transforms.Transform | None
        From MRI to scanner coordinates, for NIfTI images without MNI coordinates.
    parcellation : str | None
        What a report calls the ``labels``.
    grid : tuple of array | None
        The shape and the affine of the subject's T1, for :meth:`to_image`.
    t1 : path-like | None
        That T1, to draw slices on.

    Attributes
    ----------
    has_mni : bool
        Whether MNI coordinates are known. They are FreeSurfer's: MNI305.
    is_template : bool
        Whether the cortex is fsaverage's.

    See Also
    --------
    mne_peb.PEBInverse.peaks : The table to locate.

    References
    ----------
    Desikan et al. (2006). NeuroImage 31:968.

    Examples
    --------
    >>> table = mne_peb.Atlas(forward).locate(inverse.peaks(evoked))
    >>> list(table)[:4]
    ['mni_x', 'mni_y', 'mni_z', 'region']
    """

    def __init__(
        self,
        forward: mne.Forward | mne.SourceSpaces,
        mri_mni_t: mne.Transform | None = None,
        labels: Sequence[mne.Label] | None = None,
        *,
        mri_ras_t: mne.Transform | None = None,
        parcellation: str | None = None,
        grid: tuple[Array, Array] | None = None,
        t1: PathLike | None = None,
    ) -> None:
        kinds = mne.Forward | mne.SourceSpaces
        check_type("forward", forward, kinds, "an mne.Forward or its source space")
        src, noted = forward, None
        self._to_mri = np.eye(4)
        if isinstance(forward, mne.Forward):
            src, noted = forward["src"], noted_mni_transform(forward)
            self._to_mri = np.linalg.inv(forward["mri_head_t"]["trans"])
        elif src[0]["coord_frame"] != FIFF.FIFFV_COORD_MRI:
            raise ValueError(
                "This source space is in the head frame. Pass its forward."
            )
        self.spaces = read_spaces(src, self._to_mri)
        self._to_mni = template_to_mni(self.spaces)
        if self._to_mni is None and src[0].get("subject_his_id") == "fsaverage":
            self._to_mni = None if any(s.hemi for s in self.spaces) else np.eye(4)
        self.is_template = self._to_mni is not None
        if self._to_mni is None:
            self._to_mni = noted
        self._may_be_template = self._to_mni is not None
        self._to_scanner = scanner_transform(src)
        if self._to_scanner is None and mri_ras_t is not None:
            self._to_scanner = mri_ras_t["trans"]
        if mri_mni_t is not None:
            check_type("mri_mni_t", mri_mni_t, mne.Transform, "a Transform")
            frames = FIFF.FIFFV_COORD_MRI, FIFF.FIFFV_MNE_COORD_MNI_TAL
            if (mri_mni_t["from"], mri_mni_t["to"]) != frames:
                raise ValueError("mri_mni_t must go from MRI to MNI coordinates.")
            self._to_mni = mri_mni_t["trans"]
        self.has_mni = self._to_mni is not None
        self.has_scanner = self._to_scanner is not None
        self.subject = src[0].get("subject_his_id")
        self.labels, self.parcellation = labels, parcellation
        self._grid, self.t1 = grid, t1

    @classmethod
    def from_subject(
        cls,
        forward: mne.Forward,
        folder: PathLike | None = None,
        talairach: PathLike | None = None,
    ) -> "Atlas":
        """Take what a subject's FreeSurfer folder has of the transform and the regions.

        Parameters
        ----------
        forward : mne.Forward
            The sources.
        folder : path-like | None
            The folder with ``mri/transforms/talairach.xfm`` and ``label/?h.aparc.annot``.
        talairach : path-like | None
            That transform, if it is elsewhere. Outside a FreeSurfer folder, ``T1.mgz`` or
            ``orig.mgz`` must lie beside it.

        Returns
        -------
        atlas : Atlas
            The atlas.
        """
        return cls(forward, **read_subject(folder, talairach))

    def __repr__(self) -> str:
        frame = "in MNI space" if self.has_mni else "without MNI coordinates"
        return (
            f"<Atlas | {len(self.names)} sources, {len(self.regions)} regions, {frame}>"
        )

    @property
    def template_scales(self) -> Array | None:
        """The scales of a template that stands in for the head, along its three axes.

        None for an own anatomy, and for a template that was warped to an MRI.
        """
        if self._to_mni is None:
            return None
        scales = np.diag(self._to_mni)
        is_only_scaled = np.allclose(self._to_mni, np.diag(scales), atol=1e-3)
        return 1 / scales[:3] if is_only_scaled and self._may_be_template else None

    @property
    def positions(self) -> Array:
        """The sources' locations, in MRI coordinates and metres."""
        return np.concatenate([space.positions for space in self.spaces])

    @property
    def has_surfaces(self) -> bool:
        """Whether any source lies on a cortical surface."""
        return any(space.hemi for space in self.spaces)

    @cached_property
    def names(self) -> Array:
        """Each source's region, or the empty text."""
        # The vertices of the labels' mesh, if that is fsaverage's.
        size = min(
            (FSAVERAGES.get(each.subject, 0) for each in self.labels or []), default=0
        )
        names = []
        for space in self.spaces:
            is_own = not size or (self.is_template and size >= len(space.points))
            if space.hemi and not (is_own or self.has_mni):
                raise ValueError("Labels of fsaverage need MNI coordinates.")
            if space.hemi and self.labels and is_own:
                names.append(regions.from_labels(space, self.labels, self.is_template))
            elif self._to_mni is not None and not space.name:
                mni = apply_trans(self._to_mni, space.positions)
                labels = self.labels if size else None
                names.append(regions.from_template(space, mni, labels))
            else:
                names.append(np.full(len(space.vertno), space.name or "", object))
        return np.concatenate(names).astype(str)

    @property
    def regions(self) -> dict[str, Array]:
        """Each region's sources, as ``label=`` and ``region_time_courses`` take them."""
        names = sorted(set(self.names.tolist()) - {""})
        return {name: np.flatnonzero(self.names == name) for name in names}

    def to_mri(self, points: Array) -> Array:
        """Take points (n_points, 3) from head to MRI coordinates, in metres."""
        return apply_trans(self._to_mri, np.asarray(points, float))

    def to_mni(self, points: Array) -> Array:
        """Take points (n_points, 3) in head coordinates and metres to MNI millimetres.

        They are NaN if the transform is not known.
        """
        if self._to_mni is None:
            return np.full(np.shape(points), np.nan)
        return apply_trans(self._to_mni, self.to_mri(points)) * 1e3

    def to_scanner(self, points: Array) -> Array:
        """Take them to the MRI scanner's millimetres: right, anterior, superior."""
        if self._to_scanner is None:
            raise ValueError(
                "Scanner coordinates need the subject's FreeSurfer folder."
            )
        return apply_trans(self._to_scanner, self.to_mri(points)) * 1e3

    def from_mni(self, points: Array) -> Array:
        """Take points (n_points, 3) in MNI millimetres to head coordinates and metres."""
        if self._to_mni is None:
            raise ValueError("This atlas has no MNI coordinates. Give it mri_mni_t.")
        to_head = np.linalg.inv(self._to_mni @ self._to_mri)
        return apply_trans(to_head, np.asarray(points, float) / 1e3)

    def locate(self, peaks: pd.DataFrame) -> pd.DataFrame:
        """Add MNI coordinates and regions to a table of sources.

        Parameters
        ----------
        peaks : pandas.DataFrame
            With ``x``, ``y`` and ``z`` in head coordinates, as ``peaks`` gives them.

        Returns
        -------
        table : pandas.DataFrame
            A copy that begins with ``mni_x``, ``mni_y`` and ``mni_z`` in mm, and the
            ``region`` of the nearest source. What is not known is missing.
        """
        points = peaks[["x", "y", "z"]].to_numpy(float)
        nearest = KDTree(self.positions).query(self.to_mri(points))[1]
        locations = pd.DataFrame(self.to_mni(points), peaks.index, MNI_COLUMNS)
        locations["region"] = [name or None for name in self.names[nearest].tolist()]
        if "structure" in peaks:  # a deep source is in no region of the cortex
            pairs = zip(peaks["structure"], locations["region"], strict=True)
            locations["region"] = [structure or region for structure, region in pairs]
        return locations.join(
            peaks.drop(columns=[*locations, "structure"], errors="ignore")
        )

    def to_gifti(self, stc: Estimate) -> dict[str, GiftiImage]:
        """Give an estimate on all vertices of each surface, for other viewers.

        Parameters
        ----------
        stc : SourceEstimate
            Each sample becomes an array. Vectors give their magnitude.

        Returns
        -------
        images : dict of nibabel.gifti.GiftiImage
            By "lh" and "rh". A vertex has the value of its nearest source.
        """
        pairs = zip(self.spaces, split_values(self.spaces, stc), strict=True)
        return {
            space.hemi: images.surface_map(space.on_vertices(values), space.hemi)
            for space, values in pairs
            if space.hemi
        }

    def meshes(self) -> dict[str, GiftiImage]:
        """Give the surfaces of :meth:`to_gifti`, in mm: in MNI space if that is known."""
        move = np.eye(4) if self._to_mni is None else self._to_mni
        return {
            space.hemi: images.surface_mesh(
                apply_trans(move, space.points), space.triangles, space.hemi
            )
            for space in self.spaces
            if space.hemi and space.triangles is not None
        }

    def to_nifti(self, stc: Estimate) -> nibabel.Nifti1Image | None:
        """Give an estimate's sources that are not on a surface as a volume.

        Parameters
        ----------
        stc : SourceEstimate
            Several samples add a fourth axis. Vectors give their magnitude.

        Returns
        -------
        image : nibabel.Nifti1Image | None
            In MNI305 space, or else in the MRI's scanner coordinates. A source space that
            was made without an MRI has only FreeSurfer's surface coordinates. The header's
            ``descrip`` says which. None if all sources are on surfaces.
        """
        pairs = zip(self.spaces, split_values(self.spaces, stc), strict=True)
        parts = [(space.positions, values) for space, values in pairs if not space.hemi]
        if not parts:
            return None
        points, values = (np.concatenate(each) for each in zip(*parts, strict=True))
        if self._to_mni is not None:
            return images.volume_map(points, values, self._to_mni, "MNI305")
        if self._to_scanner is not None:
            return images.volume_map(points, values, self._to_scanner, "scanner RAS")
        return images.volume_map(points, values, np.eye(4), "FreeSurfer surface RAS")

    def blurred(self, points: Array, values: Array, std: float) -> nibabel.Nifti1Image:
        """Spread values at points in head coordinates by a Gaussian, all in metres.

        The image is on the grid of :meth:`to_image`, and its largest size is one.
        """
        move, frame = np.eye(4), "FreeSurfer surface RAS"
        if self._to_scanner is not None and (self._grid or self._to_mni is None):
            move, frame = self._to_scanner, "scanner RAS"
        elif self._to_mni is not None:
            move, frame = self._to_mni, "MNI305"
        grid = self._grid or images.grid_around(apply_trans(move, self.positions) * 1e3)
        placed = apply_trans(move, self.to_mri(points)) * 1e3
        return images.blurred_map(placed, values, std * 1e3, grid, frame)

    def to_image(self, stc: Estimate) -> nibabel.Nifti1Image:
        """Give a map of any sources, those on a surface too, as a smooth volume.

        Parameters
        ----------
        stc : SourceEstimate
            With one column. Vectors give their magnitude.

        Returns
        -------
        image : nibabel.Nifti1Image
            On the grid of the subject's T1, or else on one of 2 mm as for :meth:`to_nifti`.
            It is smoothed by the sources' spacing, and keeps the map's largest size.
        """
        values = np.concatenate(split_values(self.spaces, stc))
        if values.shape[1] > 1:
            raise ValueError(f"The map must have one column, got {values.shape[1]}.")
        points = self.positions
        distances = KDTree(points).query(points, 2)[0][:, 1]
        in_head = apply_trans(np.linalg.inv(self._to_mri), points)
        image = self.blurred(in_head, values[:, 0], float(np.median(distances)))
        np.asarray(image.dataobj)[:] *= np.abs(values).max()
        return image
