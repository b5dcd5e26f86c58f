"""Iterables, plain or async, of rows, `(x, y)` pairs, frames and messages."""

from __future__ import annotations

import itertools
import threading
from collections.abc import AsyncIterable, Generator, Iterable, Iterator, Sequence, Sized
from typing import Any

from .._base import Cursor, SourceError
from .._cursor_source import wrong_source_type
from .._options import Options
from .._prefetch import prefetched
from ._async import awaited, running_loop
from ._item_source import ItemSource
from ._items import CAPACITY, TARGET, Item, item_of, weight


class IterableSource(ItemSource):
    """A collection, such as a list or one of river's datasets, is resumed by counting its items.

    Anything else goes on with what it yields next, less the messages whose offsets have been read.
    """

    def __init__(self, things: Any, options: Options) -> None:
        super().__init__("the iterable", options)
        self._things = things
        self._async = isinstance(things, AsyncIterable) and not isinstance(things, Iterable)
        self._loop = running_loop() if self._async else None
        once = self._async or isinstance(things, Iterator)
        self._total = (
            None if once else len(things) if isinstance(things, Sized) else getattr(things, "n_samples", None)
        )
        self._read_before = 0
        self.live = options.follow
        self.replayable = not once

    def progress(self) -> tuple[int, int | None]:
        return self._items, self._total

    def resume_from(self, saved: Cursor | None) -> Cursor:
        if saved and saved.get("offsets"):
            return {"offsets": saved["offsets"], "counted": saved["counted"] | {"items": 0}}
        if self._total is None:
            return super().resume_from(saved)
        if saved is None:
            raise wrong_source_type(self.name)
        if saved.get("items", 0) > self._total:
            raise SourceError(
                f"{saved['items']:,} items had been read, but {self.name} has only {self._total:,}."
            )
        return saved

    def item_groups(self, start: Cursor) -> Generator[list[Any], None, None]:
        skip = start.get("items", 0) if self.replayable else 0
        if self._async or (self.options.threaded and not isinstance(self._things, Sequence)):
            # The loop that made the iterator can drive it, unless this thread is the one to run that loop.
            loop = self._loop if self._loop and self._loop.is_running() and not running_loop() else None
            yield from prefetched(lambda stop: self._items_from(skip, loop, stop), CAPACITY, weight)
        else:
            group, load = [], 0
            for item in self._items_from(skip, None, threading.Event()):
                group.append(item)
                if (load := load + weight(item)) >= CAPACITY:
                    yield group
                    group, load = [], 0
            yield group
        if self.replayable and self._items < self._read_before:
            raise SourceError(
                f"{self.name} gave {self._read_before:,} items, but {self._items:,} when read again."
            )
        self._read_before = self._items

    def _items_from(self, skip: int, loop: Any, stop: threading.Event) -> Iterator[Item]:
        target = self.options.target or TARGET

        def things() -> Iterator[Any]:
            for thing in awaited(self._things, loop, stop) if self._async else self._things:
                yield thing
                if stop.is_set():
                    return

        try:
            items = (item for thing in things() if (item := item_of(thing, target)))
            yield from itertools.islice(items, skip, None)
        except Exception as error:
            if type(error).__module__ == "sqlite3" and "same thread" in str(error):
                raise SourceError(
                    "An iterator is read on a thread of its own, which SQLite forbids. Pass threaded=False, "
                    "or connect with check_same_thread=False."
                ) from error
            raise
