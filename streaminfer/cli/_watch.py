"""Snapshots that nobody asked to have printed: for the live page, and for the report's history."""

from __future__ import annotations

import contextlib
import math
import time
from collections.abc import Callable
from typing import Any, Self

import streaminfer as si
from streaminfer._running._job import Job

# The share of the run's time that these snapshots may take, after a first allowance for short runs.
_SHARE = 0.03
_FIRST_ALLOWANCE_SECONDS = 0.3
_PUBLISH_SECONDS = 0.5
_REPORT_SECONDS = 60.0
_FIRST_ROWS = 100
_GROWTH = 1.08


class Watch:
    def __init__(
        self, report: str | None, port: int | None, host: str | None, say: Callable[[str], None]
    ) -> None:
        self._report, self._port, self._host, self._say = report, port, host, say
        self._history = si.History() if report else None
        self._page: Any = None
        self._stack = contextlib.ExitStack()
        self._allowance = _FIRST_ALLOWANCE_SECONDS
        self._clock = self._published = self._written = time.monotonic()
        self._result: Any = None
        self._counts = (-1, -1)
        self._next_rows = _FIRST_ROWS

    def __enter__(self) -> Self:
        if self._port is not None:
            self._page = self._stack.enter_context(
                si.monitor.serve(self._port, host=self._host or "127.0.0.1")
            )
            self._say(f"Serving {self._page.url}")
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def step(self, job: Job, result: Any = None) -> None:
        """Call after each step of `job`, with the result if one has just been taken."""
        if self._page is None and self._history is None:
            return
        began = time.monotonic()
        self._allowance = min(self._allowance + _SHARE * (began - self._clock), _FIRST_ALLOWANCE_SECONDS)
        self._clock = began
        n, counts = job.model.n, (job.model.n, job.model.skipped)
        publish = self._page is not None and (
            self._result is None or began >= self._published + _PUBLISH_SECONDS
        )
        rewrite = self._report is not None and job.source.live and began >= self._written + _REPORT_SECONDS
        record = self._history is not None and (n >= self._next_rows or result is not None or rewrite)
        if n >= self._next_rows:
            self._next_rows = math.ceil(n * _GROWTH)
        if self._history is not None:
            job.pause_at = self._next_rows
        if self._allowance <= 0 or not (publish or record):
            return

        if result is not None or counts != self._counts:
            self._result, self._counts = job.snapshot() if result is None else result, counts
            if self._history is not None and n:
                self._history.add(self._result)
        if publish:
            self._page.publish(self._result)
            self._published = began
        if rewrite and n:
            self._write(self._result)
        self._allowance -= time.monotonic() - began

    def finish(self, result: Any) -> None:
        if self._page is not None:
            self._page.publish(result)
        if self._history is not None:
            self._history.add(result)
            self._write(result)

    def _write(self, result: Any) -> None:
        assert self._report is not None
        si.monitor.write_report(self._report, result, self._history)
        self._written = time.monotonic()
