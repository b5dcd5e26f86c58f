"""Checks on a method's parameters."""

from __future__ import annotations

import numbers

from streaminfer.errors import ConfigurationError


def require(name: str, value: object, low: float, high: float, ends: str = "()") -> None:
    """Refuse a parameter outside the interval from `low` to `high`, whose brackets are `ends`."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        number = float(value)
        if low < number < high or (number == low and ends[0] == "[") or (number == high and ends[1] == "]"):
            return
    raise ConfigurationError(
        f"{name} must be a number in {ends[0]}{low:g}, {high:g}{ends[1]}, not {value!r}."
    )


def require_count(name: str, value: object, least: int) -> None:
    if not isinstance(value, numbers.Integral) or isinstance(value, bool) or int(value) < least:
        raise ConfigurationError(f"{name} must be a whole number, {least} or more, not {value!r}.")
