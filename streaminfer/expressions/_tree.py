"""Arithmetic over coefficients as a tree, with exact first and second derivatives."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias


@dataclass(frozen=True)
class Name:
    """A term. `call` is what `log(x)` means if no term has that name: the log of x's coefficient."""

    text: str
    call: Call | None = None


@dataclass(frozen=True)
class Variable:
    index: int


@dataclass(frozen=True)
class Sum:
    parts: tuple[Node, ...]


@dataclass(frozen=True)
class Product:
    parts: tuple[Node, ...]


@dataclass(frozen=True)
class Power:
    base: Node
    exponent: Node


@dataclass(frozen=True)
class Call:
    function: str
    argument: Node


Node: TypeAlias = float | Name | Variable | Sum | Product | Power | Call

# Each function with its first and second derivative.
FUNCTIONS: dict[str, tuple[Callable[[float], float], ...]] = {
    "exp": (math.exp, math.exp, math.exp),
    "log": (math.log, lambda u: 1 / u, lambda u: -1 / u**2),
    "log1p": (math.log1p, lambda u: 1 / (1 + u), lambda u: -1 / (1 + u) ** 2),
    "sqrt": (math.sqrt, lambda u: 0.5 / math.sqrt(u), lambda u: -0.25 / (u * math.sqrt(u))),
    "sin": (math.sin, math.cos, lambda u: -math.sin(u)),
    "cos": (math.cos, lambda u: -math.sin(u), lambda u: -math.cos(u)),
}


class Jet(NamedTuple):
    """A value with the entries of its gradient and Hessian that need not be zero."""

    value: float
    gradient: dict[int, float]
    hessian: dict[tuple[int, int], float]


def negated(node: Node) -> Node:
    return -node if isinstance(node, float) else Product((-1.0, node))


def children(node: Node) -> tuple[Node, ...]:
    if isinstance(node, Sum | Product):
        return node.parts
    if isinstance(node, Power):
        return node.base, node.exponent
    return (node.argument,) if isinstance(node, Call) else ()


def names(node: Node) -> Iterator[str]:
    """The names that `resolved` has left."""
    if isinstance(node, Name):
        yield node.text
    for child in children(node):
        yield from names(child)


def resolved(node: Node, lookup: Callable[[str], Node | None]) -> Node:
    """`node` with each name that `lookup` knows replaced, and with constants folded."""
    if isinstance(node, Name):
        found = lookup(node.text)
        if found is not None or node.call is None:
            return node if found is None else found
        called = resolved(node.call, lookup)
        return node if any(names(called)) else called
    parts = tuple(resolved(child, lookup) for child in children(node))
    if isinstance(node, Sum | Product):
        node = type(node)(parts)
    elif isinstance(node, Power):
        node = Power(*parts)
    elif isinstance(node, Call):
        node = Call(node.function, parts[0])
    if parts and all(isinstance(part, float) for part in parts):
        return evaluate(node, (), 0).value
    return node


def degree(node: Node) -> float:
    """The degree of a resolved tree as a polynomial; infinite if it is none."""
    if isinstance(node, float):
        return 0
    if isinstance(node, Name | Variable):
        return 1
    if isinstance(node, Sum):
        return max(map(degree, node.parts))
    if isinstance(node, Product):
        return sum(map(degree, node.parts))
    if isinstance(node, Power) and node.exponent in (1.0, 2.0):
        return degree(node.base) * (1 if node.exponent == 1.0 else 2)
    return math.inf


def is_finite(node: Node) -> bool:
    """Whether every constant of a resolved tree is."""
    return math.isfinite(node) if isinstance(node, float) else all(map(is_finite, children(node)))


def evaluate(node: Node, point: Sequence[float], order: int) -> Jet:
    """The value of a resolved tree and its derivatives up to `order`; NaN outside its domain."""
    if isinstance(node, float):
        return Jet(node, {}, {})
    if isinstance(node, Variable):
        return Jet(point[node.index], {node.index: 1.0} if order else {}, {})
    if isinstance(node, Sum):
        return _combine([(1.0, evaluate(part, point, order)) for part in node.parts])
    if isinstance(node, Product):
        return _product(node.parts, point, order)
    if isinstance(node, Call):
        return _chain(evaluate(node.argument, point, order), FUNCTIONS[node.function], order)
    assert isinstance(node, Power)
    if not isinstance(node.exponent, float):
        return evaluate(Call("exp", Product((node.exponent, Call("log", node.base)))), point, order)
    k = node.exponent
    derivatives = (
        lambda u: math.pow(u, k),
        lambda u: k * math.pow(u, k - 1) if k != 0 else 0.0,
        lambda u: k * (k - 1) * math.pow(u, k - 2) if k not in (0, 1) else 0.0,
    )
    return _chain(evaluate(node.base, point, order), derivatives, order)


def _combine(weighted: Sequence[tuple[float, Jet]]) -> Jet:
    value = 0.0
    gradient: dict[int, float] = {}
    hessian: dict[tuple[int, int], float] = {}
    for weight, jet in weighted:
        value += weight * jet.value
        for index, entry in jet.gradient.items():
            gradient[index] = gradient.get(index, 0.0) + weight * entry
        for pair, entry in jet.hessian.items():
            hessian[pair] = hessian.get(pair, 0.0) + weight * entry
    return Jet(value, gradient, hessian)


def _add_outer(hessian: dict[tuple[int, int], float], weight: float, left: Jet, right: Jet) -> None:
    for i, first in left.gradient.items():
        for j, second in right.gradient.items():
            hessian[i, j] = hessian.get((i, j), 0.0) + weight * first * second


def _product(parts: Sequence[Node], point: Sequence[float], order: int) -> Jet:
    if len(parts) == 1:
        return evaluate(parts[0], point, order)
    half = len(parts) // 2
    left, right = _product(parts[:half], point, order), _product(parts[half:], point, order)
    _, gradient, hessian = _combine([(right.value, left), (left.value, right)])
    if order > 1:
        _add_outer(hessian, 1.0, left, right)
        _add_outer(hessian, 1.0, right, left)
    return Jet(left.value * right.value, gradient, hessian)


def _chain(inner: Jet, derivatives: Sequence[Callable[[float], float]], order: int) -> Jet:
    def at(k: int) -> float:
        try:
            return derivatives[k](inner.value)
        except (ArithmeticError, ValueError):
            return math.nan

    if not order:
        return Jet(at(0), {}, {})
    _, gradient, hessian = _combine([(at(1), inner)])
    if order > 1:
        _add_outer(hessian, at(2), inner, inner)
    return Jet(at(0), gradient, hessian)
