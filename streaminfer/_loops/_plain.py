"""The inner loops in Python. The C files must do the same, and a test holds the two together."""

from __future__ import annotations

import math
from collections.abc import Callable
from threading import get_ident
from typing import Any

from numpy.typing import NDArray

from streaminfer._loops._reader import Read

Array = NDArray[Any]


class Latch:
    """A reentrant lock for `with`. See `_lock.new_lock`.

    It takes `inner`, a plain lock, at once if that is free and no thread is listed in `starved`.
    Otherwise it calls `wait`, which returns with `inner` taken.
    """

    __slots__ = ("_depth", "_inner", "_owner", "_starved", "_wait")

    def __init__(self, inner: Any, starved: list[Any], wait: Callable[[], None]) -> None:
        self._inner, self._starved, self._wait = inner, starved, wait
        self._depth = self._owner = 0

    def __enter__(self) -> None:
        if (thread := get_ident()) != self._owner:
            if self._starved or not self._inner.acquire(False):
                self._wait()
            self._owner = thread
        self._depth += 1

    def __exit__(self, kind: object, error: object, traceback: object) -> None:
        self._depth -= 1
        if not self._depth:
            self._owner = 0
            self._inner.release()


class Lane:
    """The way of an ordinary row through a model. Only the holder of the model's lock may set its fields."""

    def __init__(self) -> None:
        self.pack: Read | None = None
        self.point: Read | None = None
        """With `pack`, the readers of the plans to predict by and to learn by."""
        self.follow: Callable[[bytearray, bytes], Any] | None = None
        """A `Follower`'s `predict`."""
        self.staged = bytearray()
        self.limit = 0
        """The length of `staged` at which the next row completes a block."""
        self.gaps = 0
        """How many rows were skipped for a missing value."""

    def learn(self, lock: Latch, x: Any, y: Any, w: Any, offset: Any, /) -> bool:
        """Stage or skip a row. False if it is not ordinary, or completes a block, or the plan changed.

        C does not take the lock: it adds the row in one atomic step, if no other thread holds that.
        """
        pack = self.pack
        if pack is None or (data := pack(x, y, w, offset)) is None:
            return False
        with lock:
            if data is False:
                self.gaps += 1
            elif pack is self.pack and len(self.staged) < self.limit:
                self.staged += data
            else:
                return False
        return True

    def predict(self, lock: Latch, x: Any, offset: Any, /) -> Any:
        """The linear predictor; NaN for a missing value; None if the row or the model needs more work."""
        with lock:
            if self.point is None or (point := self.point(x, None, None, offset)) is None:
                return None
            return math.nan if point is False else self.follow and self.follow(self.staged, point)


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
