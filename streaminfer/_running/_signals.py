"""Ctrl-C and SIGTERM, kept away from the moments at which they would do harm."""

from __future__ import annotations

import contextlib
import signal
import threading
from collections.abc import Callable, Iterator
from types import FrameType
from typing import Any, NoReturn

STOPS = (signal.SIGINT, signal.SIGTERM)


@contextlib.contextmanager
def handled(numbers: list[signal.Signals], handler: Callable[[int, FrameType | None], Any]) -> Iterator[None]:
    """Install `handler` for a while. Python runs handlers in the main thread, so others need none."""
    if threading.current_thread() is not threading.main_thread():
        numbers = []
    previous = {number: signal.getsignal(number) for number in numbers}
    try:
        for number in numbers:
            signal.signal(number, handler)
        yield
    finally:
        for number, earlier in previous.items():
            if signal.getsignal(number) is handler:
                signal.signal(number, earlier)


@contextlib.contextmanager
def held(insistable: bool = False) -> Iterator[None]:
    """Put off the handlers of Ctrl-C and SIGTERM until the block ends, or (`insistable`) a second signal."""
    handlers: dict[int, Any] = {number: signal.getsignal(number) for number in STOPS}
    arrived: dict[int, FrameType | None] = {}

    def note(number: int, frame: FrameType | None) -> None:
        if insistable and arrived:
            handlers[number](number, frame)
        arrived[number] = frame

    try:
        with handled([number for number in STOPS if callable(handlers[number])], note):
            yield
    finally:
        for number, frame in arrived.items():
            handlers[number](number, frame)


def unwinding_on_sigterm() -> contextlib.AbstractContextManager[None]:
    """Where SIGTERM would end the process on the spot, let `finally` blocks run first."""
    unhandled = signal.getsignal(signal.SIGTERM) is signal.SIG_DFL
    return handled([signal.SIGTERM] if unhandled else [], _exit)


def _exit(number: int, frame: FrameType | None) -> NoReturn:
    raise SystemExit(128 + number)
