"""Which of a formula's numeric variables are polynomials in the others, as `I(x ** 2)` is in `x`.

Coefficients are exact fractions: the terms of a timestamp's square cancel to more digits than a float has.
"""

from __future__ import annotations

import functools
from collections import Counter
from collections.abc import Iterable, Mapping
from fractions import Fraction
from typing import Any

from streaminfer.features._arithmetic import Program, arity
from streaminfer.features._terms import Factor

Monomial = tuple[str, ...]
"""The variables of a product, sorted, each as often as its power."""
Polynomial = dict[Monomial, Fraction]
_Steps = tuple[tuple[str, Any], ...]

# Larger polynomials are taken as they are, like any other function.
_MOST_DEGREE = 12
_MOST_TERMS = 256


def added(left: Mapping[Any, Fraction], right: Mapping[Any, Fraction], times: Any = 1) -> dict[Any, Fraction]:
    """`left + times * right`, without the terms that cancel."""
    total = dict(left)
    for key, value in right.items():
        total[key] = total.get(key, 0) + times * value
    return {key: value for key, value in total.items() if value}


def product(factors: Iterable[Polynomial]) -> Polynomial | None:
    """None if it is too large."""
    result: Polynomial = {(): Fraction(1)}
    for factor in factors:
        left, result = result, {}
        for monomial, weight in factor.items():
            result = added(result, {tuple(sorted(key + monomial)): v for key, v in left.items()}, weight)
        if len(result) > _MOST_TERMS or any(len(monomial) > _MOST_DEGREE for monomial in result):
            return None
    return result


def leading(polynomial: Polynomial) -> Monomial | None:
    """The term of the highest degree, if there is only one and it is no constant."""
    top = max(polynomial, key=len, default=())
    return top if top and Counter(map(len, polynomial))[len(top)] == 1 else None


@functools.lru_cache(maxsize=64)
def polynomials_of(factors: tuple[tuple[Factor, _Steps], ...]) -> dict[str, Polynomial]:
    """Each factor, given with its steps, as a polynomial in those that are no polynomial in others."""
    known: dict[_Steps, Polynomial] = {}
    found = {}
    for factor, steps in sorted(factors, key=lambda pair: (len(_core(pair[1])), len(pair[1]))):
        polynomial = _evaluated(steps, known)
        if polynomial is None:
            polynomial = known[steps] = {(factor.name,): Fraction(1)}
            # With I(x / 10) in the model, x is ten times that.
            core = _core(steps)
            line = _evaluated(steps, {core: polynomial}) or {}
            if slope := line.get((factor.name,)):
                known.setdefault(
                    core, added({(factor.name,): 1 / slope}, {(): line.get((), Fraction())}, -1 / slope)
                )
        found[factor.name] = polynomial
    return found


def steps_of(factor: Factor) -> _Steps:
    return factor.compute.steps if isinstance(factor.compute, Program) else (("column", factor.columns[0]),)


def _core(steps: _Steps) -> _Steps:
    """`steps` without the numbers that are added to their result, or that multiply or divide it."""
    while len(steps) > 2 and steps[-1] in [("apply", symbol) for symbol in "+-*/"]:
        if steps[-2][0] == "number":
            steps = steps[:-2]
        elif steps[0][0] == "number" and steps[-1][1] != "/" and _is_one_value(steps[1:-1]):
            steps = steps[1:-1]
        else:
            break
    return steps


def _is_one_value(steps: _Steps) -> bool:
    depth = 0
    for kind, value in steps:
        depth += 1 - (arity(value) if kind == "apply" else 0)
        if depth < 1:
            return False
    return depth == 1


def _evaluated(steps: _Steps, known: Mapping[_Steps, Polynomial]) -> Polynomial | None:
    """The polynomial that `steps` compute from the `known` expressions, or None."""
    lengths = set(map(len, known))
    stack: list[tuple[int, Polynomial | None]] = []
    for stop, (kind, value) in enumerate(steps, 1):
        start = stop - 1
        result: Polynomial | None = None
        if kind == "number":
            result = {(): Fraction(value)}
        elif kind == "apply":
            starts, arguments = zip(*stack[-arity(value) :], strict=True)
            del stack[-arity(value) :]
            start, result = starts[0], None if None in arguments else _applied(value, *arguments)
        if result is not None and any(
            max(v.as_integer_ratio(), key=abs).bit_length() > 900 for v in result.values()
        ):
            result = None
        stack.append((start, known.get(steps[start:stop], result) if stop - start in lengths else result))
    return stack[0][1]


def _applied(
    name: str, left: Polynomial, right: Polynomial | None = None, *_: Polynomial
) -> Polynomial | None:
    if right is None:
        return (
            added({}, left, -1) if name == "negative" else product([left] * 2) if name == "square" else None
        )
    if name in ("+", "-"):
        return added(left, right, 1 if name == "+" else -1)
    if name == "*":
        return product([left, right])
    number = right[()] if set(right) == {()} else 0
    if name == "/" and number:
        return added({}, left, 1 / number)
    if name in ("**", "power") and number in range(1, _MOST_DEGREE + 1):
        return product([left] * int(number))
    return None
