"""Where a row lies in the stream and in time, and how an alarm relates to the last."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from streaminfer._block import Array
from streaminfer._clock import TIME, iso, time_at
from streaminfer._records import later, record
from streaminfer.inference._fit import Alarm
from streaminfer.methods._drift._inflation import PART
from streaminfer.methods._drift._wander import Wander

PASSED = "passed"
"""The role that counts the rows of zero weight before each row. The tests never see those."""

_CONTINUES_WITHIN, _CONTINUES_UP_TO = 2.0, 1.5
_RECURS_WITHIN = 8.0
# The start of a change is known only roughly.
_SPARE_PARTS = 4


@record("drift-place", since=2)
class Place:
    passed: int = 0
    time: float | None = None

    @staticmethod
    def of(roles: dict[str, Array] | None, row: int) -> Place:
        passed, times = ((roles or {}).get(name) for name in (PASSED, TIME))
        return Place(
            0 if passed is None else int(passed[row]), None if times is None else time_at(times, row)
        )


@record("drift-change")
class Change:
    """`rows` rows ago, at `start`, the watched terms at the indices `terms` moved by `sizes`."""

    rows: int
    terms: tuple[int, ...]
    sizes: tuple[float, ...]
    std_errors: tuple[float, ...]
    start: Place | None = later(2)

    def alarm(self, names: tuple[str, ...], rows: int, now: Place) -> Alarm:
        """The alarm that is raised at `now`, after `rows` rows that count."""
        start = self.start or Place()
        return Alarm(
            rows + now.passed,
            rows - self.rows + 1 + start.passed,
            tuple(names[index] for index in self.terms),
            self.sizes,
            self.std_errors,
            iso(now.time),
            iso(start.time),
        )

    def only(self, kept: Array) -> Change:
        terms, sizes, errors = (
            tuple(np.array(values)[kept].tolist()) for values in (self.terms, self.sizes, self.std_errors)
        )
        return replace(self, terms=terms, sizes=sizes, std_errors=errors)


def continues(last: Alarm | None, alarm: Alarm, stragglers: int = 0) -> bool:
    """Whether `alarm` is more of the `last` change: a ramp would otherwise ring at every step.

    Rows numbered up to `stragglers` happened before the last alarm, so they may show any amount more of it.
    """
    if last is None or not alarm.terms or alarm.terms[0] not in last.terms:
        return False
    ratio = alarm.changes[0] / (last.changes[last.terms.index(alarm.terms[0])] or np.inf)
    if alarm.start < stragglers and ratio > 0:
        return True
    soon = alarm.start - last.row <= _CONTINUES_WITHIN * max(last.row - last.start, alarm.row - alarm.start)
    return bool(soon and 0 < ratio <= _CONTINUES_UP_TO)


def rearmed(wander: Wander, change: Change, alarm: Alarm, last: Alarm | None, dependent: bool) -> Wander:
    """What is known of the wander once `change` has raised `alarm`.

    A change must not pass for dependence, so its rows are taken out. But on rows that wander anyway, or on
    the heels of a `last` change that it does not continue, it is one more of their swings.
    """
    recurs = last is not None and alarm.start - last.row < _RECURS_WITHIN * (alarm.row - alarm.start)
    if dependent or recurs:
        return wander
    return wander.without_last(change.rows // PART + _SPARE_PARTS)
