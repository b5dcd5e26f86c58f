"""Snapshots that nobody asked to have printed: for the live page, and for the report's history."""

from __future__ import annotations

import contextlib
import math
import time
from collections.abc import Callable, Iterator
from typing import Any, Self

import streaminfer as si
from streaminfer._model import taken_by
from streaminfer._running._job import Job
from streaminfer.cli._output import by_group

# Snapshots by the clock take at most this share of the run's time.
_SHARE = 0.03
_MOST_ALLOWANCE_SECONDS = 0.05
_PERIOD_SECONDS = 0.5
_REPORT_SECONDS = 60.0

# A run may be over before the clock has ticked, so a history also gets a snapshot whenever the rows have
# grown by some share: the greater, the more a snapshot costs.
_FIRST_ROWS = 100
_LEAST_GROWTH, _MOST_GROWTH = 0.05, 3.0
_DOUBLING_COST_SECONDS = 0.1
# A model that forgets moves as much late in the stream as early, so its snapshots come this much closer.
_FORGETTING_CLOSER = 3


class Watch:
    def __init__(
        self, report: str | None, port: int | None, host: str | None, say: Callable[[str], None], timed: bool
    ) -> None:
        self._report, self._port, self._host, self._say = report, port, host, say
        self._history = si.History() if report else None
        # A page in event time needs its points by rows too: a backlog of months may be read in a second.
        self._by_rows = bool(report) or (timed and port is not None)
        self._page: Any = None
        self._stack = contextlib.ExitStack()
        self._allowance = _MOST_ALLOWANCE_SECONDS
        self._clock = self._next_time = self._written = time.monotonic()
        self._result: Any = None
        self._mark: object = None
        self._idle = False
        self._spent = 0.0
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

    def steps(self, job: Job) -> Iterator[bool]:
        """The steps of `job`. The page is told of each that brings rows."""
        if self._page is None and self._history is None:
            yield from job.steps()
            return
        mark = job.mark()
        for due in job.steps():
            before, mark = mark, job.mark()
            self._idle = mark == before and job.current_pass == 1
            with contextlib.nullcontext() if self._idle or self._page is None else self._page.receiving():
                yield due

    def step(self, job: Job, result: Any = None) -> None:
        """Call after each step of `job`, with the result if one has just been taken."""
        if self._page is None and self._history is None:
            return
        now, began = time.monotonic(), time.thread_time()
        self._allowance = min(self._allowance + _SHARE * (now - self._clock), _MOST_ALLOWANCE_SECONDS)
        self._clock = now
        n, idle = job.model.n, self._idle
        timed = now >= self._next_time and (self._allowance > 0 or idle)
        marked = self._by_rows and n >= self._next_rows
        if timed or marked:
            self._take(job, result)
            self._next_time = now + _PERIOD_SECONDS
            if (
                self._report
                and job.source.live
                and taken_by(job.model)
                and now >= self._written + _REPORT_SECONDS
            ):
                self._write(self._result)
            if marked:
                cost = time.thread_time() - began
                forgets = any(one.effective_n < 0.9 * one.n for one in by_group(self._result).values())
                growth = max(cost / _DOUBLING_COST_SECONDS, _LEAST_GROWTH)
                growth = min(growth / (_FORGETTING_CLOSER if forgets else 1), _MOST_GROWTH)
                self._next_rows = math.ceil(n * (1 + growth))
            elif not idle:
                # The lesser of the last two, so that a one-off such as an import does not stall the page.
                spent = time.monotonic() - now
                self._allowance, self._spent = self._allowance - min(spent, self._spent), spent
        elif result is not None and self._history is not None:
            self._history.add(result)
        if self._by_rows:
            job.pause_at = self._next_rows

    def _take(self, job: Job, result: Any) -> None:
        if job.mark() != self._mark:
            self._result, self._mark = job.snapshot() if result is None else result, job.mark()
        if self._history is not None:
            self._history.add(self._result)
        if self._page is not None:
            self._page.publish(self._result)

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
