"""Objects to a JSON tree plus arrays, and back.

Reading builds only the classes listed here and in ``classes.py``, so a file cannot run
code.
"""

import datetime
import os
import tempfile
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import h5py
import mne
import numpy as np
import pandas as pd
from scipy import sparse

from ..checks import check_memory
from ..limits import MOST_UNSOLVED, check_limit
from ..typing import Array
from .classes import CLASSES, NewerFormatError, bem_solver, build, find, take_apart

_ESTIMATES = ("SourceEstimate", "VolSourceEstimate", "MixedSourceEstimate")
_ESTIMATE_FIELDS = ("data", "vertices", "tmin", "tstep", "subject")
_EVOKED_FIELDS = ("data", "info", "tmin", "comment", "nave", "baseline")
_LABEL_FIELDS = ("vertices", "pos", "values", "hemi", "name", "subject")
_BIT_GENERATORS = ("PCG64", "PCG64DXSM", "MT19937", "Philox", "SFC64")
# Smaller arrays go into the tree: a channel list would be thousands of datasets.
_INLINE = 32
# Equal arrays of more bytes than this are stored once.
_SHARED_BYTES = 50_000
# Objects that are stored once, however often they occur.
_SHARED = ("Forward", "Covariance", "TrialNoise", "PEBInverse", "Evoked")
# How many times its own size a file may hold, by compression and by sharing.
_MOST_EXPANSION = 100
_Pairs = list[tuple[str, Any]]


@dataclass
class Written:
    """What a file holds so far: its large arrays, and the objects that others may share."""

    arrays: list[Array] = field(default_factory=list)
    shared: list[object] = field(default_factory=list)


def encode(value: object, written: Written) -> object:
    """Turn a value into JSON types, and add its large arrays to ``written``."""
    if isinstance(value, np.generic):
        value = value.item()
    if value is pd.NA:
        return None
    if value is None or isinstance(value, bool | str):
        return value
    if isinstance(value, int | float):  # also MNE's named constants
        return int(value) if isinstance(value, int) else float(value)
    if isinstance(value, np.ndarray) and value.dtype.kind in "biufU":
        if value.size > _INLINE and value.dtype.kind != "U":
            return {"dataset": _place(value, written.arrays)}
        return {"array": [value.dtype.str, value.shape, value.ravel().tolist()]}
    for number, earlier in enumerate(written.shared):
        if earlier is value:
            return {"again": number}
    name, content = _take_apart(value)
    if isinstance(content, dict):
        items: list[object] = [
            [encode(key, written), encode(each, written)]
            for key, each in content.items()
        ]
    else:
        items = [encode(item, written) for item in content]
    if name in _SHARED:
        written.shared.append(value)
    return {name: items}


def _place(array: Array, arrays: list[Array]) -> int:
    """Give an array's position in the list. A forward holds its lead field twice."""
    if array.nbytes > _SHARED_BYTES:
        for number, other in enumerate(arrays):
            is_like = other.dtype == array.dtype and other.shape == array.shape
            if is_like and np.array_equal(other, array):
                return number
    arrays.append(array)
    return len(arrays) - 1


def _take_apart(value: Any) -> tuple[str, Any]:
    name = type(value).__name__
    if name in CLASSES and type(value).__module__.startswith("mne_peb."):
        return name, take_apart(name, value)
    if isinstance(
        value, find("Prior")
    ):  # a user's own, whose code stays out of the file
        return "SavedPrior", dict(settings=_plain_options(value), record=None)
    if isinstance(value, mne.Evoked):
        return "Evoked", {field: getattr(value, field) for field in _EVOKED_FIELDS}
    if isinstance(value, pd.DataFrame):
        columns = {key: [str(each.dtype), each.tolist()] for key, each in value.items()}
        return "DataFrame", [columns, value.index.tolist(), value.index.name]
    if name == "TrialNoise":
        return name, dict(value)
    for cls in mne.Info, mne.Forward, mne.Covariance, mne.Projection, mne.Transform:
        if isinstance(value, cls):
            return cls.__name__, dict(value)
    if isinstance(value, mne.bem.ConductorModel):
        # It takes less time to solve than room to store.
        if bem_solver().was_solved_here(value):
            return "UnsolvedBem", dict(value, solution=None)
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


