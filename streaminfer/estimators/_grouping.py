"""Groups: their names, their rows within a table, and their results."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from streaminfer._block import Array
from streaminfer.errors import ConfigurationError, DataError, FormulaError
from streaminfer.estimators._group_names import By, GroupNames
from streaminfer.features._exact import coded
from streaminfer.features._frames import Frame, read_frame, table_like
from streaminfer.features._series import Series, to_arrow
from streaminfer.features._values import date_level
from streaminfer.features._variables import level_of
from streaminfer.inference._fit import Alarm
from streaminfer.inference._predicting._design import Note
from streaminfer.inference._predicting._predictions import Predictions
from streaminfer.inference._render import printable
from streaminfer.inference._snapshot import Snapshot, predictor_of


class Groups(dict[str, Any]):
    """A dict by group name, in which a group is also found by its value: 7 finds "7".

    With several columns, a tuple of values finds it: `groups["FR", 7]` is `groups["FR, 7"]`.

    `ungrouped` counts the skipped rows that belong to no group, and `waiting_labels` those of them that are
    a monitor's labels, and will get a group when their prediction comes.
    """

    def __init__(self, by: By, ungrouped: int, items: Mapping[str, Any], waiting_labels: int = 0) -> None:
        super().__init__(items)
        self.by, self.ungrouped, self.waiting_labels = by, ungrouped, waiting_labels

    def __missing__(self, value: Any) -> Any:
        if (name := GroupNames(self.by).of(value)) is None or name not in self:
            raise KeyError(value)
        return self[name]

    def predict(self, table: Any, interval: str = "mean") -> Any:
        """Predict every row of a table by the snapshot of its group.

        Parameters
        ----------
        table, interval
            As for `Snapshot.predict`. The table holds the columns `by`.

        Returns
        -------
        table
            As `Snapshot.predict` gives it. A row with no group, or with a new one, has no prediction.
        """
        return table_like(table, predictions_by_group(self, table, interval).told())

    def __str__(self) -> str:
        names = GroupNames(self.by)
        return "\n\n".join(f"{printable(names.heading(name))}\n{item}" for name, item in self.items())


@dataclass(frozen=True, eq=False)
class GroupAlarm(Alarm):
    """An alarm in one group. Its rows are counted within the group."""

    group: str = field(kw_only=True)


def raised_since(earlier: Sequence[Alarm], now: Sequence[Alarm]) -> list[Alarm]:
    """The alarms that a model has raised since it held `earlier`."""
    last = max((alarm.row for alarm in earlier), default=-1)
    return [alarm for alarm in now if alarm.row > last]


def arrow_indices(rows: Array) -> Any:
    """Row numbers for Arrow's `take`. `pyarrow.array` would import pandas, which outlasts a small fit."""
    import pyarrow as pa

    buffer = pa.py_buffer(np.ascontiguousarray(rows, dtype=np.int64))
    return pa.Array.from_buffers(pa.int64(), len(rows), [None, buffer])


def _coded(frame: Frame, column: str) -> tuple[Array, list[str]]:
    """Each row's place among the column's values as text, or -1, and those values."""
    series = frame.column(column) if frame.length else Series(np.empty(0))
    distinct = coded(series)
    labels = [date_level(v) if series.kind == "date" else level_of(v) for v in distinct.labels]
    # Two values may have one name, as 1 and "1" do.
    numbers: dict[str, int] = {}
    codes = np.array([numbers.setdefault(label, len(numbers)) for label in labels] + [-1])[distinct.values]
    return codes, list(numbers)


