"""Objects to a JSON tree plus arrays, and back.

Reading builds only the classes listed here and in ``classes.py``, so a file cannot run
code.
"""

import datetime
import os
import tempfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import h5py
import mne
import numpy as np
from scipy import sparse

from .._checks import check_memory
from .._limits import check_limit
from .._typing import Array
from .classes import CLASSES, build, take_apart

_ESTIMATES = ("SourceEstimate", "VolSourceEstimate", "MixedSourceEstimate")
_ESTIMATE_FIELDS = ("data", "vertices", "tmin", "tstep", "subject")
_LABEL_FIELDS = ("vertices", "pos", "values", "hemi", "name", "subject")
_BIT_GENERATORS = ("PCG64", "PCG64DXSM", "MT19937", "Philox", "SFC64")
# Smaller arrays go into the tree: a channel list would be thousands of datasets.
_INLINE = 32
# Equal arrays of more bytes than this are stored once.
_SHARED_BYTES = 1_000_000
# We do not compress, but a user may have repacked a file.
_MOST_EXPANSION = 100
_Pairs = list[tuple[str, Any]]


def encode(value: object, arrays: list[Array]) -> object:
    """Turn a value into JSON types, and append its large arrays to ``arrays``."""
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, bool | str):
        return value
    if isinstance(value, int | float):  # also MNE's named constants
        return int(value) if isinstance(value, int) else float(value)
    if isinstance(value, np.ndarray) and value.dtype.kind in "biufU":
        if value.size > _INLINE and value.dtype.kind != "U":
            return {"dataset": _place(value, arrays)}
        return {"array": [value.dtype.str, value.shape, value.ravel().tolist()]}
    name, content = _take_apart(value)
    if isinstance(content, dict):
        content = list(content.items())
        return {name: [[encode(k, arrays), encode(v, arrays)] for k, v in content]}
    return {name: [encode(item, arrays) for item in content]}


def _place(array: Array, arrays: list[Array]) -> int:
    """Give an array's position in the list. A forward holds its lead field twice."""
    if array.nbytes > _SHARED_BYTES:
        for number, other in enumerate(arrays):
            if other.dtype == array.dtype and np.array_equal(other, array):
                return number
    arrays.append(array)
    return len(arrays) - 1


def _take_apart(value: Any) -> tuple[str, Any]:
    name = type(value).__name__
    if name in CLASSES and type(value).__module__.startswith("mne_peb."):
        return name, take_apart(name, value)
    for cls in mne.Info, mne.Forward, mne.Covariance, mne.Projection, mne.Transform:
        if isinstance(value, cls):
            return cls.__name__, dict(value)
    if isinstance(value, mne.bem.ConductorModel):
        return "ConductorModel", dict(value)
    if isinstance(value, mne.SourceSpaces):
        return name, [list(value), value.info]
    if isinstance(value, mne.BiHemiLabel):
        return name, [value.lh, value.rh, value.name]
    if isinstance(value, mne.Label):
        return name, {field: getattr(value, field) for field in _LABEL_FIELDS}
    if name in _ESTIMATES:
        return name, {field: getattr(value, field) for field in _ESTIMATE_FIELDS}
    if isinstance(value, mne.preprocessing.ICA):  # as its own FIF file
        with tempfile.TemporaryDirectory() as folder:
            value.copy().save(path := Path(folder) / "saved-ica.fif", verbose="error")
            return "ICA", [np.fromfile(path, np.uint8)]
    if sparse.issparse(value):
        matrix = sparse.csr_array(value)
        return "sparse", [matrix.data, matrix.indices, matrix.indptr, matrix.shape]
    if isinstance(value, range):
        return "list", value
    if isinstance(value, np.random.SeedSequence):
        value = np.random.default_rng(value)
    if isinstance(value, np.random.Generator):
        return "Generator", value.bit_generator.state
    if isinstance(value, np.random.RandomState):
        return "RandomState", value.get_state(legacy=False)
    if isinstance(value, datetime.date):
        return name, [value.isoformat()]
    if isinstance(value, os.PathLike):
        return "path", [os.fspath(value)]
    for cls in dict, list, tuple:
        if isinstance(value, cls):
            return cls.__name__, value
    raise TypeError(f"Cannot save a value of type {name}.")


