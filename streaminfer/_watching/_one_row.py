"""The shortcut for a dict that brings nothing new. Any other goes to `_reader` as a table of one row."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from math import nan
from typing import Any

import numpy as np

from streaminfer._roles import Roles
from streaminfer._watching._plan import CLASSIFICATION, Plan
from streaminfer._watching._reader import NO_ID
from streaminfer._watching._seen import CATEGORY, NUMBER, SETTLED_AFTER, Seen, label_code
from streaminfer.errors import DataError
from streaminfer.features._id_values import key_of
from streaminfer.features._rows import LARGEST_VALUE, Rows
from streaminfer.features._variables import level_of

_NUMBERS = frozenset({float, int, bool, np.float64, np.float32, np.int64, np.int32})
_LABELS, _LEVELS = _NUMBERS | {str}, frozenset({str, int, bool})


class RowPacker:
    """Packs a row as a tuple of its predictions, features, label and roles."""

    def __init__(self, plan: Plan) -> None:
        self.plan, self.features = plan, [factor.columns[0] for factor in plan.features]
        self.roles = [role for role in plan.schema.roles if role.column is not None]
        self.width = len(plan.predictions) + len(plan.features)
        roles = [(role.name, role.code) for role in self.roles] + [("id", "q")] * (plan.id is not None)
        self.dtype = np.dtype([*((str(k), "d") for k in range(self.width)), ("y", "d"), *roles])

    def pack(self, seen: Seen, row: Mapping[str, Any]) -> tuple[Seen, tuple[Any, ...]] | None:
        """What has been seen after `row`, and its values; None if it is not plain."""
        plan = self.plan

        def get(name: str) -> Any:
            value = row.get(name)
            return None if type(value) in _NUMBERS and value != value else value

        values = [get(name) for name in plan.predictions]
        label, predicted = get(plan.label), any(value is not None for value in values)
        low, high = (0, 1) if seen.classifies else (-LARGEST_VALUE, LARGEST_VALUE)
        if label is None:
            if not predicted or (plan.id is None and not plan.schema.skip_missing):
                return None
        elif seen.classifies:
            if type(label) not in _LABELS or label not in seen.labels:
                return None
        elif not _within(label, low, high):
            return None

        if not predicted:
            if plan.id is None or get(plan.id) is None:
                return None
            values = [nan] * self.width
        elif not all(_within(value, low, high) for value in values):
            return None
        for place, name in enumerate(self.features if predicted else ()):
            value, kind = get(name), seen.kinds[place]
            if value is None:
                values.append(nan)
            elif kind == NUMBER and _within(value):
                values.append(value)
            elif kind == CATEGORY and type(value) in _LEVELS and (place, level_of(value)) in seen.codes:
                values.append(seen.codes[place, level_of(value)])
            else:
                return None
        values.append(nan if label is None else label_code(label))
        try:
            for role in self.roles:
                value = get(str(role.column))
                if value is None and not predicted:
                    values.append(nan if role.code == "d" else NO_ID)
                elif value is None or (value != value) is not False:
                    return None
                else:
                    values.append(role.read_value(role.name, value))
            if plan.id is not None:
                values.append(key_of(get(plan.id)))
        except (DataError, ValueError):
            return None
        if seen.task is None:
            labels, predictions = seen.label_count + (label is not None), seen.prediction_count + predicted
            task = CLASSIFICATION if min(labels, predictions) >= SETTLED_AFTER else None
            seen = replace(seen, task=task, label_count=labels, prediction_count=predictions)
        return seen, tuple(values)

    def unpack(self, packed: Sequence[tuple[Any, ...]]) -> Rows:
        table = np.array(packed, dtype=self.dtype)
        names = self.dtype.names or ()
        roles = Roles.named({name: table[name] for name in names[self.width + 1 :]})
        return Rows(tuple(table[name] for name in names[: self.width]), (), table["y"], *roles)


def _within(value: Any, low: float = -LARGEST_VALUE, high: float = LARGEST_VALUE) -> bool:
    """Whether `value` is a plain number in that range. A float32 cannot hold the bounds."""
    return type(value) in _NUMBERS and low <= (float(value) if type(value) is np.float32 else value) <= high
