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
from streaminfer._roles import Roles
from streaminfer.features._roles import Role
from streaminfer.features._rows import LARGEST_VALUE, LARGEST_WEIGHT, Rows
from streaminfer.features._schema import Schema
from streaminfer.features._values import is_missing
from streaminfer.features._variables import Variables


def _never(*arguments: Any) -> None:
    return None


NO_SHORTCUT: tuple[Pack, Point] = _never, _never


def row_format(schema: Schema, variables: Variables) -> struct.Struct:
    """A row in slots of 8 bytes: numbers, codes, target, weight and offset as doubles; roles; sources."""
    roles, sources = "".join(role.code for role in schema.roles[1:]), len(schema.sources(variables).carried)
    return struct.Struct(f"{len(variables.names) + 3}d{roles}{sources}d")


def unpacked(data: bytes, schema: Schema, variables: Variables) -> Rows:
    """The rows that were packed into `data`."""
    numeric, width, further = len(variables.numeric), len(variables.names), schema.roles[1:]
    carried = schema.sources(variables).carried
    table = np.frombuffer(data).reshape(-1, width + 3 + len(further) + len(carried)).T
    y, weight, offset, *slots = table[width:].copy()
    others = {role.name: slot.view(role.code) for role, slot in zip(further, slots, strict=False)}
    sources = dict(zip(carried, slots[len(further) :], strict=True))
    roles = Roles(weight, offset, others or None).simplified()
    return Rows(table[:numeric], table[numeric:width].astype(np.int32), y, *roles, sources or None)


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

    labels = {
        label: float(code)
        for code, label in enumerate(variables.classes or variables.labels)
        if label is not None
    }
    weight, *further = schema.roles
    pack, point = readers(
        Plan(
            tuple(map(key, variables.numeric)),
            tuple(map(key, variables.categories)),
            tuple(
                _by_value(codes, name in factors and factors[name].categorical)
                for name, codes in variables.codes.items()
            ),
            -1 if formula else len(variables.names) + len(schema.role_columns),
            key(target.columns[0]) if target else None,
            labels if schema.two_labels or schema.many_labels else None,
            None if weight.column is None else key(weight.column),
            float(schema.target_range[0]),
            float(schema.target_range[1]),
            LARGEST_VALUE,
            LARGEST_WEIGHT,
        )
    )
    if schema.has_counts:
        return _never, point
    return _with_roles(pack, [(role, own.get(str(role.column), role.column)) for role in further]), point


def _with_roles(pack: Pack, keyed: list[tuple[Role, Any]]) -> Pack:
    """`pack`, followed by the value of each further role, which a row holds under its key."""
    if not keyed:
        return pack
    slots = struct.Struct("".join(role.code for role, _ in keyed)).pack

    def pack_all(x: Any, y: Any, w: Any, offset: Any) -> bytes | None:
        data = pack(x, y, w, offset)
        if data is None or any(is_missing(x.get(key)) for _, key in keyed):
            return None
        return data + slots(*[role.read_value(str(key), x[key]) for role, key in keyed])

    return pack_all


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
