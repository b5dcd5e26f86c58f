"""SciPy's `Bounds`, `LinearConstraint` and `NonlinearConstraint`, over the reported terms in order."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from streaminfer._block import Array
from streaminfer._text import listing
from streaminfer.constraints._bound import Group
from streaminfer.errors import CallableError, ConstraintError

# How many more terms a function that fails is tried with, to see whether it is only waiting for them.
_LOOK_AHEAD = 256


@dataclass(frozen=True)
class _Sides:
    """`lower <= f <= upper` as scalar constraints `signs * (f[rows] - bounds)`, each `= 0` or `<= 0`."""

    rows: Array
    signs: Array
    bounds: Array
    equality: list[bool]

    @classmethod
    def of(cls, lower: Array, upper: Array, size: int) -> _Sides:
        sides = []
        for row, (low, high) in enumerate(
            zip(np.broadcast_to(lower, size), np.broadcast_to(upper, size), strict=True)
        ):
            if -np.inf < low < high:
                sides.append((row, -1.0, low, False))
            if high < np.inf:
                sides.append((row, 1.0, high, low == high))
        rows, signs, bounds, equality = np.array(sides, dtype=float).reshape(-1, 4).T
        return cls(rows.astype(int), signs, bounds, equality.astype(bool).tolist())

    def labels(self, names: Sequence[str]) -> list[str]:
        return [
            f"{names[row]} {'=' if equal else '<=' if sign > 0 else '>='} {bound:g}"
            for row, sign, bound, equal in zip(self.rows, self.signs, self.bounds, self.equality, strict=True)
        ]


class ScipyConstraint:
    """One of SciPy's objects, checked and copied."""

    def __init__(self, source: Any, position: int) -> None:
        from scipy import optimize, sparse

        self.name = f"constraint {position + 1} ({type(source).__name__})"
        self.curved = isinstance(source, optimize.NonlinearConstraint)
        self._matrix: Array | None = None
        try:
            limits = np.broadcast_arrays(np.atleast_1d(source.lb), np.atleast_1d(source.ub))
            self._lower, self._upper = (np.array(limit, dtype=float) for limit in limits)
            if isinstance(source, optimize.LinearConstraint):
                self._matrix = np.array(
                    source.A.toarray() if sparse.issparse(source.A) else source.A, dtype=float
                )
        except (TypeError, ValueError) as error:
            raise ConstraintError(f"Cannot read {self.name}: {error}") from error
        lower, upper = self._lower, self._upper
        if lower.ndim != 1 or not ((lower <= upper) & (lower < np.inf) & (upper > -np.inf)).all():
            raise ConstraintError(f"The limits of {self.name} must be numbers or vectors with lb <= ub.")
        if self._matrix is not None and not np.isfinite(self._matrix).all():
            raise ConstraintError(f"The matrix of {self.name} must be finite.")
        if self.curved:
            if not callable(source.fun):
                raise ConstraintError(f"The function of {self.name} is not callable.")
            # SciPy's defaults are the name of a finite-difference scheme and a quasi-Newton object.
            self._functions = [f if callable(f) else None for f in (source.fun, source.jac, source.hess)]
        self.equality = _Sides.of(lower, upper, len(lower)).equality

    def group(self, terms: Sequence[str], references: Sequence[str], start: Array | None) -> Group:
        if self.curved:
            return self._curved_group(terms, start)
        matrix = self._matrix
        if matrix is None:
            matrix = np.eye(len(self._lower) if len(self._lower) > 1 else len(terms))
        if matrix.shape[1] != len(terms):
            mismatch = f"{self.name} is over {matrix.shape[1]} terms, but the model has {_counted(terms)}"
            if matrix.shape[1] < len(terms):
                raise ConstraintError(f"The {mismatch}. Constraints written as text need no positions.")
            return self._waiting(f"The {mismatch}.")
        sides = _Sides.of(self._lower, self._upper, len(matrix))
        affine = sides.signs[:, None] * matrix[sides.rows], -sides.signs * sides.bounds
        return Group(sides.labels([_spelt(row, terms) for row in matrix]), sides.equality, affine)

    def check_names(self, terms: Sequence[str], categories: Sequence[str]) -> None:
        note = self.group(terms, (), None).note
        if note and not categories:
            raise ConstraintError(note)

    def _waiting(self, note: str) -> Group:
        return Group([self.name] * len(self.equality), self.equality, note=note)

    def _curved_group(self, terms: Sequence[str], start: Array | None) -> Group:
        point = np.full(len(terms), 0.5) if start is None else start
        function = self._functions[0]
        try:
            size = _call(function, f"The function of {self.name}", point).size
        except CallableError as error:
            if start is None and isinstance(error.__cause__, IndexError | ValueError):
                for width in range(len(terms) + 1, len(terms) + _LOOK_AHEAD):
                    try:
                        _call(function, "", np.full(width, 0.5))
                    except CallableError:
                        continue
                    return self._waiting(
                        f"The {self.name} needs {width} terms, but the model has {_counted(terms)}."
                    )
            raise CallableError(f"{error} The model has {_counted(terms)}.") from error.__cause__
        if len(self._lower) not in (1, size):
            raise CallableError(
                f"The function of {self.name} gave {size} values for {len(self._lower)} limits."
            )
        sides = _Sides.of(self._lower, self._upper, size)
        curve = _UserCurve(self.name, size, sides, *self._functions)
        curve.jacobian(point)
        curve.hessian(point, np.ones(len(sides.rows)))
        short = self.name.partition(" (")[0]
        names = [short] if size == 1 else [f"{short}[{row}]" for row in range(size)]
        return Group(sides.labels(names), sides.equality, curve=curve)


