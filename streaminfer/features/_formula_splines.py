"""The arguments of `bs(...)` and `cr(...)`, as patsy takes them."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from streaminfer._text import did_you_mean
from streaminfer.features._formula_tokens import Token, Tokens
from streaminfer.features._splines import Spline

ARGUMENTS = {
    "bs": ("df", "knots", "degree", "include_intercept", "lower_bound", "upper_bound"),
    "cr": ("df", "knots", "lower_bound", "upper_bound", "constraints"),
}
_WORDS = {"True": True, "TRUE": True, "False": False, "FALSE": False, "None": None}
_MOST_COLUMNS, _MOST_DEGREE = 500, 5


def read_spline(tokens: Tokens, call: Token, argument: str, number: Callable[[], float]) -> Spline:
    """Read what follows a spline's first argument. `number` reads arithmetic that uses no column."""
    names, given = ARGUMENTS[call.text], dict[str, Any]()
    while tokens.accept(",") and tokens.peek().text != ")":
        first = tokens.peek()
        name = names[len(given)] if len(given) < len(names) else ""
        if tokens.peek(1).text == "=":
            name, _ = tokens.take().text, tokens.take()
        if name not in names:
            hint = did_you_mean(name, names)
            raise tokens.error(f"{call.text} takes {', '.join(names)}.{hint}", first.position)
        if name in given:
            raise tokens.error(f"{name} is given twice.", first.position)
        given[name] = _value(tokens, name, number)
    try:
        return _checked(call.text, argument, **{k: v for k, v in given.items() if v is not None})
    except ValueError as error:
        raise tokens.error(str(error), call.position) from None


def _value(tokens: Tokens, name: str, number: Callable[[], float]) -> Any:
    if tokens.peek().text == "None" or (name == "include_intercept" and tokens.peek().text in _WORDS):
        return _WORDS[tokens.take().text]
    if name == "include_intercept":
        raise tokens.unexpected("True or False")
    if name == "constraints":
        if tokens.peek().kind != "string" or tokens.peek().content != "center":
            raise tokens.unexpected("'center'")
        return tokens.take().content
    if name != "knots":
        return number()
    if not (opening := tokens.accept("[", "(")):
        raise tokens.unexpected("a list of numbers, such as [10, 20]")
    closing, knots = "]" if opening.text == "[" else ")", []
    while not tokens.accept(closing):
        knots.append(number())
        if not tokens.accept(",") and tokens.peek().text != closing:
            raise tokens.unexpected(f"a comma or {closing}")
    return tuple(sorted(knots))


def _checked(
    function: str,
    argument: str,
    df: float | None = None,
    knots: tuple[float, ...] | None = None,
    degree: float = 3,
    include_intercept: bool = False,
    lower_bound: float | None = None,
    upper_bound: float | None = None,
    constraints: str | None = None,
) -> Spline:
    if degree not in range(_MOST_DEGREE + 1):
        raise ValueError(f"degree must be a whole number from 0 to {_MOST_DEGREE}.")
    if df is None and knots is None:
        raise ValueError(
            f"{function} needs df, its number of columns, or knots: {function}({argument}, df=5)."
        )
    rest = lower_bound, upper_bound, int(degree), include_intercept, constraints is not None
    fewest = Spline(function, argument, 0, None, *rest).width
    if df is not None and df not in range(max(fewest, 1), _MOST_COLUMNS + 1):
        raise ValueError(f"df must be a whole number from {max(fewest, 1)} to {_MOST_COLUMNS} here.")
    spline = Spline(function, argument, int(df or 0) - fewest if knots is None else len(knots), knots, *rest)
    if df is not None and df != spline.width:
        raise ValueError(f"These knots make {spline.width} columns, but df is {df:g}. Give one of the two.")
    if not 1 <= spline.width <= _MOST_COLUMNS:
        raise ValueError(f"A spline has from 1 to {_MOST_COLUMNS} columns, and this has {spline.width}.")
    lower = -math.inf if lower_bound is None else lower_bound
    upper = math.inf if upper_bound is None else upper_bound
    if lower >= upper:
        raise ValueError("lower_bound must be less than upper_bound.")
    if not spline.are_usable(np.array(knots or ()), lower, upper):
        raise ValueError("The knots must differ from one another, and lie between the bounds, not on them.")
    return spline
