"""Read an async iterator from a thread."""

from __future__ import annotations

import asyncio
import concurrent.futures
import threading
from collections.abc import AsyncIterable, Iterator
from typing import Any

from .._base import HEARTBEAT


def running_loop() -> asyncio.AbstractEventLoop | None:
    try:
        return asyncio.get_running_loop()
    except RuntimeError:
        return None


def awaited(
    things: AsyncIterable[Any], loop: asyncio.AbstractEventLoop | None, stop: threading.Event
) -> Iterator[Any]:
    """Iterate over `things` on `loop`, which another thread runs, or failing one on a loop of this thread."""
    iterator, end = aiter(things), object()

    async def step() -> Any:
        return await anext(iterator, end)

    if loop is not None:
        while not stop.is_set():
            future = asyncio.run_coroutine_threadsafe(step(), loop)
            while not concurrent.futures.wait([future], HEARTBEAT).done:
                if stop.is_set():
                    future.cancel()
                    return
            if (thing := future.result()) is end:
                return
            yield thing
        return
    with asyncio.Runner() as runner:
        own = runner.get_loop()
        while not stop.is_set():
            task = own.create_task(step())
            while not task.done():
                if stop.is_set():
                    return
                own.run_until_complete(asyncio.wait([task], timeout=HEARTBEAT))
            if (thing := task.result()) is end:
                return
            yield thing
