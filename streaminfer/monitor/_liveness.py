"""Whether rows still come, and how fast, by this machine's clock."""

from __future__ import annotations

import contextlib
import math
import time
from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

from streaminfer.inference._monitor_snapshot import MonitorSnapshot
from streaminfer.inference._snapshot import Snapshot
from streaminfer.monitor._track import rows_read

_RATE_SECONDS = 5.0
# A silence is quiet once it has lasted `QUIET_SECONDS`, and `_USUAL_TIMES` as long as the usual wait.
QUIET_SECONDS = 10.0
_USUAL_TIMES = 3
_WAITS_KEPT = 20
# Arrivals closer than this are one, so that a burst of batches does not push the pauses out of the record.
_SAME_ARRIVAL_SECONDS = 1.0


class Pulse(NamedTuple):
    """When a source or a group last had rows, and the waits before its recent arrivals. Times are seconds
    of `time.monotonic`, but for `stamp`, which counts from 1970."""

    last: float
    stamp: float | None = None
    waits: tuple[float, ...] = ()
    counted: float = 0.0
    """When the newest of `waits` ended."""
    mark: object = None
    quiet: bool = False

    def after_rows(self, now: float, mark: object = None) -> Pulse:
        if self.stamp is None:
            return Pulse(now, time.time(), (), now, mark)
        if now - self.counted < _SAME_ARRIVAL_SECONDS:
            return Pulse(now, time.time(), self.waits, self.counted, mark)
        return Pulse(now, time.time(), (*self.waits, now - self.last)[-_WAITS_KEPT:], now, mark)

    def is_quiet(self, now: float) -> bool:
        """The usual wait is the second longest, so that one outage does not hide the next."""
        usual = sorted((0.0, 0.0, *self.waits))[-2]
        return now - self.last > max(QUIET_SECONDS, _USUAL_TIMES * usual)


class Status(NamedTuple):
    """The answer of /status. `time` and `last_row` count seconds from 1970."""

    time: float | None
    rate: float | None
    last_row: float | None
    seconds_since_last_row: float
    quiet: bool


class Liveness:
    """The stream's thread tells it of rows and snapshots; any thread may ask for the `status`."""

    def __init__(self) -> None:
        self.updated: float | None = None
        self._source = Pulse(time.monotonic())
        self._groups: dict[str | None, Pulse] = {}
        self._told = False
        self._busy_until = -math.inf
        self._counts: deque[tuple[float, int]] = deque()
        self._rate: float | None = None

    @contextlib.contextmanager
    def receiving(self) -> Iterator[None]:
        """Rows have come, which no snapshot holds yet. The time spent on them is not the source's silence."""
        self._busy_until = math.inf
        self._source, self._told = self._source.after_rows(time.monotonic()), True
        try:
            yield
        finally:
            self._busy_until = time.monotonic()

    def hear(self, groups: dict[str | None, Snapshot]) -> dict[str | None, Pulse]:
        """Each group's pulse after these snapshots. A group is quiet only while the others get rows, and
        only once it has come often enough to have a usual wait."""
        now, pulses, fresh = time.monotonic(), {}, False
        for name, snapshot in groups.items():
            pulse, mark = self._groups.get(name, Pulse(now)), _mark(snapshot)
            if mark is not None and mark != pulse.mark:
                pulse, fresh = pulse.after_rows(now, mark), True
            pulses[name] = pulse
        if fresh:
            if not self._told:
                self._source = self._source.after_rows(now)
            pulses = {
                name: pulse._replace(quiet=len(pulse.waits) >= _WAITS_KEPT / 2 and pulse.is_quiet(now))
                for name, pulse in pulses.items()
            }
        self._groups, self._told = pulses, False
        return pulses

    def published(self, rows: int) -> None:
        """A snapshot of so many rows has been published, which may be the last one again."""
        now, counts = time.monotonic(), self._counts
        while len(counts) > 1 and counts[1][0] < now - _RATE_SECONDS:
            counts.popleft()
        if counts and now > counts[0][0]:
            self._rate = max(0.0, (rows - counts[0][1]) / (now - counts[0][0]))
        if not counts or now - counts[-1][0] > 0.1:
            counts.append((now, rows))
        self.updated = time.time()

    def status(self) -> Status:
        source, now = self._source, time.monotonic()
        quiet = source.is_quiet(now) and now - self._busy_until > QUIET_SECONDS
        rate = 0.0 if quiet and self._rate else self._rate
        return Status(self.updated, rate, source.stamp, round(now - source.last, 3), quiet)


def _mark(snapshot: Snapshot) -> object:
    """Changes with each row that the model is given, even one that it cannot use. None before the first."""
    counts = [rows_read(snapshot), snapshot.n, snapshot.skipped]
    if isinstance(snapshot, MonitorSnapshot):
        labels = snapshot.labels
        counts += labels.waiting_labels + labels.expired_labels, labels.repeated
    return counts if any(counts) else None