def _generator(pairs: _Pairs) -> np.random.Generator:
    state = dict(pairs)
    name = _BIT_GENERATORS[_BIT_GENERATORS.index(state["bit_generator"])]
    bits = getattr(np.random, name)()
    bits.state = state
    return np.random.Generator(bits)


def _random_state(pairs: _Pairs) -> np.random.RandomState:
    state = np.random.RandomState()
    state.set_state(dict(pairs))
    return state


def _ica(items: list[Array]) -> mne.preprocessing.ICA:
    with tempfile.TemporaryDirectory() as folder:
        items[0].tofile(path := Path(folder) / "saved-ica.fif")
        return mne.preprocessing.read_ica(path, verbose="error")


def _filled(cls: type, pairs: _Pairs) -> dict[str, object]:
    """Rebuild one of MNE's dict subclasses with exactly the saved entries."""
    result: dict[str, object] = dict.__new__(cls)
    dict.update(result, pairs)
    return result


_BUILDERS: dict[str, Callable[..., object]] = {
    "dict": dict,
    "list": list,
    "tuple": tuple,
    "path": lambda items: items[0],
    "date": lambda items: datetime.date.fromisoformat(items[0]),
    "datetime": lambda items: datetime.datetime.fromisoformat(items[0]),
    "sparse": lambda items: sparse.csr_array(tuple(items[:3]), items[3]),
    "ICA": _ica,
    "Generator": _generator,
    "RandomState": _random_state,
    "Info": lambda pairs: mne.Info(**dict(pairs)),
    "Forward": lambda pairs: _filled(mne.Forward, pairs),
    "Covariance": lambda pairs: _filled(mne.Covariance, pairs),
    "Projection": lambda pairs: _filled(mne.Projection, pairs),
    "Transform": lambda pairs: _filled(mne.Transform, pairs),
    "ConductorModel": lambda pairs: _filled(mne.bem.ConductorModel, pairs),
    "SourceSpaces": lambda items: mne.SourceSpaces(*items),
    "BiHemiLabel": lambda items: mne.BiHemiLabel(*items),
    "Label": lambda pairs: mne.Label(**dict(pairs)),
}


class Arrays:
    """Reads a file's arrays, and refuses to build more than such a file can hold."""

    def __init__(self, datasets: Mapping[str, h5py.Dataset], file_size: int) -> None:
        self.datasets = datasets
        self.limit = _MOST_EXPANSION * file_size
        self.total = 0
        self.read: dict[int, Array] = {}

    def _count(self, n_bytes: int) -> None:
        self.total += n_bytes
        check_limit("The size of its arrays in bytes", self.total, self.limit)

    def stored(self, number: int) -> Array:
        """Read a large array."""
        if number in self.read:
            self._count(self.read[number].nbytes)
            return self.read[number].copy()
        dataset = self.datasets[str(number)]
        self._count(dataset.nbytes)
        check_memory((dataset.nbytes // 8,), "A saved array", "Use a larger machine.")
        self.read[number] = dataset[()]
        return self.read[number]

    def inline(self, dtype: str, shape: list[int], values: list[object]) -> Array:
        """Build a small array that stands in the tree."""
        self._count(np.dtype(dtype).itemsize * len(values))
        return np.array(values, dtype).reshape(shape)


def decode(node: object, arrays: Arrays) -> Any:
    """Undo :func:`encode`."""
    if isinstance(node, list):  # a key and its value
        return [decode(item, arrays) for item in node]
    if not isinstance(node, dict):
        return node
    ((name, content),) = node.items()
    if name == "dataset":
        return arrays.stored(content)
    if name == "array":
        return arrays.inline(*content)
    items = decode(content, arrays)
    if name in _ESTIMATES:
        return getattr(mne, name)(**dict(items))
    if name in CLASSES:
        return build(name, dict(items))
    return _BUILDERS[name](items)
