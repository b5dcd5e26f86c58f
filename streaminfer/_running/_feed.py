"""Rows of a source's batch into a model, and what becomes of those that the model refuses."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from streaminfer._block import Array
from streaminfer._model import Model, core_of, lock_of, set_tallies, taken_by, tallies_of
from streaminfer._running._where import WHERE, left_out, passing_labels, with_condition
from streaminfer.errors import DataError
from streaminfer.estimators._grouping import arrow_indices
from streaminfer.features._condition import Condition
from streaminfer.inference._source_warnings import Tally, added
from streaminfer_connectors import Notice, Source
from streaminfer_connectors._base import SourceWarning

if TYPE_CHECKING:
    import pyarrow as pa


def source_hints(model: Model, y: str | None, where: Condition | None = None) -> dict[str, Any]:
    """What `open_source` should know of the model: the columns to read, and their kinds."""
    needs = core_of(model).needs
    if needs is None:
        return {}
    hints = {"columns": needs.columns, "text": needs.text, "numeric": needs.numeric, "parts": needs.parts}
    y = needs.target if y is None else y
    if y is not None and needs.columns is not None and y not in needs.columns:
        hints["columns"] = (*needs.columns, y)
    return with_condition(hints, where) | {"target": y}


def take_notices(notices: Sequence[Notice], model: Model, notify: Callable[[str], None]) -> None:
    """Count the rows that a source has dropped, and pass on what it has to say.

    Warnings about rows of the batch are left to `Feeder.learn`.
    """
    for notice in notices:
        if notice.rejected:
            with lock_of(model):
                core_of(model).reject(notice.rejected, notice.message)
    warnings = [notice for notice in notices if isinstance(notice, SourceWarning)]
    _keep(
        [(warning, warning.count_now) for warning in warnings if warning.rows is None or warning.count_now],
        model,
        notify,
    )
    for notice in notices:
        if not isinstance(notice, SourceWarning):
            notify(notice.message)


def _keep(counted: list[tuple[SourceWarning, int]], model: Model, notify: Callable[[str], None]) -> None:
    """Give the model each warning with its number of rows, and pass on those that are new to it."""
    if not counted:
        return
    with lock_of(model):
        before = tallies_of(model)
        set_tallies(model, added(before, (Tally(w.code, w.topic, w.message, int(n)) for w, n in counted)))
    known = {(tally.code, tally.topic) for tally in before}
    for warning, _ in counted:
        if (warning.code, warning.topic) not in known and warning.code != WHERE:
            known.add((warning.code, warning.topic))
            notify(warning.message)


def _within(notices: Sequence[Notice], places: Array) -> list[tuple[SourceWarning, int]]:
    """The warnings about the rows of a batch at `places`, each with its number of those rows."""
    counted = []
    for notice in notices:
        if isinstance(notice, SourceWarning) and notice.rows is not None:
            counted.append((notice, int(np.count_nonzero(np.isin(notice.rows, places)))))
    return [(warning, count) for warning, count in counted if count]


def stop_for(
    batch: pa.RecordBatch,
    start: int,
    rows: int | None,
    columns: Sequence[str] | None,
    where: Condition | None,
) -> int:
    """The end of a slice from `start` from which a model learns `rows` rows at most."""
    if rows is None or start + rows >= len(batch):
        return len(batch)
    # Rows with a null will be skipped, so the slice may take them in. Without that, a long run of them
    # just short of the count would be fed a row at a time.
    ahead = batch.slice(start, rows + 4096)
    needed = [name for name in columns or () if name in ahead.schema.names]
    marks = [_valid(ahead[name]) for name in needed if ahead[name].null_count]
    if where:
        marks.append(where.judge(batch)[start : start + len(ahead)] == 1)
    if not marks:
        return start + rows
    usable = np.logical_and.reduce(marks)
    return start + min(len(ahead), int(np.searchsorted(np.cumsum(usable), rows)) + 1)


def _valid(column: pa.Array) -> Any:
    bitmap = column.buffers()[0]
    if bitmap is None:
        return np.zeros(len(column), dtype=bool)
    bits = np.frombuffer(bitmap, dtype=np.uint8)[column.offset // 8 : (column.offset + len(column)) // 8 + 1]
    return np.unpackbits(bits, bitorder="little")[column.offset % 8 :][: len(column)]


@dataclass(frozen=True)
class Feeder:
    source: Source
    y: str | None
    skip: bool
    """Whether refused rows are skipped and counted, rather than an error."""
    where: Condition | None = None

    def learn(
        self,
        model: Model,
        batch: pa.RecordBatch,
        start: int,
        stop: int,
        notify: Callable[[str], None],
        notices: Sequence[Notice] = (),
    ) -> None:
        """Learn rows `start` to `stop` of the source's last batch: all that are not refused, or none.

        `notices` are those that came with the batch.
        """
        rows, places = batch.slice(start, stop - start), np.arange(start, stop)
        refused: list[tuple[int, str]] = []
        warned = []
        if self.where:
            verdicts = passing_labels(self.where.judge(batch)[start:stop], rows, core_of(model).needs)
            places, warned = places[verdicts == 1], left_out(self.where, verdicts)
            rows = batch.take(arrow_indices(places)) if warned else rows
        before = taken_by(model)
        warned += _within(notices, places)
        try:
            while len(rows):
                try:
                    target = self.source.target or self.y
                    model.learn_many(rows, *([target] if target else []))
                    break
                except DataError as error:
                    if taken_by(model) != before:
                        raise
                    bad = np.unique(np.asarray(error.rows, dtype=np.intp))
                    where = self.source.locate(int(places[bad[0]])) if len(bad) else self.source.name
                    message = f"{where}: {error.reason}"
                    if not len(bad):
                        raise DataError(message) from None
                    if not self.skip:
                        raise DataError(
                            f"{message.rstrip('.')}. To skip such rows, use --on-error skip."
                        ) from None
                    refused.append((len(bad), message))
                    places = np.delete(places, bad)
                    rows = batch.take(arrow_indices(places))
        except BaseException:
            if taken_by(model) == before:
                refused.clear()
                warned.clear()
            raise
        finally:
            for count, message in refused:
                with lock_of(model):
                    core_of(model).reject(count, message)
            _keep(warned, model, notify)
        for count, message in refused:
            notify(f"Skipped {count:,} row{'s, the first' if count > 1 else ''} at {message}")
