"""HDF5 files with a format version, written whole or not at all."""

import errno
import io
import json
import os
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar

import h5py
import joblib
import numpy as np

from ... import __version__
from ...exceptions import LimitError, SavedFileError
from ..limits import MOST_TREE_BYTES, check_limit
from ..typing import Array, Json, PathLike
from .classes import NewerFormatError
from .codec import Arrays, Written, decode, encode
from .migration import upgrade

FORMAT = "mne-peb"
FORMAT_VERSION = 4
# How the name of every unfinished file or folder begins.
SCRATCH = ".mne-peb-"
_LARGE = 2**15  # bytes
_ONE_CHUNK = 2**23  # bytes
_MOST_SAVING = 10
_NO_ROOM = errno.ENOSPC, errno.EDQUOT, errno.EFBIG

_Result = TypeVar("_Result")


def is_full_disk(error: BaseException | None) -> bool:
    """Tell whether an error, or one that led to it, is a lack of room on a disk."""
    while error is not None:
        if isinstance(error, OSError) and error.errno in _NO_ROOM:
            return True
        error = error.__cause__ or error.__context__
    return False


def require_room(path: Path, n_bytes: int) -> None:
    """Raise the disk's own error if a file of some size cannot be written.

    This goes before a writer that uses HDF5, which crashes if a write fails.
    """
    block = bytes(2**20)
    try:
        with open(path, "wb") as file:
            for _ in range(n_bytes // len(block) + 1):
                file.write(block)
    finally:
        path.unlink(missing_ok=True)


def check_writable(fname: PathLike, overwrite: bool) -> Path:
    """Refuse a name that no new file can have, and give it as a path."""
    path = Path(fname).expanduser()
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder. Give a file name.")
    if path.exists() and not overwrite:
        raise FileExistsError(f"{path} exists. Pass overwrite=True to replace it.")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"The folder {path.parent} does not exist.")
    return path


@contextmanager
def atomic_write(fname: PathLike, overwrite: bool = False) -> Iterator[Path]:
    """Yield a temporary path, which becomes ``fname`` if nothing goes wrong."""
    path = check_writable(fname, overwrite)
    temporary = path.with_name(f"{SCRATCH}{uuid.uuid4().hex[:8]}-{path.name}")
    try:
        yield temporary
        with open(temporary, "rb+") as file:
            os.fsync(file.fileno())
        os.replace(temporary, path)
    except OSError as error:
        if error.errno not in _NO_ROOM:
            raise
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        temporary.unlink(missing_ok=True)


def write_object(
    fname: PathLike, value: object, overwrite: bool = False, compress: bool = False
) -> None:
    """Save anything that the codec knows."""
    written = Written()
    tree = json.dumps(encode(value, written)).encode()
    check_limit("The size of the saved tree in bytes", len(tree), MOST_TREE_BYTES)
    with atomic_write(fname, overwrite) as path:
        image = _hdf5_image(tree, written.arrays, compress)
        # A reader refuses a file that expands too much, as a sparse fit's might.
        n_bytes = sum(array.nbytes for array in written.arrays)
        if compress and n_bytes > _MOST_SAVING * len(image):
            image = _hdf5_image(tree, written.arrays, False)
        path.write_bytes(image)


def _narrowed(array: Array) -> Array:
    """Give a large array in the smallest type that holds its very values."""
    if array.nbytes < _LARGE:
        return array
    for dtype in {"f": ["f4"], "i": ["i1", "i2", "i4"]}.get(array.dtype.kind, []):
        if np.dtype(dtype).itemsize < array.itemsize:
            with np.errstate(all="ignore"):
                narrow = array.astype(dtype)
            if np.array_equal(narrow, array):
                return narrow
    return array


