"""The derivative of a formula's arithmetic in one of the columns that it reads."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from streaminfer.features._arithmetic import Program, apply_step
from streaminfer.features._terms import Factor

# For each step, its derivative in each argument, given the result and then the arguments. A step that is not
# here only jumps, as a comparison or `floor` does, and is flat in between.
_PARTIALS: dict[str, tuple[Callable[..., Any] | None, ...]] = {
    "+": (lambda r, a, b: 1.0, lambda r, a, b: 1.0),
    "-": (lambda r, a, b: 1.0, lambda r, a, b: -1.0),
    "*": (lambda r, a, b: b, lambda r, a, b: a),
    "/": (lambda r, a, b: 1 / b, lambda r, a, b: -r / b),
    "%": (lambda r, a, b: 1.0, lambda r, a, b: -np.floor(a / b)),
    "**": (lambda r, a, b: b * a ** (b - 1), lambda r, a, b: np.where(r == 0, 0.0, r * np.log(a))),
    "negative": (lambda r, a: -1.0,),
    "log": (lambda r, a: 1 / a,),
    "log1p": (lambda r, a: 1 / (1 + a),),
    "log2": (lambda r, a: 1 / (math.log(2) * a),),
    "log10": (lambda r, a: 1 / (math.log(10) * a),),
    "exp": (lambda r, a: r,),
    "expm1": (lambda r, a: r + 1,),
    "sqrt": (lambda r, a: 0.5 / r,),
    "cbrt": (lambda r, a: 1 / (3 * r * r),),
    "square": (lambda r, a: 2 * a,),
    "abs": (lambda r, a: np.sign(a),),
    "sin": (lambda r, a: np.cos(a),),
    "cos": (lambda r, a: -np.sin(a),),
    "tan": (lambda r, a: 1 + r * r,),
    "tanh": (lambda r, a: 1 - r * r,),
    "arcsinh": (lambda r, a: 1 / np.hypot(a, 1),),
    # At a corner each of these has the mean of its two slopes, as a central difference would.
    "maximum": (lambda r, a, b: _above(a, b), lambda r, a, b: _above(b, a)),
    "minimum": (lambda r, a, b: _above(b, a), lambda r, a, b: _above(a, b)),
    "clip": (
        lambda r, a, low, high: _above(a, low) * _above(high, a),
        lambda r, a, low, high: _above(low, a),
        lambda r, a, low, high: _above(a, high),
    ),
    "where": (None, lambda r, test, a, b: 1.0 * (test != 0), lambda r, test, a, b: 1.0 * (test == 0)),
}
_PARTIALS |= {"power": _PARTIALS["**"], "absolute": _PARTIALS["abs"]}
_NEED_RESULT = {"/", "**", "power", "exp", "expm1", "sqrt", "cbrt", "tan", "tanh"}


def _above(a: Any, b: Any) -> Any:
    return (1 + np.sign(a - b)) / 2


def derivative(factor: Factor, column: str, columns: Mapping[str, Any]) -> Any:
    """That of a computed factor in `column`, at the values `columns`. None if it only jumps with it."""
    assert isinstance(factor.compute, Program)
    pairs = {
        name: (functools.partial(columns.__getitem__, name), 1.0 if name == column else None)
        for name in factor.columns
    }
    return factor.compute.run(pairs, lambda number: (lambda: np.float64(number), None), _chained)[1]


def _chained(step: str, *pairs: tuple[Any, Any]) -> tuple[Any, Any]:
    """A step on pairs of a value and its derivative, which is None where it is zero everywhere.

    A value is given by a function, since the last step's is seldom needed.
    """
    values = [value() for value, _ in pairs]
    result = apply_step(step, *values) if step in _NEED_RESULT else None
    total = None
    for partial, (_, inner) in zip(_PARTIALS.get(step, ()), pairs, strict=False):
        if partial is not None and inner is not None:
            part = outer = partial(result, *values)
            if np.ndim(inner):
                # A branch that is not taken may be undefined.
                part = np.where((outer == 0) | (inner == 0), 0.0, outer * inner)
            elif inner != 1:
                part = outer * inner
            total = part if total is None else total + part
    return (lambda: apply_step(step, *values) if result is None else result), total
