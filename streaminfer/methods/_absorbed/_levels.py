"""Tables with a row for each level, and the *codes* that give each cell's row in one."""

from __future__ import annotations

import numpy as np

from streaminfer._block import Array
from streaminfer._keyed._keys import grouped
from streaminfer._loops import add_to_levels, subtract_levels


def places(levels: Array, keys: Array) -> Array:
    """`np.searchsorted(levels, keys)` for keys that are among `levels`, and several times as quick.

    Keys are spread evenly, so their leading bits nearly say where they are.
    """
    if len(keys) < len(levels) // 4:
        return np.searchsorted(levels, keys).astype(np.int32)
    bits = len(levels).bit_length() + 1
    middle, shift = 1 << (bits - 1), 64 - bits
    counts = np.bincount((levels >> shift) + middle, minlength=2 * middle)
    found = (np.cumsum(counts) - counts).astype(np.int32).take((keys >> shift) + middle)
    wrong = np.flatnonzero(levels.take(found) != keys)
    found[wrong] += 1
    wrong = wrong[levels.take(found[wrong]) != keys[wrong]]
    found[wrong] = np.searchsorted(levels, keys[wrong])
    return found


def add_by(table: Array, codes: Array, rows: Array, factors: Array | None) -> None:
    """Add each of `rows`, times its factor, to the row of `table` that its code names."""
    factors = np.ones(len(codes)) if factors is None else factors
    if len(codes) and not add_to_levels(table, codes, rows, factors):
        groups = grouped(codes.astype(np.int64) << 32)
        table[groups.keys >> 32] += groups.sums(rows, factors)


def subtract_by(table: Array, codes: Array, rows: Array) -> None:
    """Subtract from each of `rows` the row of `table` that its code names."""
    if not subtract_levels(table, codes, rows):
        rows -= table.take(codes, axis=0)
