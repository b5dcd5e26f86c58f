"""Read an iterator on a thread: so that whoever waits for it is never stuck, or to use another core."""

from __future__ import annotations

import collections
import threading
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

from ._base import HEARTBEAT

T = TypeVar("T")

# How long to wait for the thread to end. One that is stuck in a read is left to the process's exit.
_PATIENCE = 3 * HEARTBEAT


def read_ahead(items: Iterator[T], count: int) -> Generator[T, None, None]:
    """`items`, of which the next `count` are made on a thread. None of them may wait for more to arrive."""
    end: Any = object()
    pool = ThreadPoolExecutor(1, thread_name_prefix="streaminfer-reader")
    try:
        pending = collections.deque(pool.submit(next, items, end) for _ in range(count))
        while (item := pending.popleft().result()) is not end:
            pending.append(pool.submit(next, items, end))
            yield item
    finally:
        pool.shutdown(cancel_futures=True)


def prefetched(
    produce: Callable[[threading.Event], Iterable[T]], capacity: int, weigh: Callable[[T], int]
) -> Generator[list[T], None, None]:
    """Yield what `produce` has made: once it weighs `capacity`, and otherwise at each heartbeat.

    `produce` runs on a thread, and is given an event that says when to give up. If it raises, the items
    that came before are yielded first.
    """
    changed, stop = threading.Condition(), threading.Event()
    items: list[T] = []
    weight, ended = 0, False
    failure: BaseException | None = None

    def is_full() -> bool:
        return weight >= capacity

    def work() -> None:
        nonlocal weight, ended, failure
        try:
            for item in produce(stop):
                with changed:
                    items.append(item)
                    weight += weigh(item)
                    if weight >= capacity:
                        changed.notify()
                        changed.wait_for(lambda: not is_full() or stop.is_set())
                if stop.is_set():
                    break
        except BaseException as error:
            failure = error
        with changed:
            ended = True
            changed.notify()

    thread = threading.Thread(target=work, name="streaminfer-reader", daemon=True)
    thread.start()
    try:
        last = False
        while not last:
            with changed:
                changed.wait_for(lambda: is_full() or ended, HEARTBEAT)
                taken, items, weight, last = items, [], 0, ended
                changed.notify()
            if taken or not last:
                yield taken
        if failure is not None:
            raise failure
    finally:
        stop.set()
        with changed:
            changed.notify()
        if thread is not threading.current_thread():
            thread.join(_PATIENCE)
