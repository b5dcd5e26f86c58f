"""The arithmetic that a formula may do on columns."""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from streaminfer._block import Array
from streaminfer.features._terms import Factor


def _test(function: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    """A comparison that gives 0 or 1, and NaN for a missing value."""
    return lambda a, b: np.where((a != a) | (b != b), np.nan, function(a, b))[()]


def _where(condition: Any, a: Any, b: Any) -> Any:
    return np.where(np.isnan(condition), np.nan, np.where(condition, a, b))[()]


COMPARISONS = {
    "<": _test(operator.lt),
    "<=": _test(operator.le),
    ">": _test(operator.gt),
    ">=": _test(operator.ge),
    "==": _test(operator.eq),
    "!=": _test(operator.ne),
}
_TESTS = {**COMPARISONS, "&": _test(np.logical_and), "|": _test(np.logical_or)}
_OPERATORS: dict[str, Callable[[Any, Any], Any]] = {
    **_TESTS,
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "//": operator.floordiv,
    "%": operator.mod,
    "**": np.power,
}

_UNARY = (
    *("log", "log1p", "log2", "log10", "exp", "expm1", "sqrt", "cbrt", "square", "abs", "absolute"),
    *("sign", "floor", "ceil", "negative", "sin", "cos", "tan", "tanh", "arcsinh"),
)
# Name -> the function and its number of arguments.
FUNCTIONS: dict[str, tuple[Callable[..., Any], int]] = {
    **{name: (getattr(np, name), 1) for name in _UNARY},
    **{name: (getattr(np, name), 2) for name in ("power", "minimum", "maximum")},
    "clip": (np.clip, 3),
    "where": (_where, 3),
}
_STEPS = {**FUNCTIONS, **{symbol: (function, 2) for symbol, function in _OPERATORS.items()}}
# Those whose result can jump with the last digit of a value.
_JUMPS = {*_TESTS, "//", "%", "floor", "ceil", "sign", "where"}
_EXACT_ON_INTEGERS = {*COMPARISONS, "+", "-", "*", "//", "%", "negative", "abs", "absolute"}


@dataclass(frozen=True)
class Program:
    """Arithmetic in postfix order. A step is ("column", name), ("number", value) or ("apply", name)."""

    steps: tuple[tuple[str, Any], ...]

    def __call__(self, columns: Mapping[str, Any]) -> Any:
        return self.run(columns, np.float64, apply_step)

    @property
    def is_test(self) -> bool:
        kind, value = self.steps[-1]
        return kind == "apply" and value in _TESTS

    @functools.cached_property
    def jumps(self) -> bool:
        return any(kind == "apply" and value in _JUMPS for kind, value in self.steps)

    def run(
        self, columns: Mapping[str, Any], literal: Callable[[Any], Any], apply: Callable[..., Any]
    ) -> Any:
        stack: list[Any] = []
        with np.errstate(all="ignore"):
            for kind, value in self.steps:
                if kind == "apply":
                    count = _STEPS[value][1]
                    stack[-count:] = [apply(value, *stack[-count:])]
                else:
                    stack.append(columns[value] if kind == "column" else literal(value))
        return stack[0]


def arity(step: str) -> int:
    """How many values a function or an operator takes."""
    return _STEPS[step][1]


def jumps(factor: Factor) -> bool:
    """Whether the factor must read its columns as they were written, to the last digit."""
    return isinstance(factor.compute, Program) and factor.compute.jumps


def exactly(factor: Factor, columns: Mapping[str, Array]) -> Any:
    """A computed factor at arrays of Python's numbers, whose integers keep every digit."""
    assert isinstance(factor.compute, Program)
    try:
        return factor.compute.run(columns, exact_literal, apply_exactly).astype(np.float64)
    except OverflowError:
        return np.array([np.inf])


def exact_literal(value: float) -> Array:
    return np.array([int(value) if value == int(value) else float(value)], dtype=object)


def apply_exactly(name: str, *values: Array) -> Array:
    if name in ("//", "%"):
        values = values[0], np.where(values[1] == 0, np.nan, values[1])
    elif name not in _EXACT_ON_INTEGERS:
        values = tuple(value.astype(np.float64) for value in values)
    return apply_step(name, *values).astype(object)


def apply_to_floats(name: str, *values: float) -> float:
    with np.errstate(all="ignore"):
        return float(apply_step(name, *map(np.float64, values)))


def ufunc_of(name: str) -> np.ufunc | None:
    """The ufunc behind a step, if it has one whose inner loop C knows how to find."""
    function = {"//": np.floor_divide, "%": np.remainder}.get(name, _STEPS[name][0])
    return function if isinstance(function, np.ufunc) and np.__version__.startswith("2.") else None


def apply_step(name: str, *values: Any) -> Any:
    return _STEPS[name][0](*values)
