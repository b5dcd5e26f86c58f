"""Smooth functions of the terms, for the delta method: a function is replaced by its tangent."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from streaminfer._block import Array
from streaminfer.expressions import _tree
from streaminfer.expressions._expression import smooth_form
from streaminfer.inference._combinations import combine, working_rows
from streaminfer.inference._fit import Fit
from streaminfer.inference._hypotheses import Combination, read_combination


class Linearised(NamedTuple):
    """A contrast as `weights @ terms + constant`, which is its tangent at the estimate if it is curved."""

    label: str
    weights: Array
    constant: float
    near_a_pole: bool = False


def linearised(
    combination: Combination, terms: Sequence[str], fit: Fit, transform: Array, reach: float
) -> Linearised:
    """`reach` is the half-width of an interval, in standard errors."""
    if not isinstance(combination, str) or _tree.degree(tree := smooth_form(combination, terms)) <= 1:
        return Linearised(*read_combination(combination, tuple(terms)))
    estimate = transform @ fit.estimate
    value, gradient = _tangent(tree, estimate)
    if not (math.isfinite(value) and np.isfinite(gradient).all()):
        return Linearised(combination.strip(), np.zeros(len(terms)), math.nan)
    constant = value - float(gradient @ estimate)
    return Linearised(combination.strip(), gradient, constant, _near_a_pole(tree, fit, transform, reach))


def _tangent(tree: _tree.Node, estimate: Array) -> tuple[float, Array]:
    """The function's value at the reported terms `estimate`, and its gradient; NaN outside its domain."""
    value, entries, _ = _tree.evaluate(tree, estimate.tolist(), 1)
    gradient = np.zeros(len(estimate))
    gradient[list(entries)] = list(entries.values())
    return value, gradient


def _near_a_pole(tree: _tree.Node, fit: Fit, transform: Array, reach: float) -> bool:
    """Whether something that the function divides by, or takes the logarithm of, may be zero.

    Each is followed for `reach` standard errors, in the direction in which the estimate changes it most.
    """
    if fit.covariance is None or math.isinf(reach):
        return False
    estimate = transform @ fit.estimate
    for part in _poles(tree):
        value, gradient = _tangent(part, estimate)
        row = working_rows(gradient, transform)
        if not (error := combine(fit, row[None])[1][0]) > 0:
            continue
        step = transform @ (fit.covariance @ row) / error * reach
        for share in np.linspace(-1.0, 1.0, 17):
            there = _tree.evaluate(part, (estimate + share * step).tolist(), 0).value
            if not there * math.copysign(1.0, value) > 0:
                return True
    return False


def _poles(node: _tree.Node) -> Iterator[_tree.Node]:
    """The parts of `node` at whose zeros it is infinite."""
    if isinstance(node, _tree.Power) and isinstance(node.exponent, float) and node.exponent < 0:
        yield from _factors(node.base)
    elif isinstance(node, _tree.Call) and node.function == "log":
        yield from _factors(node.argument)
    elif isinstance(node, _tree.Call) and node.function == "log1p":
        yield _tree.Sum((1.0, node.argument))
    for child in _tree.children(node):
        yield from _poles(child)


def _factors(node: _tree.Node) -> Iterator[_tree.Node]:
    """The parts at whose zeros `node` is zero. A square touches zero with no change of sign."""
    if isinstance(node, _tree.Product):
        for part in node.parts:
            yield from _factors(part)
    elif isinstance(node, _tree.Power) and isinstance(node.exponent, float):
        yield from _factors(node.base)
    else:
        yield node
