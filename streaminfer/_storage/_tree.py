"""Trees of plain data (see `_records`) as JSON and raw array data.

None, booleans, integers, finite floats, strings and lists stand as they are. Anything else is a JSON
object with one key, which names its kind.
"""

from __future__ import annotations

import dataclasses
import functools
import importlib
import math
import pkgutil
import sys
from typing import Any

import numpy as np

from streaminfer._block import Array
from streaminfer._records import CONVERSIONS, RECORDS, SINCE, TAGS, Record, Stored, fields_of
from streaminfer._storage._container import Bytes, MalformedError

# Little-endian on every machine. Nothing that could hold an object or a pointer.
_DTYPES = frozenset(
    ["|b1", "|i1", "<i2", "<i4", "<i8", "|u1", "<u2", "<u4", "<u8", "<f2", "<f4", "<f8", "<c8", "<c16"]
)
_RECORD_PACKAGES = (
    "_keyed",
    "features",
    "inference",
    "constraints",
    "families",
    "covariance",
    "methods",
    "_watching",
    "estimators",
)


class UnstorableError(TypeError):
    """A value is not plain data."""


class Encoder:
    """Turns trees into JSON values, and gathers their arrays in `buffers`.

    `version` is the oldest format version that holds all that has been encoded.
    """

    def __init__(self) -> None:
        self.buffers: list[Bytes] = []
        self.version = 1

    def encode(self, value: Any) -> Any:
        if isinstance(value, np.str_):
            return str(value)
        if isinstance(value, np.generic):
            return {"scalar": self._array(np.asarray(value))}
        if value is None or isinstance(value, bool | int | str):
            return value
        if isinstance(value, float):
            return value if math.isfinite(value) else {"float": repr(value)}
        if type(value) in TAGS:
            return self.encode(self._stored(value))
        if isinstance(value, Stored):
            return {"record": [value.tag, {name: self.encode(item) for name, item in value.fields.items()}]}
        if isinstance(value, list):
            return [self.encode(item) for item in value]
        if type(value) is tuple:
            return {"tuple": [self.encode(item) for item in value]}
        if isinstance(value, dict):
            return {"dict": [[self.encode(key), self.encode(item)] for key, item in value.items()]}
        if isinstance(value, bytes):
            return {"bytes": value.hex()}
        if isinstance(value, np.ndarray):
            return {"array": self._array(value)}
        sparse = sys.modules.get("scipy.sparse")
        if sparse is not None and sparse.issparse(value) and value.format == "csr":
            parts = [self._array(part) for part in (value.data, value.indices, value.indptr)]
            return {"csr": [[int(length) for length in value.shape], *parts]}
        raise UnstorableError(f"a value of type {type(value).__name__}")

    def _stored(self, value: Record) -> Stored:
        tag = TAGS[type(value)]
        fields, versions = CONVERSIONS[tag].write(fields_of(value)), [SINCE[tag]]
        for field in dataclasses.fields(value):
            if "since" in field.metadata:
                item = fields[field.name]
                if type(item) is type(field.default) and item == field.default:
                    del fields[field.name]
                else:
                    versions.append(field.metadata["since"])
        self.version = max(self.version, *versions)
        return Stored(tag, fields)

    def _array(self, array: Array) -> list[Any]:
        dtype = array.dtype.newbyteorder("<")
        if dtype.str not in _DTYPES:
            raise UnstorableError(f"an array of type {array.dtype}")
        # The order in memory decides the order of a product's sums, and so the last digits after resuming.
        by_column = array.ndim == 2 and abs(array.strides[0]) < abs(array.strides[1])
        flat = np.ascontiguousarray(array.T if by_column else array, dtype=dtype).reshape(-1)
        self.buffers.append(flat.view(np.uint8).data)
        return [dtype.str, list(array.shape), "F" if by_column else "C"]


class Decoder:
    """The inverse of `Encoder`. Arrays take their bytes from `data` in turn, so none can be read twice."""

    def __init__(self, data: memoryview) -> None:
        self._data = data

    def decode(self, node: Any) -> Any:
        return _built(self._read(node))

    def _read(self, node: Any) -> Any:
        match node:
            case None | bool() | int() | float() | str():
                return node
            case list():
                return [self._read(item) for item in node]
            case {"float": "nan" | "inf" | "-inf" as text}:
                return float(text)
            case {"tuple": list(items)}:
                return tuple(self._read(item) for item in items)
            case {"dict": list(pairs)}:
                return {self._read(key): self._read(item) for key, item in pairs}
            case {"bytes": str(digits)}:
                return bytes.fromhex(digits)
            case {"array": layout}:
                return self._array(layout)
            case {"scalar": layout}:
                return self._array(layout).reshape(())[()]
            case {"csr": [[int(rows), int(columns)], data, indices, pointers]}:
                return _csr(self._array(data), self._array(indices), self._array(pointers), (rows, columns))
            case {"record": [str(tag), dict(fields)]}:
                return Stored(tag, {name: self._read(item) for name, item in fields.items()})
        raise MalformedError("it holds a value of an unknown kind")

    def finish(self) -> None:
        if len(self._data):
            raise MalformedError("it holds array data that nothing refers to")
        self._data = memoryview(b"")  # An empty slice would keep the whole file in memory.

    def _array(self, layout: Any) -> Array:
        dtype, shape, order = layout
        if dtype not in _DTYPES or order not in ("C", "F"):
            raise MalformedError("an array has an unknown type")
        if not all(type(length) is int and 0 <= length < 2**31 for length in shape):
            raise MalformedError("an array has an impossible shape")
        size = math.prod(shape) * np.dtype(dtype).itemsize
        if size > len(self._data):
            raise MalformedError("an array runs past the end of the file")
        flat, self._data = np.frombuffer(self._data[:size], dtype=dtype), self._data[size:]
        return flat.astype(flat.dtype.newbyteorder("=")).reshape(shape, order=order)


def _built(value: Any) -> Any:
    """The tree with its records as their classes have them."""
    if isinstance(value, Stored):
        cls = _record_class(value.tag)
        return cls(**_built(CONVERSIONS[value.tag].read(value.fields)))
    if isinstance(value, list | tuple):
        return type(value)(map(_built, value))
    return {key: _built(item) for key, item in value.items()} if isinstance(value, dict) else value


def _csr(data: Array, indices: Array, pointers: Array, shape: tuple[int, int]) -> Any:
    from scipy import sparse

    matrix = sparse.csr_array((data, indices, pointers), shape=shape)
    matrix.check_format(full_check=True)  # SciPy's products trust the indices
    return matrix


def _record_class(tag: str) -> type:
    if tag not in RECORDS:
        _import_all_records()
    if tag not in RECORDS:
        raise MalformedError(f"it holds a state of the unknown kind {tag[:60]!r}")
    return RECORDS[tag]


@functools.cache
def _import_all_records() -> None:
    """Import the modules that may define records. Building the model has nearly always done so already."""
    for name in _RECORD_PACKAGES:
        package = importlib.import_module(f"streaminfer.{name}")
        for module in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
            try:
                importlib.import_module(module.name)
            except ImportError:  # it needs an extra that is not installed
                continue