def _hdf5_image(tree: bytes, arrays: list[Array], compress: bool) -> memoryview:
    """Build a file in memory, since HDF5 crashes if a write to the disk fails."""
    image = io.BytesIO()
    with h5py.File(image, "w") as file:
        file.attrs.update(format=FORMAT, version=FORMAT_VERSION, writer=__version__)
        options: Json = dict(fletcher32=True, track_times=False)
        if compress:
            options.update(compression="gzip", compression_opts=1, shuffle=True)
        file.create_dataset("tree", data=np.frombuffer(tree, np.uint8), **options)
        group = file.create_group("arrays")
        for index, array in enumerate(arrays):
            stored = _narrowed(array)
            is_one_chunk = compress and stored.nbytes < _ONE_CHUNK
            chunks = stored.shape if is_one_chunk else True
            dataset = group.create_dataset(
                str(index), data=stored, chunks=chunks, **options
            )
            if stored is not array:
                dataset.attrs["dtype"] = array.dtype.str
    return image.getbuffer()


def _read_tree(file: h5py.File) -> object:
    check_limit("The size of its tree in bytes", file["tree"].nbytes, MOST_TREE_BYTES)
    return json.loads(file["tree"][()].tobytes())


def read_object(fname: PathLike) -> Any:
    """Read whatever :func:`write_object` wrote, in any format version so far."""
    path = Path(fname).expanduser()
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}.")
    if not h5py.is_hdf5(path):
        raise SavedFileError(
            f"{path} is truncated or damaged, or not saved by mne-peb."
        )
    try:
        with h5py.File(path, "r") as file:
            header = dict(file.attrs)
            ours = str(header.get("format")) == FORMAT
            if ours and header["version"] <= FORMAT_VERSION:
                arrays = Arrays(file["arrays"], path.stat().st_size)
                return decode(upgrade(_read_tree(file), int(header["version"])), arrays)
    except LimitError as error:
        raise SavedFileError(f"{path} cannot be opened. {error}") from error
    except NewerFormatError as error:
        raise SavedFileError(
            f"{path} is from mne-peb {header.get('writer')}, and holds {error}, which "
            f"mne-peb {__version__} does not know. Upgrade mne-peb."
        ) from error
    except (OSError, LookupError, ValueError, TypeError, RuntimeError) as error:
        raise SavedFileError(
            f"{path} is truncated or damaged ({error}). Save or copy it again."
        ) from error
    if not ours:
        raise SavedFileError(f"{path} was not saved by mne-peb.")
    raise SavedFileError(
        f"{path} has format version {header['version']}, from mne-peb "
        f"{header.get('writer')}, and this is mne-peb {__version__}, which reads up to "
        f"version {FORMAT_VERSION}. Upgrade mne-peb."
    )


if TYPE_CHECKING:
    import mne_peb

    Saved: TypeAlias = (
        mne_peb.Localization
        | mne_peb.PEBInverse
        | mne_peb.HMMSegmenter
        | mne_peb.HMMBeamformer
        | mne_peb.KalmanEM
        | mne_peb.CoregSearch
        | mne_peb.ParameterSearch
        | mne_peb.AnatomyBenchmark
        | mne_peb.GroupPrior
        | mne_peb.StateSequence
    )


def read_estimator(fname: PathLike) -> "Saved":
    """Read an object that its ``save`` method wrote.

    Parameters
    ----------
    fname : path-like
        The HDF5 file.

    Returns
    -------
    estimator : Localization | PEBInverse | StateSequence | ...
        An instance of the saved class, with its settings and its results.

    See Also
    --------
    mne_peb.PEBInverse.save : Write such a file.

    Examples
    --------
    >>> inverse.save("visual-inverse.h5")
    >>> mne_peb.read_estimator("visual-inverse.h5").free_energy_ == inverse.free_energy_
    True
    """
    return read_object(fname)


def cached(
    folder: PathLike | None, name: str, inputs: object, compute: Callable[[], _Result]
) -> _Result:
    """Give what ``compute`` gave for the same inputs before, or else call it."""
    if folder is None:
        return compute()
    path = Path(folder).expanduser() / f"{name}-{joblib.hash((__version__, inputs))}.h5"
    with suppress(FileNotFoundError, ValueError):  # a damaged entry is made again
        return read_object(path)
    result = compute()
    path.parent.mkdir(parents=True, exist_ok=True)
    write_object(path, result, overwrite=True)
    return result
