"""The inner loops in Python. The C files must do the same, and a test holds the two together."""

from __future__ import annotations

import operator
import struct
from collections.abc import Callable
from math import hypot
from threading import get_ident
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

_UNUSUAL = (KeyError, TypeError, OverflowError, ValueError, struct.error)
# These convert to floats, in whatever unit they have.
_NO_TIMES = frozenset([np.datetime64, np.timedelta64]).isdisjoint

Array = NDArray[Any]
Pack = Callable[[Any, Any, Any, Any], bytes | None]
Point = Callable[[Any], bytes | None]


class Plan(NamedTuple):
    """What an ordinary row looks like."""

    numbers: tuple[Any, ...]
    """The keys of the numeric variables."""
    categories: tuple[Any, ...]
    codes: tuple[dict[Any, int], ...]
    size: int
    """The number of keys that a row to learn must have; -1 for any."""
    target: Any
    """The key to read if no target is given, or None."""
    labels: dict[Any, float] | None
    weight: Any
    """The key of the weight, or None."""
    least_target: float
    greatest_target: float
    largest_value: float
    largest_weight: float


def readers(plan: Plan) -> tuple[Pack, Point]:
    """`pack(x, y, w, offset)` and `point(x)`, which give None for any row that is not ordinary.

    `point` gives a dict's numbers and then its codes, as doubles; `pack` adds target, weight and offset.
    """
    keys, _, _, size, target, labels, weight, low, high, largest, heaviest = plan
    categories = list(zip(plan.categories, plan.codes, strict=True))
    numbers = operator.itemgetter(*keys) if len(keys) > 1 else lambda x: tuple([x[key] for key in keys])
    features, rest = struct.Struct(f"{len(keys) + len(categories)}d").pack, struct.Struct("3d").pack

    def point(x: Any) -> bytes | None:
        if type(x) is not dict:
            return None
        try:
            values = numbers(x)
            if not (hypot(*values) < largest and _NO_TIMES(map(type, values))):
                return None
            if categories:
                return features(*values, *[codes[x[key]] for key, codes in categories])
            return features(*values)
        except _UNUSUAL:
            return None

    def pack(x: Any, y: Any, w: Any, offset: Any) -> bytes | None:
        data = point(x)
        if data is None or (size >= 0 and len(x) != size):
            return None
        try:
            if y is None and target is not None:
                y = x[target]
            if labels is not None:
                y = labels[y]
            if weight is not None:
                w = x[weight]
            if not _NO_TIMES((type(y), type(w), type(offset))):
                return None
            if hypot(y, offset) < largest and low <= y <= high and 0 <= w <= heaviest:
                return data + rest(y, w, offset)
        except _UNUSUAL:
            pass
        return None

    return pack, point


class Latch:
    """A reentrant lock for `with`, and a way to add a row without taking it. See `_lock.new_lock`.

    It takes `inner`, a plain lock, at once if that is free and no thread is listed in `starved`.
    Otherwise it calls `wait`, which returns with `inner` taken. `turn` changes whenever it is let go.
    """

    __slots__ = ("_depth", "_inner", "_owner", "_starved", "_wait", "turn")

    def __init__(self, inner: Any, starved: list[Any], wait: Callable[[], None]) -> None:
        self._inner, self._starved, self._wait = inner, starved, wait
        self._depth = self._owner = self.turn = 0

    def __enter__(self) -> None:
        if (thread := get_ident()) != self._owner:
            if self._starved or not self._inner.acquire(False):
                self._wait()
            self._owner = thread
        self._depth += 1

    def __exit__(self, kind: object, error: object, traceback: object) -> None:
        self.turn += 1
        self._depth -= 1
        if not self._depth:
            self._owner = 0
            self._inner.release()

    def append(self, turn: int, buffer: bytearray, limit: int, data: bytes | None) -> bool:
        """Add `data` to a `buffer` shorter than `limit`, if nobody has held the lock since that `turn`."""
        if self._depth or data is None:
            return False
        with self._inner:
            if turn != self.turn or len(buffer) >= limit:
                return False
            buffer += data
        return True


class Stepper:
    """Recursive least squares on arrays that it changes in place. The matrices are symmetric.

    A row is loaded into `x[lead:]`, less `origin`; the entries before `lead` are left as they are.
    """

    def __init__(
        self, x: Array, lead: int, origin: Array, theta: Array, inverse: Array, start: Array, metric: Array
    ) -> None:
        from scipy.linalg import blas

        self._x, self._theta, self._inverse, self._start, self._metric = x, theta, inverse.T, start, metric.T
        self._loaded, self._origin = (
            x[lead:].data.cast("B") if len(x) > lead else bytearray(),
            origin if origin.any() else None,
        )
        self._symv, self._dot, self._syr, self._axpy = blas.dsymv, blas.ddot, blas.dsyr, blas.daxpy

    def load(self, data: bytes | bytearray, offset: int) -> float:
        """Load the doubles of `data` from byte `offset` on, and give `x @ theta`."""
        self._loaded[:] = data[offset : offset + len(self._loaded)]
        if self._origin is not None:
            self._axpy(self._origin, self._x, len(self._x), -1.0)
        return self._dot(self._x, self._theta)

    def reach(self) -> tuple[float, float]:
        """`x @ start` and `x @ metric @ x`."""
        return self._dot(self._x, self._start), self._dot(self._x, self._symv(1.0, self._metric, self._x))

    def absorb(self, slope: float, curvature: float) -> None:
        """Add to the quadratic a term in `x @ theta` that has this slope and curvature at `theta`."""
        x = self._x
        direction = self._symv(1.0, self._inverse, x)
        gain = 1.0 / (1.0 + curvature * abs(self._dot(x, direction)))
        self._axpy(direction, self._theta, len(x), -gain * slope)
        self._syr(-gain * curvature, direction, 0, 1, 0, len(x), self._inverse, 1)


def add_to_levels(table: Array, codes: Array, rows: Array, factors: Array) -> bool:
    """Whether each row, times its factor, was added to `table[code]`. Python leaves it to SciPy."""
    return False


def subtract_levels(table: Array, codes: Array, rows: Array) -> bool:
    """Whether `table[code]` was subtracted from each row. Python leaves it to NumPy."""
    return False


def grouped_grams(order: Array, bounds: Array, x: Array, weights: Array, out: Array) -> bool:
    """Whether each group's packed Gram matrix was written to its row of `out`. Python leaves it to BLAS."""
    return False


def decimal_texts(values: Array) -> tuple[Any, Any]:
    """The offsets and the bytes of an Arrow array of the values' texts, right to 15 significant digits.

    The text of a NaN is left open.
    """
    import pyarrow as pa

    numbers = pa.Array.from_buffers(pa.float64(), len(values), [None, pa.py_buffer(values)])
    _, offsets, data = numbers.cast(pa.string()).buffers()
    return offsets, data
