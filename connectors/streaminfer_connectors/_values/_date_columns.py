"""Columns of dates. What one cell leaves open, the others in its column may settle."""

from __future__ import annotations

import contextlib
import datetime as dt
import re
from collections.abc import Iterable

from . import _dates
from ._cells import CellError, microseconds, misfit
from ._columns import Columns
from ._names import quote

_ORDER_NAMES = {"dmy": "day", "mdy": "month", "ymd": "year"}
# What only `fromisoformat` reads, such as a time of 10:3005 or an offset with seconds, begins like this.
_ISO = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:")


class OpenOrderError(Exception):
    """A date such as 01/02/2024 needs its column's order of day and month, which later rows may show."""

    def __init__(self, column: str) -> None:
        self.column = column


class DateColumns:
    """Reads the dates of one file or stream.

    Attributes
    ----------
    patient
        Raise `OpenOrderError` at an ambiguous date, because the reader can look ahead and try again.
    given_up
        The columns for which it has done so in vain.
    """

    def __init__(self, columns: Columns) -> None:
        self._columns, self._format = columns, columns.options.date_format
        self.patient = False
        self.given_up: set[str] = set()

    def see(self, name: str, texts: Iterable[str]) -> bool:
        """Rule out the orders that some of a column's cells do not fit. Says whether only one is left."""
        orders = self._columns.orders
        left = _dates.narrowed(orders.get(name, _dates.ORDERS), texts)
        if len(left) < len(_dates.ORDERS):
            orders[name] = left
        return len(left) == 1

    def is_date(self, text: str) -> bool:
        if moment := self._by_format(text):
            # Digits alone are a number, unless they are just what the pattern would write.
            return not text.isdigit() or (len(text) > 4 and moment.strftime(self._format or "") == text)
        return _dates.parse(text) is not None or _iso(text) is not None

    def read(self, text: str, name: str) -> int:
        """The microseconds since 1970 of a cell that is not missing."""
        if moment := self._by_format(text):
            short_year = "%y" in (self._format or "") or "%D" in (self._format or "")
        elif written := _dates.parse(text):
            moment, short_year = self._choose(written.moments, text, name), written.short_year
        elif moment := _iso(text):
            short_year = False
        else:
            raise misfit(text, name, "a date")
        if short_year and self._columns.is_news(f"two-digit-year {name} {moment.year // 100}"):
            self._columns.warn(
                "two-digit-year",
                f"Column {quote(name)} has years of two digits: {quote(text)} is read as {moment:%Y-%m-%d}. "
                "69 to 99 are taken for the 1900s, and 00 to 68 for the 2000s. If that is wrong, export the "
                "years in full. If the year comes first, pass --date-format, such as '%y/%m/%d'.",
                topic=f"{name} {moment.year // 100}",
            )
        return microseconds(moment)

    def _by_format(self, text: str) -> dt.datetime | None:
        if self._format:
            with contextlib.suppress(ValueError, re.error):
                return dt.datetime.strptime(text, self._format)
        return None

    def _choose(self, moments: dict[str, dt.datetime], text: str, name: str) -> dt.datetime:
        if not moments:
            raise misfit(text, name, "a date")
        if "" in moments:
            return moments[""]
        orders = self._columns.orders.get(name, _dates.ORDERS)
        fitting = [moments[order] for order in orders if order in moments]
        if self._format and not (fitting := self._in_order_of_format(moments)):
            raise CellError(f"{quote(text)}, which does not fit --date-format {self._format!r}.")
        if not fitting:
            raise CellError(
                f"{quote(text)}, but its other dates have the {_ORDER_NAMES[orders[0]]} first. "
                "To name the order, pass --date-format."
            )
        if fitting.count(fitting[0]) == len(fitting):
            return fitting[0]
        if self.patient and name not in self.given_up:
            raise OpenOrderError(name)
        meanings = " or ".join(f"{moment:%Y-%m-%d}" for moment in dict.fromkeys(fitting))
        raise CellError(
            f"{quote(text)}, which may be {meanings}. No other date in the column shows which, so pass "
            "--date-format, such as '%d/%m/%Y' or '%m/%d/%y'."
        )

    def _in_order_of_format(self, moments: dict[str, dt.datetime]) -> list[dt.datetime]:
        """The reading whose order the user's pattern has, for a date that differs from it in other ways."""
        order = "".join(re.findall("%([dmyY])", self._format or "")).lower()
        return [moments[order]] if order in moments else []


def _iso(text: str) -> dt.datetime | None:
    if _ISO.match(text):
        with contextlib.suppress(ValueError):
            return dt.datetime.fromisoformat(text)
    return None
