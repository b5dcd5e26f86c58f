"""Notices, thinned out so that a stream of bad rows cannot flood a log."""

from __future__ import annotations

import time
from collections.abc import Callable

_BURST = 10
_SECONDS_EACH = 10.0


class Notices:
    """Passes on the first ten messages, then one every ten seconds with a count of those left out."""

    def __init__(self, notify: Callable[[str], None]) -> None:
        self._notify = notify
        self._allowance = float(_BURST)
        self._last = time.monotonic()
        self._left_out = 0

    def add(self, message: str) -> None:
        now = time.monotonic()
        self._allowance = min(_BURST, self._allowance + (now - self._last) / _SECONDS_EACH)
        self._last = now
        if self._allowance < 1:
            self._left_out += 1
            return
        self._allowance -= 1
        self.flush()
        self._notify(message)

    def flush(self) -> None:
        if count := self._left_out:
            self._left_out = 0
            self._notify(f"{count:,} more notice{'s were' if count > 1 else ' was'} not shown.")