@dataclass(frozen=True)
class _UserCurve:
    name: str
    size: int
    sides: _Sides
    fun: Any
    jac: Any
    hess: Any

    def _values(self, beta: Array) -> Array:
        return _call(self.fun, f"The function of {self.name}", beta, shape=(self.size,))

    def _slopes(self, beta: Array) -> Array:
        if self.jac is None:
            return _differences(self._values, beta, 1e-5)
        return _call(self.jac, f"The Jacobian of {self.name}", beta, shape=(self.size, len(beta)))

    def value(self, beta: Array) -> Array:
        return self.sides.signs * (self._values(beta)[self.sides.rows] - self.sides.bounds)

    def jacobian(self, beta: Array) -> Array:
        return self.sides.signs[:, None] * self._slopes(beta)[self.sides.rows]

    def hessian(self, beta: Array, multipliers: Array) -> Array:
        weights = np.bincount(self.sides.rows, self.sides.signs * multipliers, self.size)
        if self.hess is None:
            matrix = _differences(lambda point: weights @ self._slopes(point), beta, 1e-4)
        else:
            matrix = _call(self.hess, f"The Hessian of {self.name}", beta, weights, shape=(len(beta),) * 2)
        return (matrix + matrix.T) / 2


def _call(function: Any, what: str, beta: Array, *more: Array, shape: tuple[int, ...] | None = None) -> Array:
    try:
        with np.errstate(all="ignore"):
            result = function(beta.copy(), *more)
        if hasattr(result, "toarray"):
            result = result.toarray()
        elif hasattr(result, "matvec"):
            result = result @ np.eye(len(beta))
        if result is None:
            raise TypeError("it returned None")
        array = np.asarray(result, dtype=float)
    except Exception as error:
        raise CallableError(f"{what} raised {type(error).__name__}: {error}.") from error
    if shape is None or array.shape == shape:
        return array
    if array.squeeze().shape != tuple(length for length in shape if length != 1):
        raise CallableError(f"{what} must have the shape {shape}, not {array.shape}.")
    return array.reshape(shape)


def _differences(function: Callable[[Array], Array], beta: Array, relative: float) -> Array:
    """Central differences, by outputs and coordinates.

    Coefficients of raw columns have any size, and one near zero says nothing of its size. So the step
    starts long and shrinks until two in a row agree, or else the pair that agrees best is taken.
    """

    def slope(index: int, size: float) -> Array:
        step = np.zeros(len(beta))
        step[index] = relative * size
        return (function(beta + step) - function(beta - step)) / (2 * step[index])

    columns = []
    with np.errstate(all="ignore"):
        for index, coefficient in enumerate(beta):
            size = max(np.abs(beta).max(), 1.0)
            column = longer = slope(index, size)
            error, unsettled = np.full(len(column), np.inf), np.ones(len(column), dtype=bool)
            while size > max(3 * abs(coefficient), 1e-12) and unsettled.any():
                size /= 30
                shorter = slope(index, size)
                gap = np.nan_to_num(np.abs(shorter - longer), nan=np.inf, posinf=np.inf)
                # Steps that are lost in rounding agree on a slope of zero.
                better = unsettled & (np.isinf(error) | (gap < error) & (shorter != 0))
                column, error = np.where(better, shorter, column), np.where(better, gap, error)
                longer, unsettled = shorter, np.isinf(error) | (error > 1e-3 * relative * np.abs(column))
            columns.append(column)
    return np.array(columns).T


def _counted(terms: Sequence[str]) -> str:
    return f"{len(terms)} ({listing(terms)})"


def _spelt(row: Array, terms: Sequence[str]) -> str:
    parts = [
        f"{'-' if row[j] < 0 else '+'} {'' if abs(row[j]) == 1 else f'{abs(row[j]):g}*'}{terms[j]}"
        for j in np.flatnonzero(row)[:7]
    ]
    text = " ".join(parts if len(parts) < 7 else [*parts[:5], "+ ..."]) or "+ 0"
    return text[2:] if text[0] == "+" else f"-{text[2:]}"
