"""Read the user's atlas: a parcellation's name, its .annot files, or labels."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import TypeAlias

import mne
import nibabel
import numpy as np
from scipy.spatial import KDTree

from .._base.checks import as_list, name_list
from .._base.typing import Json, PathLike
from .._data.files.parts import read_file
from .atlas import Atlas
from .group_mesh import HEMISPHERES
from .template import FSAVERAGES, N_FINE, template_mesh

Parcellation: TypeAlias = PathLike | Sequence[PathLike] | Sequence[mne.Label]


def _by_name(name: str, folder: Path | None) -> list[Path]:
    """Find a parcellation in the subject's folder, or else in fsaverage's."""
    folders = [] if folder is None else [folder / "label"]
    if subjects_dir := mne.get_config("SUBJECTS_DIR"):
        folders.append(Path(subjects_dir).expanduser() / "fsaverage" / "label")
    for each in folders:
        paths = [each / f"{hemi}.{name}.annot" for hemi in HEMISPHERES]
        if all(map(Path.is_file, paths)):
            return paths
    if name == "aparc":  # which the template has
        return []
    known = {path.name[3:-6] for each in folders for path in each.glob("lh.*.annot")}
    raise ValueError(
        f"There is no atlas {name!r} among {name_list(sorted({'aparc', *known}), 20)}. "
        "Those are fsaverage's in SUBJECTS_DIR, and for a cortical surface the subject's "
        "own. Give its .annot files, or run mne.datasets.fetch_fsaverage()."
    )


def annot_files(given: Sequence[PathLike], folder: PathLike | None) -> list[Path]:
    """Give the files of a name or of some paths. One hemisphere's brings the other's."""
    paths = [Path(each).expanduser() for each in given]
    if len(paths) == 1 and paths[0].suffix != ".annot":
        return _by_name(str(given[0]), Path(folder).expanduser() if folder else None)
    for path in paths:
        if path.suffix != ".annot" or path.name[:3] not in ("lh.", "rh."):
            raise ValueError(
                f"An atlas's file is named like lh.NAME.annot, got {path}."
            )
        if not path.is_file():
            raise FileNotFoundError(f"The atlas {path} does not exist.")
    if len(paths) == 1:
        both = (paths[0].with_name(hemi + paths[0].name[2:]) for hemi in HEMISPHERES)
        return list(filter(Path.is_file, both))
    return paths


def _read_annot(path: Path, atlas: Atlas) -> list[mne.Label]:
    codes, _, names = read_file("a parcellation", path, nibabel.freesurfer.read_annot)
    hemi = path.name[:2]
    own = [len(space.points) for space in atlas.spaces if space.hemi == hemi]
    subject = {size: name for name, size in FSAVERAGES.items()}.get(len(codes))
    if len(codes) in own and not atlas.is_template:
        subject = None
    elif subject is None:
        raise ValueError(
            f"{path.name} has {len(codes)} vertices, which neither fsaverage nor this "
            "forward's cortex has. It is of another subject."
        )
    return [
        mne.Label(
            np.flatnonzero(codes == code),
            hemi=hemi,
            name=f"{name.decode()}-{hemi}",
            subject=subject,
        )
        for code, name in enumerate(names)
    ]


def _checked(
    given: Sequence[object], atlas: Atlas, folder: Path | None
) -> list[mne.Label]:
    """Give single hemispheres' labels, each named, and of this subject or fsaverage."""
    allowed = [None, atlas.subject, folder and folder.name, *FSAVERAGES]
    labels = []
    for label in given:
        if not isinstance(label, mne.Label | mne.BiHemiLabel):
            raise TypeError(
                "atlas must be a name, .annot files or a list of mne.Label, and has a "
                f"{type(label).__name__}."
            )
        if not label.name:
            raise ValueError("Each label of an atlas needs a name.")
        if label.subject not in allowed:
            raise ValueError(
                f"The label {label.name} is of subject {label.subject!r}, and the forward "
                f"of {atlas.subject!r}. Use label.morph."
            )
        for part in [label.lh, label.rh] if label.hemi == "both" else [label]:
            labels.append(_like(part, part.vertices, label.subject, label.name))
    return labels


def _like(
    label: mne.Label, vertices: object, subject: str | None, name: str
) -> mne.Label:
    return mne.Label(vertices, hemi=label.hemi, name=name, subject=subject)


def _by_the_sphere(
    labels: list[mne.Label], atlas: Atlas, folder: Path
) -> list[mne.Label]:
    """Take fsaverage's labels to the subject's own sources, through its registration."""
    moved = []
    for space in atlas.spaces:
        if space.hemi is None:
            continue
        sphere = nibabel.freesurfer.read_geometry(
            folder / f"surf/{space.hemi}.sphere.reg"
        )[0]
        if len(sphere) != len(space.points):
            raise ValueError(f"The forward's cortex is not that of {folder}.")
        template = KDTree(template_mesh("sphere", space.hemi)[0])
        nearest = template.query(sphere[space.vertno] / 1e3)[1]
        moved += [
            _like(each, space.vertno[np.isin(nearest, each.vertices)], None, each.name)
            for each in labels
            if each.hemi == space.hemi
        ]
    return moved


def read_parcellation(
    given: Parcellation, atlas: Atlas, folder: PathLike | None
) -> Json:
    """Give the arguments that make an ``atlas`` of the default regions one of these."""
    subject = None if folder is None else Path(folder).expanduser().absolute()
    has_cortex = atlas.has_surfaces
    if not (parts := as_list(given)):
        raise ValueError("atlas is empty.")
    if all(isinstance(each, str | os.PathLike) for each in parts):
        if not (
            paths := annot_files(list(map(str, parts)), subject if has_cortex else None)
        ):
            return {}
        labels = [label for path in paths for label in _read_annot(path, atlas)]
        name = paths[0].name[3:-6]
    else:
        labels, name = _checked(parts, atlas, subject), "the given labels"

    of_fsaverage = {label.subject in FSAVERAGES for label in labels}
    if len(of_fsaverage) > 1:
        raise ValueError("Some of the labels are of fsaverage, and some are not.")
    if of_fsaverage == {False}:
        if not has_cortex:
            raise ValueError("Sources in a volume need an atlas of fsaverage.")
    elif has_cortex and not atlas.is_template and is_registered(subject):
        assert subject is not None
        labels = _by_the_sphere(labels, atlas, subject)
    elif not atlas.has_mni:
        raise ValueError(
            "An atlas of fsaverage needs the subject's FreeSurfer folder, with its "
            "surf/?h.sphere.reg or its talairach.xfm. Give subject_folder."
        )
    else:  # the others would only fill a saved file
        is_mesh = atlas.is_template and has_cortex
        count = len(atlas.spaces[0].points) if is_mesh else N_FINE
        labels = [
            _like(e, e.vertices[e.vertices < count], e.subject, e.name) for e in labels
        ]
    return dict(labels=[each for each in labels if len(each)], parcellation=name)


def is_registered(folder: Path | None) -> bool:
    """Tell whether a subject's folder has both spherical registrations to fsaverage."""
    return folder is not None and len(list(folder.glob("surf/[lr]h.sphere.reg"))) == 2
