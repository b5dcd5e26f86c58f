"""Reading one row by a plan. `_reader.c` does the same, and a test holds the two together."""

from __future__ import annotations

import struct
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import numpy as np

from streaminfer._loops._twins import twinned

COMPUTED = -1
"""As a step's `place`: the value that the steps before it computed."""
Y, W, OFFSET, FIRST_COLUMN = range(4)
"""The places of a call's arguments. Those of the plan's columns follow."""

# NumPy's scalars that C converts itself: integers, booleans, doubles, and the floats shorter than those.
_SCALARS = {np.dtype(code).type: "i" for code in "bBhHiIlLqQ"}
_SCALARS |= {np.bool_: "b", np.float64: "d", np.float32: "s", np.float16: "s"}

Read = Callable[[Any, Any, Any, Any], bytes | Literal[False] | None]


class Step(NamedTuple):
    """One step of a plan. It leaves one value on a stack, and the stack ends as the packed row."""

    action: str
    """What C does for common values, in place of calling `function`.

    - "number", "written" (a number whose last digit counts), "level", "time" and "id" read a value, and so do
      "float" and "integer", which always call. "id" and "integer" give an int64, and all else a double.
    - "constant" gives `detail`.
    - Any other is the name of arithmetic, which takes its arguments off the stack.
    """
    function: Callable[..., Any] | None = None
    """It defines the step. For a value it gives None if that is missing, and raises if it is new or wrong."""
    place: int = 0
    """Where the value to read is. For arithmetic, the number of arguments."""
    bounds: tuple[float, float] | None = None
    """Those of an ordinary result."""
    detail: Any = None
    """For "level", the codes so far, by type and then by value. For arithmetic, its ufunc if it has one."""
    absent: Any = None
    """What is read if the row lacks the column."""


class Plan(NamedTuple):
    """How to read a row that brings nothing new."""

    columns: tuple[str, ...]
    steps: tuple[Step, ...]
    named: Callable[[Any], dict[str, Any]]
    """Makes a flat dict with text keys of any other kind of row."""
    target: int = Y
    """The place to read if `y` is None."""
    closed: bool = False
    """Whether any further column is something new."""
    skips: bool = True
    """Whether a row may have a missing value."""
    scalars: dict[type, str] = _SCALARS


_READS = frozenset(["number", "written", "level", "time", "id", "float", "integer"])
_ABSENT = object()


@twinned
class RowReader:
    def __init__(self, plan: Plan) -> None:
        codes: list[str] = []
        for action, _, place, *_ in plan.steps:
            taken = place == COMPUTED if action in _READS else place
            codes[len(codes) - taken :] = "q" if action in ("id", "integer") else "d"
        self._plan, self._pack = plan, struct.Struct("".join(codes)).pack
        self._columns = frozenset(plan.columns)

    def read(self, x: Any, y: Any, w: Any, offset: Any, /) -> bytes | Literal[False] | None:
        """The packed row; False if it has a missing value; None if it is not ordinary."""
        try:
            return self._read(x, y, w, offset)
        except Exception:  # The full reader meets it again, and says what is wrong.
            return None

    def _read(self, x: Any, y: Any, w: Any, offset: Any) -> bytes | Literal[False] | None:
        plan = self._plan
        if type(x) is not dict or {*map(type, x)} != {str} or dict in map(type, x.values()):
            x = plan.named(x)
        if plan.closed and not self._columns.issuperset(x):
            return None
        values = [y, w, offset, *[x.get(column, _ABSENT) for column in plan.columns]]
        if y is None:
            values[Y] = values[plan.target]
        stack: list[Any] = []
        for action, function, place, bounds, detail, absent in plan.steps:
            if function is None:
                result = detail
            elif action in _READS:
                result = stack.pop() if place == COMPUTED else values[place]
                if action != "number" or type(result) is not float or result != result:
                    result = function(absent if result is _ABSENT else result)
                if result is None:
                    return False if plan.skips else None
            else:
                result = function(*stack[-place:])
                del stack[-place:]
            if bounds and not bounds[0] <= result <= bounds[1]:
                return None
            stack.append(result)
        return self._pack(*stack)
