"""The quick way through for a dict that brings nothing new and nothing wrong.

These functions return None for any other row, which `_row_reader` then reads in full.
"""

from __future__ import annotations

import operator
import struct
from collections.abc import Callable, Sequence
from math import hypot
from typing import Any, NamedTuple

import numpy as np

from streaminfer.features._rows import LARGEST_VALUE, LARGEST_WEIGHT, Rows
from streaminfer.features._schema import Schema
from streaminfer.features._variables import Variables

_UNUSUAL = (KeyError, TypeError, OverflowError, ValueError, struct.error)


class Shortcut(NamedTuple):
    pack: Callable[[Any, Any, Any, Any], bytes | None]
    """(x, y, w, offset) -> the row as doubles: numbers, codes, y, weight and offset."""
    point: Callable[[Any], tuple[Any, ...] | None]
    """x -> numbers and codes."""


def _never(*arguments: Any) -> None:
    return None


NO_SHORTCUT = Shortcut(_never, _never)


def row_format(variables: Variables) -> struct.Struct:
    return struct.Struct(f"{len(variables.names) + 3}d")


def unpacked(data: bytes | bytearray, variables: Variables) -> Rows:
    """The rows that were packed into `data`."""
    table = np.frombuffer(bytes(data)).reshape(-1, len(variables.names) + 3).T
    numeric, weight, offset = len(variables.numeric), table[-2], table[-1]
    return Rows(
        table[:numeric],
        table[numeric:-3].astype(np.int32),
        table[-3].copy(),
        weight.copy() if (weight != 1.0).any() else None,
        offset.copy() if offset.any() else None,
    )


def _getter(keys: Sequence[Any]) -> Callable[[Any], tuple[Any, ...]]:
    if len(keys) > 1:
        return operator.itemgetter(*keys)
    if not keys:
        return lambda x: ()
    (key,) = keys
    return lambda x: (x[key],)


def make_shortcut(schema: Schema, variables: Variables, example: Any) -> Shortcut:
    """The shortcut for rows like `example`, a row that was just learned."""
    formula, factors = schema.formula(variables), schema.factors(variables)
    target = formula.target if formula else None
    computed = any(factor.compute for factor in [*factors.values(), *([target] if target else [])])
    if type(example) is not dict or computed or (formula and formula.offsets):
        return NO_SHORTCUT

    keys = {str(key): key for key in example}
    columns = {name: factors[name].columns[0] if formula else name for name in variables.names}
    numbers = _getter([keys.get(columns[name], columns[name]) for name in variables.numeric])
    categories = [
        (keys.get(columns[name], columns[name]), dict(codes)) for name, codes in variables.codes.items()
    ]
    target_key = keys.get(target.columns[0], target.columns[0]) if target else None
    weights = schema.weights
    size = None if formula else len(variables.names) + (weights is not None)
    labels = {label: float(code) for code, label in enumerate(variables.labels) if label is not None}
    two_labels, (low, high) = schema.two_labels, schema.target_range
    packer = row_format(variables).pack

    def pack(x: Any, y: Any, w: Any, offset: Any) -> bytes | None:
        if type(x) is not dict or (size is not None and len(x) != size):
            return None
        try:
            values = numbers(x)
            if y is None:
                y = x[target_key]
            if two_labels:
                y = labels[y]
            if weights is not None:
                w = x[weights]
            if not (
                hypot(*values) + hypot(y, offset) < LARGEST_VALUE
                and low <= y <= high
                and 0 <= w <= LARGEST_WEIGHT
            ):
                return None
            if categories:
                values += tuple([codes[x[key]] for key, codes in categories])
            return packer(*values, y, w, offset)
        except _UNUSUAL:
            return None

    def point(x: Any) -> tuple[Any, ...] | None:
        if type(x) is not dict:
            return None
        try:
            values = numbers(x)
            if not hypot(*values) < LARGEST_VALUE:
                return None
            return values + tuple([codes[x[key]] for key, codes in categories]) if categories else values
        except _UNUSUAL:
            return None

    return Shortcut(pack, point)
