"""Single values: what counts as missing, and the words for a value that is refused."""

from __future__ import annotations

import datetime
import math
from decimal import Decimal
from typing import Any

import numpy as np

from streaminfer.errors import DataError
from streaminfer.features._rows import LARGEST_VALUE, LARGEST_WEIGHT

LONG = 2**53
"""From here on, floats skip whole numbers."""
SHORT_FLOATS = (np.float32, np.float16)

_EPOCH = datetime.datetime(1970, 1, 1, tzinfo=datetime.UTC)
_DAY = datetime.timedelta(days=1)


def is_missing(value: Any) -> bool:
    """None, NaN, NaT or pandas' NA."""
    if value is None or type(value).__name__ == "NAType":
        return True
    return (value != value) is True or (isinstance(value, np.generic) and bool(value != value))


def as_days(value: Any) -> float | None:
    """A date as days since 1970 (UTC unless it says otherwise), a duration as days, anything else None."""
    if isinstance(value, np.datetime64):
        value = value - np.datetime64(0, "s")
    if isinstance(value, np.timedelta64):
        return float(value / np.timedelta64(1, "D"))
    if isinstance(value, datetime.datetime):
        value = (value if value.tzinfo else value.replace(tzinfo=datetime.UTC)) - _EPOCH
    elif isinstance(value, datetime.date):
        value = value - _EPOCH.date()
    return value / _DAY if isinstance(value, datetime.timedelta) else None


def is_date(value: Any) -> bool:
    return not isinstance(value, float | int | str) and as_days(value) is not None


def as_number(name: str, value: Any) -> float:
    """A value of the column `name` as a checked float."""
    if is_date(value):
        value = as_days(value)
    if isinstance(value, str | bytes | complex):
        raise DataError(not_a_number(name, value))
    try:
        number = float(value)
    except OverflowError:
        number = math.inf
    except (TypeError, ValueError):
        raise DataError(not_a_number(name, value)) from None
    if not abs(number) <= LARGEST_VALUE:
        raise DataError(too_large(name, number))
    return number


def as_written(number: Any) -> Any:
    """A number as its writer meant it: an integer with all its digits, and float32's 0.1 as 0.1."""
    if isinstance(number, SHORT_FLOATS):
        return float(str(number))
    if isinstance(number, int | np.integer):
        return int(number)
    if (
        isinstance(number, Decimal)
        and number.is_finite()
        and number.adjusted() < 60
        and number == int(number)
    ):
        return int(number)
    return float(number)


def date_level(days: float) -> str:
    """The name of a date as a level: `2024-03-01`, with its time if it has one."""
    moment = np.datetime64(round(days * 86_400e3), "ms")
    return str(np.datetime_as_string(moment, unit="auto"))


def _shown(value: Any) -> str:
    text = repr(value.item() if isinstance(value, np.generic) else value)
    return text if len(text) <= 60 else text[:57] + "..."


def missing(name: str) -> str:
    return f"Column {name!r} has a missing value, and missing values are set to raise"


def not_a_number(name: str, value: Any) -> str:
    return f"Column {name!r} must hold numbers, but has {_shown(value)}"


def mixed(name: str, value: Any) -> str:
    return (
        f"Column {name!r} mixes numbers and text, such as {_shown(value)}: clean it, "
        f"or write C({name}) in a formula if it is a category"
    )


def dates_and_numbers(name: str) -> str:
    return f"Column {name!r} mixes dates and numbers: give all its values as one or the other"


def too_large(name: str, value: Any) -> str:
    return f"Column {name!r} has {_shown(value)}; values must be finite and within {LARGEST_VALUE:g} of zero"


def undefined(name: str, columns: dict[str, Any]) -> str:
    where = " and ".join(f"{column} is {_shown(value)}" for column, value in columns.items())
    return f"{name} has no finite value, or one beyond {LARGEST_VALUE:g}, where {where}"


def bad_target(name: str, rule: str, value: Any) -> str:
    return f"The target {name!r} must be {rule}, but is {_shown(value)}"


def bad_weight(name: str, value: Any) -> str:
    return f"The weight {name!r} must be between 0 and {LARGEST_WEIGHT:g}, but is {_shown(value)}"


NO_TARGET = "There is no target: pass y, or give the model a formula such as 'y ~ a + b'"
