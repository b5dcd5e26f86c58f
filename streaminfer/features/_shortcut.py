"""The quick way through for a dict that brings nothing new and nothing wrong.

These functions return None for any other row, which `_row_reader` then reads in full.
"""

from __future__ import annotations

import re
import struct
from typing import Any

import numpy as np

from streaminfer._loops import Plan, readers
from streaminfer._loops._plain import Pack, Point
from streaminfer.features._rows import LARGEST_VALUE, LARGEST_WEIGHT, Rows
from streaminfer.features._schema import Schema
from streaminfer.features._variables import Variables


def _never(*arguments: Any) -> None:
    return None


NO_SHORTCUT: tuple[Pack, Point] = _never, _never


def row_format(variables: Variables) -> struct.Struct:
    """A row as doubles: numbers, codes, target, weight and offset."""
    return struct.Struct(f"{len(variables.names) + 3}d")


def unpacked(data: bytes, variables: Variables) -> Rows:
    """The rows that were packed into `data`."""
    table = np.frombuffer(data).reshape(-1, len(variables.names) + 3).T
    numeric, weight, offset = len(variables.numeric), table[-2], table[-1]
    return Rows(
        table[:numeric],
        table[numeric:-3].astype(np.int32),
        table[-3].copy(),
        weight.copy() if (weight != 1.0).any() else None,
        offset.copy() if offset.any() else None,
    )


def make_shortcut(schema: Schema, variables: Variables, example: dict[Any, Any]) -> tuple[Pack, Point]:
    """The shortcut for rows with keys like those of `example`."""
    formula, factors = schema.formula(variables), schema.factors(variables)
    target = formula.target if formula else None
    computed = any(factor.compute for factor in [*factors.values(), *([target] if target else [])])
    if computed or variables.dates or (formula and formula.offsets):
        return NO_SHORTCUT

    own = {str(key): key for key in example}

    def key(name: str) -> Any:
        column = factors[name].columns[0] if name in factors else name
        return own.get(column, column)

    labels = {label: float(code) for code, label in enumerate(variables.labels) if label is not None}
    return readers(
        Plan(
            tuple(map(key, variables.numeric)),
            tuple(map(key, variables.categories)),
            tuple(
                _by_value(codes, name in factors and factors[name].categorical)
                for name, codes in variables.codes.items()
            ),
            -1 if formula else len(variables.names) + (schema.weights is not None),
            key(target.columns[0]) if target else None,
            labels if schema.two_labels else None,
            None if schema.weights is None else key(schema.weights),
            float(schema.target_range[0]),
            float(schema.target_range[1]),
            LARGEST_VALUE,
            LARGEST_WEIGHT,
        )
    )


def _by_value(codes: dict[str, int], declared: bool) -> dict[Any, int]:
    """`codes`, also under the booleans or the whole numbers that the levels stand for."""
    if set(codes) <= {"False", "True"}:
        return {**codes, **{level == "True": code for level, code in codes.items()}}
    if declared and not {"False", "True"} & set(codes):
        whole = {
            int(level): code for level, code in codes.items() if re.fullmatch("0|-?[1-9][0-9]{0,14}", level)
        }
        return {**codes, **whole}
    return codes