def _plain_options(prior: Any) -> dict[str, object]:
    """Give a user's prior's name and options. One that cannot be saved becomes its text."""
    options = {}
    for key, option in prior.get_params(deep=False).items():
        try:
            encode(option, Written())
        except TypeError:
            option = repr(option)
        options[key] = option
    return dict(name=prior.name, options=options)


def _evoked(pairs: _Pairs) -> mne.Evoked:
    fields = dict(pairs)
    baseline = fields.pop("baseline")
    evoked = mne.EvokedArray(**fields, verbose="error")
    evoked.baseline = baseline
    if abs(evoked.tmin - fields["tmin"]) > 1e-9:  # MNE has rounded it to a whole sample
        evoked.shift_time(fields["tmin"], relative=False)
    return evoked


def _table(items: list[Any]) -> pd.DataFrame:
    columns, labels, index_name = items
    index = pd.Index(labels, name=index_name)
    # Each release of pandas has its own type for text.
    series = {
        name: pd.Series(values, index, None if dtype == "str" else dtype)
        for name, (dtype, values) in columns.items()
    }
    return pd.DataFrame(series, index)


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


def _solved(pairs: _Pairs) -> dict[str, object]:
    surfaces = dict(pairs)["surfs"]
    for key in "rr", "tris":
        count = sum(len(surface[key]) for surface in surfaces)
        check_limit("The size of an unsolved BEM", count, MOST_UNSOLVED)
    solution = bem_solver().solve_bem(surfaces)["solution"]
    return _filled(mne.bem.ConductorModel, [*pairs, ("solution", solution)])


_BUILDERS: dict[str, Callable[..., object]] = {
    "dict": dict,
    "list": list,
    "tuple": tuple,
    "path": lambda items: items[0],
    "date": lambda items: datetime.date.fromisoformat(items[0]),
    "datetime": lambda items: datetime.datetime.fromisoformat(items[0]),
    "sparse": lambda items: sparse.csr_array(tuple(items[:3]), items[3]),
    "ICA": _ica,
    "Evoked": _evoked,
    "DataFrame": _table,
    "Generator": _generator,
    "RandomState": _random_state,
    "Info": lambda pairs: mne.Info(**dict(pairs)),
    "Forward": lambda pairs: _filled(mne.Forward, pairs),
    "Covariance": lambda pairs: _filled(mne.Covariance, pairs),
    "TrialNoise": lambda pairs: _filled(find("TrialNoise"), pairs),
    "Projection": lambda pairs: _filled(mne.Projection, pairs),
    "Transform": lambda pairs: _filled(mne.Transform, pairs),
    "ConductorModel": lambda pairs: _filled(mne.bem.ConductorModel, pairs),
    "UnsolvedBem": _solved,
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
        self.shared: list[object] = []

    def _count(self, n_bytes: int) -> None:
        self.total += n_bytes
        check_limit("The size of its arrays in bytes", self.total, self.limit)

    def stored(self, number: int) -> Array:
        """Read a large array."""
        if number in self.read:
            self._count(self.read[number].nbytes)
            return self.read[number].copy()
        dataset = self.datasets[str(number)]
        dtype = np.dtype(dataset.attrs.get("dtype", dataset.dtype))
        n_bytes = dataset.size * dtype.itemsize
        self._count(n_bytes)
        check_memory((n_bytes // 8,), "A saved array", "Use a larger machine.")
        self.read[number] = dataset[()].astype(dtype, copy=False)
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
    if name == "again":
        return arrays.shared[content]
    value = _built(name, decode(content, arrays))
    if name in _SHARED:
        arrays.shared.append(value)
    return value


def _built(name: str, items: list[Any]) -> object:
    if name in _ESTIMATES:
        return getattr(mne, name)(**dict(items))
    if name in CLASSES:
        return build(name, dict(items))
    if name not in _BUILDERS:
        raise NewerFormatError(name)
    return _BUILDERS[name](items)