def _crossed(frame: Frame, columns: Sequence[str]) -> tuple[Array, list[tuple[str, ...]]]:
    """The same for the combinations of values that occur."""
    codes, labels = _coded(frame, columns[0])
    parts: list[tuple[str, ...]] = [(label,) for label in labels]
    for column in columns[1:]:
        more, labels = _coded(frame, column)
        whole = (codes >= 0) & (more >= 0)
        pairs, places = np.unique(codes[whole] * len(labels) + more[whole], return_inverse=True)
        parts = [(*parts[pair // len(labels)], labels[pair % len(labels)]) for pair in pairs.tolist()]
        codes = np.full(len(whole), -1)
        codes[whole] = places
    return codes, parts


def groups_of(frame: Frame, names: GroupNames) -> tuple[Array, list[str]]:
    """Each row's place among the groups' names, or -1, and those names."""
    codes, parts = _crossed(frame, names.columns)
    return codes, list(map(names.joined, parts))


class Split:
    """The rows of a frame by group. `names` are the groups that have rows, in order of appearance."""

    def __init__(self, frame: Frame, codes: Array, groups: Sequence[str]) -> None:
        self.frame, self.codes, self.groups = frame, codes, groups
        self.length = frame.length
        numbers = {name: number for number, name in enumerate(groups)}

        self.missing = np.flatnonzero(codes < 0)
        self._order = np.argsort(codes.astype(np.int16 if len(numbers) < 2**15 else int), kind="stable")
        edges = np.searchsorted(codes[self._order], np.arange(len(numbers) + 1)).tolist()
        spans = [
            (name, slice(edges[i], edges[i + 1])) for name, i in numbers.items() if edges[i] < edges[i + 1]
        ]
        self._spans = dict(sorted(spans, key=lambda span: self._order[span[1].start]))
        self.names = list(self._spans)

    def parts(
        self, columns: Sequence[str], **arguments: Any
    ) -> Iterator[tuple[str, Array, dict[str, Any], dict[str, Any]]]:
        """For each group: its name, its rows' positions, its `columns`, and its share of `arguments`."""
        frame = self.frame
        if not self._spans:
            return
        table = {name: self._sorted(frame.fetch(frame.names.index(name)), name) for name in columns}
        each_row = {name: self._sorted(value, name) for name, value in arguments.items() if _is_column(value)}
        for name, span in self._spans.items():
            shares = arguments | _cut(each_row, span)
            yield name, self._order[span], _cut(table, span), shares

    def _sorted(self, column: Any, name: str) -> Any:
        if len(column) != self.frame.length:
            raise DataError(f"{name} has {len(column):,} values for {self.frame.length:,} rows")
        if hasattr(column, "iloc"):
            return column.iloc[self._order]
        if hasattr(column, "to_arrow"):
            column = to_arrow(column)
        if hasattr(column, "null_count"):
            if str(column.type) == "string_view":  # which `take` does not support
                column = column.cast("large_string")
            return column.take(arrow_indices(self._order))
        return column[self._order] if isinstance(column, np.ndarray) else [column[i] for i in self._order]


def predictions_by_group(snapshots: Groups, table: Any, interval: str) -> Predictions:
    frame, names = read_frame(table), GroupNames(snapshots.by)
    predictors = {
        name: predictor_of(s) for name, s in snapshots.items() if isinstance(s, Snapshot) and s.terms
    }
    if not predictors:
        raise ConfigurationError("To predict, the groups must be snapshots of regressions that have rows.")
    for name in set(names.columns).difference(frame.names) if frame.length else ():
        raise FormulaError(f"There is no column {name!r} to group by.")
    split = Split(frame, *groups_of(frame, names))
    wanted = {column for predictor in predictors.values() for column in predictor.design.columns.every}
    columns = [name for name in frame.names if name in wanted or name in names.columns]
    numbers = {name: np.full(frame.length, np.nan) for one in predictors.values() for name in one.names}
    notes = {"": Note(f"missing {names.title}", split.codes < 0, "nothing")}
    for name, rows, part, _ in split.parts(columns):
        predictor = predictors.get(name) or predictors.get(names.respelt(name, predictors))
        if predictor is None:
            found = Predictions(
                {}, [Note("unseen group", np.ones(len(rows), bool), "nothing", (repr(name)[:40],))]
            )
        else:
            found = predictor.table(part, None, interval)
        for column, values in found.numbers.items():
            numbers[column][rows] = values
        for note in found.notes:
            known = notes.get(note.text) or replace(note, rows=np.zeros(frame.length, bool), examples=())
            known.rows[rows] = note.rows
            notes[note.text] = replace(known, examples=known.examples + note.examples)
    return Predictions(numbers, [note for note in notes.values() if note.rows.any()])


def _cut(columns: Mapping[str, Any], span: slice) -> dict[str, Any]:
    return {key: getattr(column, "iloc", column)[span] for key, column in columns.items()}


def _is_column(value: Any) -> bool:
    return hasattr(value, "__len__") and not isinstance(value, str)
