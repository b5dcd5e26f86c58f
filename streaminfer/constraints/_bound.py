"""Constraints tied to a model's terms: numbers in a method's coordinates."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from streaminfer._block import Array
from streaminfer.expressions import _tree


class Curve(Protocol):
    """Curved constraints as functions of the reported terms. They are NaN outside their domain."""

    def value(self, beta: Array) -> Array: ...

    def jacobian(self, beta: Array) -> Array: ...

    def hessian(self, beta: Array, multipliers: Array) -> Array: ...


@dataclass(frozen=True)
class Group:
    """What one constraint, as given, comes to: linear rows over the reported terms, or a curve.

    With neither it is waiting, and `note` says for what.
    """

    labels: Sequence[str]
    equality: Sequence[bool]
    affine: tuple[Array, Array] | None = None
    curve: Curve | None = None
    quadratic: bool = False
    note: str = ""


@dataclass(frozen=True)
class TreeCurve:
    tree: _tree.Node

    def value(self, beta: Array) -> Array:
        return np.array([_tree.evaluate(self.tree, beta.tolist(), 0).value])

    def jacobian(self, beta: Array) -> Array:
        row = np.zeros((1, len(beta)))
        for index, entry in _tree.evaluate(self.tree, beta.tolist(), 1).gradient.items():
            row[0, index] = entry
        return row

    def hessian(self, beta: Array, multipliers: Array) -> Array:
        matrix = np.zeros((len(beta), len(beta)))
        for pair, entry in _tree.evaluate(self.tree, beta.tolist(), 2).hessian.items():
            matrix[pair] = entry
        return multipliers[0] * matrix


class Bound:
    """The `BoundConstraints` that `Constraints.bind` gives.

    Where `linear` is true, `value(theta)` is `matrix @ theta + offset`. `quadratic` marks the rows whose
    Hessian is known to be constant. `limits` are the bounds set on single reported terms. A curve is NaN
    outside its domain; a user's function that raises becomes a `CallableError`.
    """

    def __init__(self, groups: Sequence[Group], transform: Array) -> None:
        self.labels = tuple(label for group in groups for label in group.labels)
        count, width = len(self.labels), len(transform)
        self.equality = np.array([flag for group in groups for flag in group.equality], dtype=bool)
        self.linear, self.quadratic = np.ones(count, dtype=bool), np.ones(count, dtype=bool)
        self.waiting = np.zeros(count, dtype=bool)
        self.offset = np.zeros(count)
        self._transform = transform
        self._curves: list[tuple[slice, Curve]] = []
        reported = np.zeros((count, width))
        rows = slice(0, 0)
        for group in groups:
            rows = slice(rows.stop, rows.stop + len(group.labels))
            if group.affine is not None:
                reported[rows], self.offset[rows] = group.affine
            elif group.curve is not None:
                self._curves.append((rows, group.curve))
                self.linear[rows], self.quadratic[rows] = False, group.quadratic
            else:
                self.waiting[rows] = True
        self.matrix = reported @ transform
        self.limits = _limits(reported, self.offset, self.equality)

    def value(self, theta: Array) -> Array:
        values = self.matrix @ theta + self.offset
        for rows, curve in self._curves:
            values[rows] = curve.value(self._transform @ theta)
        return values

    def jacobian(self, theta: Array) -> Array:
        jacobian = self.matrix.copy()
        for rows, curve in self._curves:
            jacobian[rows] = curve.jacobian(self._transform @ theta) @ self._transform
        return jacobian

    def hessian(self, theta: Array, multipliers: Array) -> Array:
        pulling = [(rows, curve) for rows, curve in self._curves if multipliers[rows].any()]
        if not pulling:
            return np.zeros((len(theta), len(theta)))
        beta = self._transform @ theta
        total = sum(curve.hessian(beta, multipliers[rows]) for rows, curve in pulling)
        return self._transform.T @ total @ self._transform


def _limits(matrix: Array, offset: Array, equality: Array) -> tuple[Array, Array]:
    lower, upper = np.full(matrix.shape[1], -np.inf), np.full(matrix.shape[1], np.inf)
    for row in np.flatnonzero(np.count_nonzero(matrix, axis=1) == 1):
        (term,) = np.flatnonzero(matrix[row])
        limit = -offset[row] / matrix[row, term] + 0.0
        if equality[row] or matrix[row, term] < 0:
            lower[term] = max(lower[term], limit)
        if equality[row] or matrix[row, term] > 0:
            upper[term] = min(upper[term], limit)
    return lower, upper
