"""An estimate or an alarm as one line of the page."""

from __future__ import annotations

import math
from typing import Any

from streaminfer.inference._drawing import excludes_zero, figures
from streaminfer.inference._fit import Alarm
from streaminfer.inference._parts import Estimate, plain
from streaminfer.inference._render import printable, probability
from streaminfer.monitor._track import seconds


def term_line(row: Estimate, reach: float = 1.0, brief: bool = False) -> dict[str, Any]:
    """`reach` is how far its scale runs from zero. A `brief` line has no name and no scale of its own."""
    estimate, interval = figures(row)
    line = {
        "estimate": estimate,
        "interval": interval,
        "p_value": "" if math.isnan(row.p_value) else probability(row.p_value),
        "clear": excludes_zero(row),
        "values": _rounded(row),
        "open": [row.lower == -math.inf, row.upper == math.inf],
    }
    return line if brief else {"term": printable(row.term), **line, "reach": reach}


def alarm_line(alarm: Alarm) -> dict[str, Any]:
    moves = [f"{c:+.3g} (std error {e:.2g})" for c, e in zip(alarm.changes, alarm.std_errors, strict=True)]
    return {
        "row": alarm.row,
        "start": alarm.start,
        "time": plain(seconds(alarm.time)),
        "start_time": plain(seconds(alarm.start_time or alarm.time)),
        "terms": [printable(t) for t in alarm.terms],
        "moves": moves,
    }


def _rounded(row: Estimate) -> object:
    """The interval and the estimate, without digits finer than any screen."""
    values = [row.lower, row.estimate, row.upper]
    side = min(row.estimate - row.lower, row.upper - row.estimate)
    if 0 < side < math.inf:
        values = [round(value, 4 - math.floor(math.log10(side))) for value in values]
    return plain(values)
