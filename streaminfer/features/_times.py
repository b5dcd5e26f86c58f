"""The role of a column of event times, and lengths of time such as `30m`. Both are read as seconds."""

from __future__ import annotations

import datetime
import math
import re
from numbers import Real
from typing import Any

import numpy as np

from streaminfer._block import Array
from streaminfer.errors import ConfigurationError, DataError
from streaminfer.features import _values as words
from streaminfer.features._roles import Columns, Role
from streaminfer.features._series import Series

_DAY = 86_400.0
# A number is the count since 1970 of the longest of these units that puts it before about the year 11,000.
_MOST_UNITS = 3e11
_UNITS = {
    1e-3: "ms msec millisecond milliseconds",
    1.0: "s sec secs second seconds",
    60.0: "m min mins minute minutes",
    3600.0: "h H hr hrs hour hours",
    _DAY: "d D day days",
    7 * _DAY: "w W week weeks",
    365.25 * _DAY: "y Y year years",
}
_SECONDS = {name: seconds for seconds, names in _UNITS.items() for name in names.split()}
_PART = r"\s*(\d+\.?\d*|\.\d+)\s*([A-Za-z]+)\s*"


class Time(Role):
    """Dates, ISO 8601 text, or seconds since 1970; milli-, micro- and nanoseconds are told by their size."""

    action = "time"

    def read_value(self, name: str, value: Any) -> float:
        if not math.isfinite(seconds := _seconds_of(value)):
            raise DataError(_not_a_time(name, value))
        return seconds

    def read_column(self, name: str, series: Series, reader: Columns) -> Array:
        values, labels = series.values, series.labels
        if series.kind in ("text", "mixed"):
            seconds = np.array([*map(_seconds_of, labels), math.nan])[values]
            reader.gap(name, values < 0)
            reader.fault(~np.isfinite(seconds), lambda i: _not_a_time(name, labels[int(values[i])]))
            return seconds
        reader.gap(name, np.isnan(values))
        odd = np.isinf(values) | (series.kind == "bool")
        reader.fault(
            odd, lambda i: _not_a_time(name, bool(values[i]) if series.kind == "bool" else values[i])
        )
        return _from_days(values) if series.kind == "date" else _from_count(values)


def _from_days(days: Any) -> Any:
    return np.rint(days * (_DAY * 1e6)) / 1e6


def _from_count(count: Array) -> Array:
    for _ in range(3):
        if not (large := np.abs(count) >= _MOST_UNITS).any():
            break
        count = np.where(large, count / 1000, count)
    return count


def _seconds_of(value: Any) -> float:
    """NaN if `value` is no time."""
    try:
        if isinstance(value, str):
            value = _parsed(value.strip())
        if words.is_date(value):
            return float(_from_days(words.as_days(value)))
        number = math.nan if isinstance(value, bool | np.bool_ | bytes) else float(value)
    except (TypeError, ValueError, OverflowError):
        return math.nan
    for _ in range(3):
        number = number / 1000 if abs(number) >= _MOST_UNITS else number
    return number


def _parsed(text: str) -> datetime.datetime | float:
    """A number, or a date that begins with its year: ISO 8601, also with slashes or the word UTC."""
    if text[4:5] not in ("-", "/") and text[8:9] != "T":
        return float(text)
    if text.endswith(("UTC", "GMT")):
        text = text[:-3].rstrip()
    return datetime.datetime.fromisoformat(text.replace("/", "-", 2))


def _not_a_time(name: str, value: Any) -> str:
    shown = repr(value.item() if isinstance(value, np.generic) else value)[:60]
    return (
        f"Column {name!r} must hold times (dates, text such as 2024-03-01T12:00:00, or seconds since 1970), "
        f"but has {shown}"
    )


def duration(value: Any) -> float | None:
    """The seconds in text such as `1h30m`, or in a timedelta. None for anything else."""
    if isinstance(value, datetime.timedelta):
        return value.total_seconds()
    if isinstance(value, np.timedelta64):
        unit = np.datetime_data(value.dtype)[0]
        return None if unit in ("Y", "M", "generic") else float(value / np.timedelta64(1, "s"))
    if not isinstance(value, str) or not re.fullmatch(f"(?:{_PART})+", "".join(value.split())):
        return None
    parts = re.findall(_PART, value)
    if not all(unit in _SECONDS for _, unit in parts):
        return None
    return sum(float(count) * _SECONDS[unit] for count, unit in parts)


def parse_half_life(half_life: Any, time: Any) -> tuple[float | None, bool]:
    """The half-life, and whether that is in seconds of the column `time` and not in rows."""
    if not isinstance(time, str | None):
        raise ConfigurationError(f"time must be a column's name, not {type(time).__name__}.")
    if half_life is None:
        return None, False
    if (seconds := duration(half_life)) is not None and 0 < seconds < math.inf:
        if time is None:
            raise ConfigurationError(
                f"half_life must be a number of rows, not {half_life!r}, unless time= (--time) names the "
                "column of a regression's event times."
            )
        return seconds, True
    if isinstance(half_life, bool | np.timedelta64) or not (
        isinstance(half_life, Real) and 1 <= float(half_life) < math.inf
    ):
        raise ConfigurationError(
            "half_life must be a number of rows, 1 or more, or a length of time in ms, s, m, h, d, w or y, "
            f'such as "30m", not {half_life!r}.'
        )
    return float(half_life), False
