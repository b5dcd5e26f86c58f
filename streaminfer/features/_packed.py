"""Single rows as bytes: the form in which they wait for their block."""

from __future__ import annotations

import struct

import numpy as np

from streaminfer._roles import Roles
from streaminfer.features._rows import Rows
from streaminfer.features._schema import Schema
from streaminfer.features._variables import Variables


def row_format(schema: Schema, variables: Variables) -> struct.Struct:
    """A row in slots of 8 bytes: numbers, codes, target, weight and offset as doubles; roles; sources."""
    roles, sources = "".join(role.code for role in schema.roles[1:]), len(schema.sources(variables).carried)
    return struct.Struct(f"{len(variables.names) + 3}d{roles}{sources}d")


def unpacked(data: bytes | bytearray, schema: Schema, variables: Variables) -> Rows:
    """The rows that were packed into `data`."""
    numeric, width, further = len(variables.numeric), len(variables.names), schema.roles[1:]
    carried = schema.sources(variables).carried
    table = np.frombuffer(data).reshape(-1, width + 3 + len(further) + len(carried)).T
    y, weight, offset, *slots = table[width:].copy()
    others = {role.name: slot.view(role.code) for role, slot in zip(further, slots, strict=False)}
    sources = dict(zip(carried, slots[len(further) :], strict=True))
    roles = Roles(weight, offset, others or None).simplified()
    return Rows(table[:numeric], table[numeric:width].astype(np.int32), y, *roles, sources or None)
