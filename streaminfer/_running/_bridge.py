"""An async iterator, read on its own event loop on behalf of a source's thread."""

from __future__ import annotations

import asyncio
import queue
from collections.abc import AsyncIterable, Iterator
from typing import Any

_AHEAD = 4096


class Bridge:
    """Iterate over it in any other thread while `pump` runs on the loop.

    Clients such as aiokafka's belong to the loop that made them. Reading ahead on it is ten times as fast
    as asking it for each item, which is all that a source can do by itself.
    """

    def __init__(self, items: AsyncIterable[Any]) -> None:
        self._items = items
        self._loop = asyncio.get_running_loop()
        self._queue: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._drained = asyncio.Event()
        self._end = object()
        self._error: Exception | None = None

    async def pump(self) -> None:
        try:
            async for item in self._items:
                self._queue.put(item)
                # A frame may be of any size, so only rows are read far ahead.
                ahead = 1 if hasattr(item, "shape") or hasattr(item, "__arrow_c_stream__") else _AHEAD
                while self._queue.qsize() > ahead:
                    self._drained.clear()
                    await self._drained.wait()
        except Exception as error:
            self._error = error
        finally:
            self._queue.put(self._end)

    def __iter__(self) -> Iterator[Any]:
        while (item := self._queue.get()) is not self._end:
            if self._queue.empty() and not self._loop.is_closed():
                self._loop.call_soon_threadsafe(self._drained.set)
            yield item
        if self._error:
            raise self._error
