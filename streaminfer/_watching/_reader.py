"""Tables to a monitor's rows.

A row's `numbers` are its predictions and then its features, and its `y` is its label. NaN stands for each
that it lacks. A row that lacks a part of its prediction, such as the weight, lacks the whole prediction.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from streaminfer._block import Array
from streaminfer._roles import Roles
from streaminfer._watching._plan import CLASSIFICATION, REGRESSION, Plan
from streaminfer._watching._seen import CATEGORY, NUMBER, SETTLED_AFTER, Seen, label_code
from streaminfer.errors import DataError
from streaminfer.features import _values as words
from streaminfer.features._column_reader import ColumnReader
from streaminfer.features._exact import coded
from streaminfer.features._frames import Frame, Series
from streaminfer.features._ids import Id
from streaminfer.features._labels import plain, with_labels
from streaminfer.features._roles import Role
from streaminfer.features._rows import Rows

NO_ID = 0
_ROUNDING = 1e-6
"""How far past 0 or 1 a probability may lie, as a sum or an average of several can."""
_NUMBERS_HINT = 'If the model predicts numbers, pass task="regression" (--task regression)'


def read_rows(plan: Plan, seen: Seen, frame: Frame) -> tuple[Seen, Rows, int]:
    """What has been seen after `frame`, its rows that are of any use, and how many are not."""
    columns = _Columns(plan, frame)
    roles = {role.name: columns.role(role) for role in plan.schema.roles if role.column is not None}
    numbers = [columns.numbers(name) for name in plan.predictions]
    lacking = {name: columns.gaps[name] for name in (*plan.predictions, *plan.schema.role_columns)}
    predicted = ~np.logical_or.reduce(list(lacking.values()))
    if not predicted.all():
        numbers = [np.where(predicted, values, np.nan) for values in numbers]
    seen, y = _labels(plan, seen, columns, numbers, predicted)
    labelled = ~np.isnan(y)

    useful = predicted
    if plan.id is not None:
        roles["id"] = np.where(columns.gap(Id("id", plan.id)), NO_ID, columns.role(Id("id", plan.id)))
        useful = predicted | (labelled & ~columns.gaps[plan.id])
        lacking = {name: rows & ~labelled for name, rows in lacking.items()}
        lacking[plan.id] = columns.gaps[plan.id] & ~(predicted & labelled)
    elif not plan.features:
        lacking[plan.label] = ~labelled
    if not plan.schema.skip_missing:
        for name, gaps in lacking.items():
            if gaps.any():
                raise DataError(words.missing(name), np.flatnonzero(gaps).tolist())

    for place in range(len(plan.features)):
        seen, values = _feature(plan, seen, columns, place, predicted)
        numbers.append(values)
    rows = Rows(tuple(numbers), (), y, *Roles.named(roles))
    return seen, rows if useful.all() else rows[np.flatnonzero(useful)], int((~useful).sum())


class _Columns:
    """Reads each column on its own, since a gap in one does not make the others useless."""

    def __init__(self, plan: Plan, frame: Frame) -> None:
        self.plan, self.frame, self.gaps = plan, frame, dict[str, Array]()
        self.schema = replace(plan.schema, skip_missing=True)
        self._roles: dict[str, Array] = {}
        needed = plan.columns
        if plan.id is not None:
            # Predictions and labels may come in tables of their own.
            only_labels = plan.label in frame.places and not any(
                name in frame.places and self.series(name).kind != "null" for name in plan.predictions
            )
            needed = (plan.id,) if only_labels else tuple(name for name in needed if name != plan.label)
        self.schema.require(needed, frame.names)

    def series(self, name: str) -> Series:
        if name in self.frame.places:
            return self.frame.column(name)
        return Series(np.full(self.frame.length, np.nan), "null")

    def read(self, name: str, read: Callable[[ColumnReader], Array], dtype: str = "d") -> Array:
        if name not in self.frame.places:
            self.gaps[name] = np.ones(self.frame.length, dtype=bool)
            return np.full(self.frame.length, np.nan if dtype == "d" else 0, dtype=dtype)
        reader = ColumnReader(self.schema, self.frame)
        values, kept = read(reader), reader.complete_rows()
        self.gaps[name] = np.zeros(self.frame.length, dtype=bool) if kept is None else ~kept
        return values

    def numbers(self, name: str, series: Series | None = None) -> Array:
        return self.read(name, lambda reader: reader.numbers(name, series or reader.column(name)))

    def role(self, role: Role) -> Array:
        if role.name not in self._roles:
            column = str(role.column)
            self._roles[role.name] = self.read(column, lambda reader: role.read(column, reader), role.code)
        return self._roles[role.name]

    def gap(self, role: Role) -> Array:
        self.role(role)
        return self.gaps[str(role.column)]


def _labels(
    plan: Plan, seen: Seen, columns: _Columns, predictions: list[Array], predicted: Array
) -> tuple[Seen, Array]:
    """The label of each row, by `label_code`. This also settles the task, and holds later rows to it."""
    series = columns.series(plan.label)
    worded = series.kind in ("text", "mixed") and seen.classifies
    if worded:
        y = np.array([*(label_code(plain(label)) for label in series.labels), np.nan])[series.values]
        worded = any(isinstance(label, str) for label in series.labels)
    else:
        y = columns.numbers(plan.label, series)
    if not seen.classifies:
        return seen, y

    labelled = ~np.isnan(y)
    labels, strange, refusal = _two_labels(plan, seen, series, y, labelled)
    outside = np.logical_or.reduce(list(map(_outside, predictions)))
    unsuited = strange | outside
    if seen.task is None:
        first = int(unsuited.argmax()) if unsuited.any() else len(y)
        counts = (
            seen.label_count + int(labelled[:first].sum()),
            seen.prediction_count + int(predicted[:first].sum()),
        )
        if min(counts) >= SETTLED_AFTER or worded or series.kind == "bool":
            seen = replace(seen, task=CLASSIFICATION)
        elif first < len(y):
            return replace(seen, task=REGRESSION), y
        else:
            seen = replace(seen, label_count=counts[0], prediction_count=counts[1])
    hint = "" if worded or plan.task else f". {_NUMBERS_HINT}"
    if strange.any():
        raise DataError(f"{refusal}, in {plan.label!r}{hint}", np.flatnonzero(strange).tolist())
    for name, values in zip(plan.predictions, predictions, strict=True):
        if outside.any() and len(rows := np.flatnonzero(_outside(values))):
            message = f"Column {name!r} must hold probabilities, from 0 to 1, but has {values[rows[0]]:.8g}"
            raise DataError(message + hint, rows.tolist())
    return seen if labels == seen.labels else replace(seen, labels=labels), y


def _outside(probabilities: Array) -> Array:
    return (probabilities < -_ROUNDING) | (probabilities > 1 + _ROUNDING)


def _two_labels(
    plan: Plan, seen: Seen, series: Series, y: Array, labelled: Array
) -> tuple[tuple[object, object], Array, str]:
    """The first two labels, the rows that have another, and what is wrong with the first of those."""
    labels, others = seen.labels, labelled.copy()
    for label in labels:
        if label is not None:
            others &= y != label_code(label)
    while others.any():
        row = int(others.argmax())
        label = series.labels[series.values[row]] if len(series.labels) else y[row]
        try:
            labels = with_labels(labels, [bool(label) if series.kind == "bool" else label], plan.event)
        except DataError as error:
            return labels, others, error.reason.replace("The target", "A classifier", 1)
        others &= y != y[row]
    return labels, others, ""


def _feature(plan: Plan, seen: Seen, columns: _Columns, place: int, predicted: Array) -> tuple[Seen, Array]:
    """A feature's numbers, or the places of its levels in `Seen.levels`."""
    factor = plan.features[place]
    name, kind = factor.columns[0], seen.kinds[place]
    series = columns.series(name)
    worded = series.kind in ("text", "mixed")
    present = predicted & (series.values >= 0 if worded else ~np.isnan(series.values))
    if not present.any():
        return seen, np.full(len(present), np.nan)
    if not kind:
        kind = CATEGORY if worded else NUMBER
        seen = replace(seen, kinds=(*seen.kinds[:place], kind, *seen.kinds[place + 1 :]))
    if kind == NUMBER:
        return seen, columns.numbers(name, series)
    reader = ColumnReader(columns.schema, columns.frame)
    reader.columns[name] = series if series.kind == "date" else coded(series)
    series = reader.levels(replace(factor, categorical=True), {})
    levels = [(place, level) for level in series.labels]
    if any(level not in seen.codes for level in levels):
        met, first = np.unique(series.values[present], return_index=True)
        seen = seen.with_levels(plan, [levels[code] for code in met[np.argsort(first)]])
    return seen, np.array([*(seen.codes.get(level, np.nan) for level in levels), np.nan])[series.values]
