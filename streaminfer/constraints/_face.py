"""The directions that a set of linear constraints leaves free, whatever the columns' units.

An orthogonal factorisation cannot tell `a + b` from `a - b` once one column is a billion times the
other. Elimination can: it judges each entry against the numbers that it was formed from.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from streaminfer._block import Array

CANCELLATION = 1e-9
"""A sum smaller than this share of its parts is zero."""


@dataclass(frozen=True)
class Face:
    """`jacobian[rows]` is independent, with the right inverse `inverse` and the null space `tangent`."""

    rows: Array
    tangent: Array
    inverse: Array


def eliminate(jacobian: Array, rows: Iterable[int], scale: Array) -> Face:
    """The face of the constraints `rows`: the directions along which they all keep their values.

    A row that earlier ones imply is left out. `scale`, the columns' sizes, picks the elimination's pivots.
    """
    order = np.fromiter(rows, dtype=np.intp)
    width = len(scale)
    table = np.hstack([jacobian[order], np.eye(len(order))])
    parts = np.abs(table)
    kept, pivots = [], []
    for k, row in enumerate(table):
        pivot = int(np.argmax(np.abs(row[:width]) / scale))
        if not row[pivot]:
            continue
        kept.append(k)
        pivots.append(pivot)
        parts[k] /= abs(row[pivot])
        row /= row[pivot]
        others = np.flatnonzero(table[:, pivot])
        if len(others) > 1:
            others = others[others != k]
            change = table[others, pivot, None] * row
            parts[others] = np.maximum(parts[others], np.abs(change))
            reduced = table[others] - change
            table[others] = np.where(np.abs(reduced) > CANCELLATION * parts[others], reduced, 0.0)
    free = np.ones(width, dtype=bool)
    free[pivots] = False
    tangent = np.eye(width)[:, free]
    tangent[pivots] = -table[kept, :width][:, free]
    inverse = np.zeros((width, len(kept)))
    inverse[pivots] = table[kept, width:][:, kept]
    return Face(order[kept], tangent, inverse)


def exact_product(left: Array, right: Array) -> Array:
    """`left @ right`, with zeros where the sum is only rounding error."""
    product = left @ right
    return np.where(np.abs(product) > CANCELLATION * (np.abs(left) @ np.abs(right)), product, 0.0)
