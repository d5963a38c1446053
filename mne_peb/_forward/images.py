"""Maps as GIFTI and NIfTI images."""

import nibabel
import numpy as np
from nibabel.affines import apply_affine
from nibabel.gifti import GiftiDataArray, GiftiImage, GiftiMetaData
from scipy import ndimage
from scipy.spatial import KDTree

from .._base.typing import Array

_STRUCTURES = dict(lh="CortexLeft", rh="CortexRight")
# Scattered points are gridded no finer than this, in metres.
_FINEST_VOXEL = 0.002
# A grid reaches this far beyond the sources, since the cerebellum may hold one.
_MARGIN = 0.03


def _meta(hemi: str) -> GiftiMetaData:
    return GiftiMetaData(AnatomicalStructurePrimary=_STRUCTURES[hemi])


def surface_map(values: Array, hemi: str) -> GiftiImage:
    """Make an image of values (n_vertices, n_columns)."""
    arrays = [GiftiDataArray(column.astype(np.float32)) for column in values.T]
    return GiftiImage(darrays=arrays, meta=_meta(hemi))


def surface_mesh(points: Array, triangles: Array, hemi: str) -> GiftiImage:
    """Make an image of a mesh in metres, which stores millimetres."""
    millimetres = (points * 1e3).astype(np.float32)
    arrays = [
        GiftiDataArray(millimetres, "NIFTI_INTENT_POINTSET", meta=_meta(hemi)),
        GiftiDataArray(triangles.astype(np.int32), "NIFTI_INTENT_TRIANGLE"),
    ]
    return GiftiImage(darrays=arrays, meta=_meta(hemi))


def volume_map(
    points: Array, values: Array, to_frame: Array, frame: str
) -> nibabel.Nifti1Image:
    """Grid points of the MRI frame at their spacing, in another frame.

    A voxel takes its largest value. ITK's viewers refuse sheared axes, so a transform with
    shear gets a grid in the new frame, whose gaps take the nearest point.
    """
    voxel = _FINEST_VOXEL
    if len(points) > 1:
        voxel = max(voxel, np.median(KDTree(points).query(points, 2)[0][:, 1]))
    products = to_frame[:3, :3].T @ to_frame[:3, :3]
    is_sheared = np.abs(np.triu(products, 1)).max() > 1e-5
    to_grid = to_frame if is_sheared else np.eye(4)
    placed = apply_affine(to_grid, points)
    corner = placed.min(axis=0) - voxel
    indices = np.round((placed - corner) / voxel).astype(int)
    volume = np.zeros((*indices.max(axis=0) + 2, values.shape[1]), np.float32)
    affine = np.diag([voxel, voxel, voxel, 1])
    affine[:3, 3] = corner
    if is_sheared:
        centres = np.moveaxis(np.indices(volume.shape[:3]), 0, -1)
        centres = apply_affine(np.linalg.inv(to_grid) @ affine, centres)
        distances, nearest = KDTree(points).query(centres, p=np.inf)
        volume[:] = values[nearest] * (distances <= 0.51 * voxel)[..., None]
    for column, each in enumerate(values.T):
        order = np.argsort(np.abs(each))
        volume[*indices[order].T, column] = each[order]
    affine = affine if is_sheared else to_frame @ affine
    affine[:3] *= 1e3
    return _image(volume if values.shape[1] > 1 else volume[..., 0], affine, frame)


def grid_around(points: Array) -> tuple[Array, Array]:
    """Give the shape and the affine of a grid that holds some points in mm, and more."""
    voxel, margin = 1e3 * _FINEST_VOXEL, 1e3 * _MARGIN
    affine = np.diag([voxel, voxel, voxel, 1])
    affine[:3, 3] = np.floor(points.min(axis=0) - margin)
    return np.ceil((np.ptp(points, axis=0) + 2 * margin) / voxel).astype(int), affine


def blurred_map(
    points: Array, values: Array, std: float, grid: tuple[Array, Array], frame: str
) -> nibabel.Nifti1Image:
    """Spread values at points by a Gaussian, all in mm. The largest size becomes one."""
    shape, affine = grid
    volume = np.zeros(tuple(shape), np.float32)
    indices = np.round(apply_affine(np.linalg.inv(affine), points)).astype(int)
    is_used = np.all((indices >= 0) & (indices < shape), axis=1) & (values != 0)
    if is_used.any():
        indices, stds = indices[is_used], std / nibabel.affines.voxel_sizes(affine)
        np.add.at(volume, tuple(indices.T), values[is_used] / np.abs(values).max())
        reach = np.ceil(4 * stds).astype(int) + 1
        first, last = np.maximum(indices.min(axis=0) - reach, 0), indices.max(axis=0)
        box = volume[tuple(map(slice, first, last + reach))]
        box[:] = _blurred(box, stds)
        box /= np.abs(box).max() or 1
    return _image(volume, affine, frame)


def _blurred(volume: Array, stds: Array) -> Array:
    """Filter by a Gaussian, as one matrix product for each axis."""
    for std in stds:
        impulses = np.eye(len(volume), dtype=np.float32)
        kernel = ndimage.gaussian_filter1d(impulses, std, mode="constant")
        volume = np.tensordot(volume, kernel, (0, 0))  # which puts that axis last
    return volume


def in_whole_numbers(image: nibabel.Nifti1Image) -> nibabel.Nifti1Image:
    """Give an image in 16 bits with a scale, which is far quicker to compress."""
    values = np.asarray(image.dataobj)
    step = max(values.max(), -values.min()) / np.iinfo(np.int16).max or 1.0
    whole = nibabel.Nifti1Image(
        np.rint(values / step).astype(np.int16), None, image.header
    )
    whole.set_data_dtype(np.int16)
    whole.header.set_slope_inter(step, 0)
    return whole


def _image(volume: Array, affine: Array, frame: str) -> nibabel.Nifti1Image:
    image = nibabel.Nifti1Image(volume, affine)
    # NIfTI's code "mni" means MNI152, which lies some millimetres from MNI305.
    code = "template" if frame == "MNI305" else "aligned"
    image.set_sform(affine, code)
    image.set_qform(affine, code)
    image.header["descrip"] = frame
    image.header.set_xyzt_units("mm")
    return image
