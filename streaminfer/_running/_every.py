"""How often a run reports."""

from __future__ import annotations

import datetime
import math
import numbers
import re
from typing import NamedTuple

from streaminfer.errors import ConfigurationError

_SECONDS = {"ms": 0.001, "s": 1, "sec": 1, "m": 60, "min": 60, "h": 3600}
_DURATION = re.compile(r"(\d+\.?\d*|\.\d+)\s*(ms|s|sec|m|min|h)")
_COUNT = re.compile(r"\d{1,3}(,\d{3}){1,5}|\d[\d_]{0,20}|\d{1,9}[eE]\d")


class Every(NamedTuple):
    """A number of rows, a number of seconds, or neither."""

    rows: int | None = None
    seconds: float | None = None


def parse_every(every: int | str | datetime.timedelta | None) -> Every:
    if every is None:
        return Every()
    rows, seconds = 0, 0.0
    if isinstance(every, datetime.timedelta):
        seconds = every.total_seconds()
    elif isinstance(every, str):
        if duration := _DURATION.fullmatch(every.strip()):
            seconds = float(duration[1]) * _SECONDS[duration[2]]
        elif _COUNT.fullmatch(every.strip()):
            rows = int(float(every.replace(",", "").replace("_", "")))
    elif isinstance(every, numbers.Real) and not isinstance(every, bool) and float(every).is_integer():
        rows = int(float(every))
    if rows > 0:
        return Every(rows=rows)
    if 0 < seconds < math.inf:
        return Every(seconds=seconds)
    raise ConfigurationError(
        f"'every' takes a number of rows above zero, or a time such as '10s', '5m' or '1h', not {every!r}."
    )
