"""The inner loops in Python. The C files must do the same, and a test holds the two together."""

from __future__ import annotations

from collections.abc import Callable
from threading import get_ident
from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]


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

    def append(self, turn: int, buffer: bytearray, limit: int, data: object) -> bool:
        """Add `data` to a `buffer` shorter than `limit`, if nobody has held the lock since that `turn`."""
        if self._depth or not isinstance(data, bytes):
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
