"""Turn items into batches, and keep count of them: the base of the iterable and Kafka sources."""

from __future__ import annotations

import contextlib
from abc import abstractmethod
from collections.abc import Generator, Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from .._base import Cursor, Notice, SourceError
from .._cursor_source import Batches, CursorSource, LocatedBatch, malformed
from .._options import Options
from .._text._json import MalformedError, parse_record
from .._values._arrays import EMPTY, mask_of
from .._values._convert import Faults
from .._values._records import Records
from .._values._typed import rows_at_once, select_typed
from ._items import BAD, DECODED, FRAME, JSON, ROW, TARGET, TOMBSTONE, Item
from ._table import arrow_batches

_NO_ROW = (BAD, TOMBSTONE)
_UNDECODED = "it looks like Avro or Protobuf. Give the consumer a deserializer, or use a kafka:// address."
_TOMBSTONES = (
    "Tombstones, the messages that delete a key, were passed over. Earlier rows of their keys still count."
)


class ItemSource(CursorSource):
    """A source whose subclass implements `item_groups`.

    Its cursor counts the `items` read and the `rows` read of the next, if that is a frame, and holds the
    next of the `offsets` in each partition. `counted` has the same two, for how far malformed items and
    tombstones have been reported.
    """

    source_type = "rows"

    def __init__(self, name: str, options: Options) -> None:
        super().__init__(name, options)
        self._records = {form: Records(self.columns, name, from_json=form == JSON) for form in (ROW, JSON)}
        self._records[DECODED] = self._records[JSON]
        self._items = 0
        self._offsets: dict[str, int] = {}
        self._counted: Cursor = {"items": 0, "offsets": {}}

    def progress(self) -> tuple[int, int | None]:
        return self._items, None

    @abstractmethod
    def item_groups(self, start: Cursor) -> Generator[list[Any], None, None]:
        """The items from `start` on. Among them may be a `Notice`, or a dict of first offsets."""

    def read_from(self, start: Cursor) -> Batches:
        self._items, self._offsets = start.get("items", 0), dict(start.get("offsets", {}))
        self._counted = start.get("counted", {"items": 0, "offsets": {}})
        rows = start.get("rows", 0)
        with contextlib.closing(self.item_groups(start)) as groups:
            for group in groups:
                items = self._unseen(group)
                if not items:
                    yield self._located(EMPTY, [], []) if group else None
                # A malformed item goes with those around it.
                form = next((item.form for item in items if item.form not in _NO_ROW), ROW)
                run: list[Item] = []
                for item in items:
                    if item.form not in (form, *_NO_ROW) or item.form == FRAME:
                        yield from self._rows(run, form)
                        run, form = [], ROW if item.form == FRAME else item.form
                    if item.form == FRAME:
                        yield from self._frame(item, rows)
                        rows = 0
                    else:
                        run.append(item)
                yield from self._rows(run, form)

    def _unseen(self, group: list[Any]) -> list[Item]:
        """The items of `group`, but for messages that are delivered a second time."""
        items, offsets = [], dict(self._offsets)
        for item in group:
            if isinstance(item, Notice):
                self._notices += (item,)
            elif isinstance(item, dict):
                self._offsets, offsets = item | self._offsets, item | offsets
            elif item.offset is not None and item.offset < offsets.get(item.partition, 0):
                self.columns.notify_once(
                    f"Messages at offsets already read from {item.partition} are passed over."
                )
            else:
                if item.offset is not None:
                    offsets[item.partition] = item.offset + 1
                self.live = self.live or item.message
                self.target = (self.options.target or TARGET) if item.paired else self.target
                items.append(item)
        return items

    def _rows(self, items: list[Item], form: str) -> Batches:
        records, kept = [], []
        faults: Faults = {}
        for index, item in enumerate(items):
            record = item.value
            try:
                if item.form == JSON:
                    record = parse_record(item.value, self.options, self.options.encoding or "utf-8")
                if item.form in _NO_ROW or (record is None and item.message):
                    raise MalformedError(record or "it is empty.")
            except (MalformedError, UnicodeError) as error:
                framed = item.message and item.form == JSON and item.value[:1] == b"\0"
                faults[index] = _UNDECODED if framed else str(error)
                continue
            if record is not None:
                records.append(record)
                kept.append(index)
        reader = self._records.get(form, self._records[ROW])
        pieces = reader.batches(records, self.target or self.options.target)
        done = taken = 0
        for batch, bad_rows in pieces if records else [(EMPTY, {})] * bool(items):
            indices = kept[taken : taken + len(batch)]
            taken += len(batch)
            stop = kept[taken] if taken < len(kept) else len(items)
            bad = {index - done: reason for index, reason in faults.items() if done <= index < stop}
            bad |= {indices[row] - done: reason for row, reason in bad_rows.items()}
            reader.converter.tell_gaps(np.isin(np.arange(len(batch)), list(bad_rows), invert=True))
            yield from self._without_malformed(
                batch, items[done:stop], [index - done for index in indices], bad
            )
            done = stop

    def _without_malformed(
        self, batch: pa.RecordBatch, items: list[Item], indices: list[int], faults: Faults
    ) -> Batches:
        """Yield `batch`, whose rows are these of `items`, once its faults have been dealt with."""
        wrong = [index for index in faults if items[index].form != TOMBSTONE]
        if wrong and not self.options.skips(self.live):
            bad = min(wrong)
            place = self._place(items[bad], self._items + bad)
            good = [index for index in indices if index < bad]
            self._count(items, {index: reason for index, reason in faults.items() if index < bad})
            yield self._located(batch.slice(0, len(good)), items[:bad], good)
            raise malformed(place, faults[bad])
        if faults:
            self._count(items, faults)
            if indices:
                batch = batch.filter(mask_of(np.array([index not in faults for index in indices])))
                indices = [index for index in indices if index not in faults]
        yield self._located(batch, items, indices)

    def _count(self, items: list[Item], faults: Faults) -> None:
        """Report those of the items without a row that no earlier run has."""
        new = [index for index in sorted(faults) if not self._was_counted(items[index], self._items + index)]
        wrong = [index for index in new if items[index].form != TOMBSTONE]
        if wrong:
            self.reject(self._place(items[wrong[0]], self._items + wrong[0]), faults[wrong[0]], len(wrong))
        if len(new) > len(wrong):
            self.warn("tombstones", _TOMBSTONES, count=len(new) - len(wrong))
        if new:
            self._counted = {
                "items": max(self._counted["items"], self._items + new[-1] + 1),
                "offsets": _advanced(self._counted["offsets"], [items[index] for index in new]),
            }

    def _was_counted(self, item: Item, number: int) -> bool:
        if item.offset is None:
            return bool(number < self._counted["items"])
        return bool(item.offset < self._counted["offsets"].get(item.partition, 0))

    def _place(self, item: Item, number: int) -> str:
        return (
            f"{self.name}, item {number + 1}"
            if item.offset is None
            else f"{item.partition}, offset {item.offset}"
        )

    def _located(self, batch: pa.RecordBatch, items: list[Item], indices: list[int]) -> LocatedBatch:
        """`batch`, whose rows are these of `items`, which are thereby read."""
        first, offsets, counted = self._items, self._offsets, self._counted
        self._items, self._offsets = first + len(items), _advanced(offsets, items)

        def cursor(rows: int) -> Cursor:
            read = items[: indices[rows]] if rows < len(indices) else items
            return {"items": first + len(read), "offsets": _advanced(offsets, read), "counted": counted}

        return LocatedBatch(batch, cursor, lambda row: self._place(items[indices[row]], first + indices[row]))

    def _frame(self, item: Item, skip: int) -> Batches:
        before = {"items": self._items, "offsets": self._offsets, "counted": self._counted}
        where = f"{self.name}, item {self._items + 1}"
        first = 0
        for batch in self._frame_batches(item, where):
            selected = self.columns.select(batch.schema.names, self.name, alone=False)
            step = rows_at_once(len(selected))
            for offset in range(max(0, skip - first), len(batch), step):
                yield _in_frame(
                    select_typed(batch.slice(offset, step), selected, self.columns, where),
                    first + offset,
                    before,
                    where,
                )
            first += len(batch)
        yield self._located(EMPTY, [item], [])

    def _frame_batches(self, item: Item, where: str) -> Iterator[pa.RecordBatch]:
        if not item.paired:
            return arrow_batches(item.value, self.columns)
        x, y = item.value
        try:
            batches = [pa.record_batch(x)] if isinstance(x, dict) else list(arrow_batches(x, self.columns))
            if not batches:
                return iter([])
            table = pa.Table.from_batches(batches)
            table = table.select([name for name in table.column_names if name != self.target])
            target = (
                y if isinstance(y, pa.Array | pa.ChunkedArray) else pa.array(np.asarray(y), from_pandas=True)
            )
            return iter(table.append_column(self.target, target).to_batches())
        except pa.ArrowException as error:
            raise SourceError(f"{where}: x and y do not make a table: {error}") from None


def _in_frame(batch: pa.RecordBatch, first: int, before: Cursor, where: str) -> LocatedBatch:
    return LocatedBatch(
        batch, lambda rows: before | {"rows": first + rows}, lambda row: f"{where}, row {first + row + 1}"
    )


def _advanced(offsets: dict[str, int], items: list[Item]) -> dict[str, int]:
    return offsets | {str(item.partition): item.offset + 1 for item in items if item.offset is not None}
