"""Dates as people write them, and the order of day, month and year in those that are all digits."""

from __future__ import annotations

import contextlib
import datetime as dt
import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

ORDERS = ("dmy", "mdy", "ymd")

# English, German, French, Spanish, Italian, Portuguese and Dutch.
_MONTH_NAMES = (
    "january januar j\xe4nner janvier enero gennaio janeiro januari",
    "february februar f\xe9vrier febrero febbraio fevereiro februari",
    "march m\xe4rz mrz mars marzo mar\xe7o maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august ao\xfbt agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember d\xe9cembre diciembre dicembre dezembro",
)
_MONTHS = {
    short: month
    for month, names in enumerate(_MONTH_NAMES, 1)
    for name in names.split()
    for short in (name[:3], name[:4], name)
    if short != "jui"
}
# Hours ahead of UTC. Names with several meanings, such as CST, IST and BST, are left out.
_ZONES = {"z": 0, "ut": 0, "utc": 0, "gmt": 0, "cet": 1, "cest": 2, "jst": 9}
_ZONES |= {"est": -5, "edt": -4, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7}

_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +|[^\W\d_]{2,10}\.?, +)?"
_DAY = r"(?P<day>\d\d?)(?:st|nd|rd|th|er)?"
_NAME = r"(?P<name>[^\W\d_]{3,10})\.?"
# In `Mar 5 14:10:00`, 14 is the hour. In `05MAR14:10:00`, it is the year.
_YEAR = r"'?(?P<year>\d{4}|\d\d(?!:)|(?<! )\d\d)"
# After an offset, a zone's name adds nothing: Go, Java and JavaScript each write one.
_ZONE = (
    rf"(?: ?(?P<zone>{'|'.join(_ZONES)}))?"
    r"(?: ?(?P<offset>[+-]\d\d?)(?::?(?P<minutes>\d\d))?(?: [a-z]{3,5}| \([^()]+\))?)?"
    r"(?(offset)(?:\[[\w/+-]+\])?|(?(zone)(?:\[[\w/+-]+\])?))"
)
_CLOCK = (
    r"(?P<hour>\d\d?)(?:[:.](?P<minute>\d\d)(?:[:.](?P<second>\d\d)(?:[.,](?P<fraction>\d+))?)?|(?=\s?[ap]\.?m))"
    r"(?:\s?(?P<half>[ap])\.?m\.?)?"
    r"(?: uhr)?" + _ZONE
)
_TIME = rf"(?:(?:,? +(?:at |[-@] )?|[T:_]){_CLOCK})?"
_SPELLINGS = [
    re.compile(_WEEKDAY + pattern, re.IGNORECASE)
    for pattern in (
        rf"(?P<first>\d\d?)(?P<mark>[-/]|\. ?)(?P<middle>\d\d?)(?P=mark)(?P<year>\d{{4}}|\d\d){_TIME}",
        rf"(?P<year>\d{{4}})(?P<mark>[-/]|\. ?)(?P<month>\d\d?)(?P=mark)(?P<day>\d\d?)\.?{_TIME}",
        rf"{_DAY}(?:\.? |[-/.]| of | de )?{_NAME}(?:,? |[-/]| de )?{_YEAR}{_TIME}",
        rf"{_NAME}(?: +|[-/]){_DAY}(?:,? +|[-/,]){_YEAR}{_TIME}",
        r"(?P<year>\d{4})(?P<month>\d\d)(?P<day>\d\d)T(?P<hour>\d\d)(?P<minute>\d\d)(?P<second>\d\d)?"
        rf"(?:\.(?P<fraction>\d+))?{_ZONE}",
        rf"{_NAME} +{_DAY} {_CLOCK} (?P<year>\d{{4}})",
        rf"(?P<year>\d{{4}})[- /]{_NAME}[- /]{_DAY}{_TIME}",
        rf"(?P<year>\d{{4}})[\u5e74\ub144] ?(?P<month>\d\d?)[\u6708\uc6d4] ?(?P<day>\d\d?)"
        rf"[\u65e5\uc77c]{_TIME}",
    )
]
_LONGEST = 80
_LIKE_A_DATE = re.compile(r"\d{4}([-/.:])\d\d\1\d\d|\d\d?([-/.])\d\d?\2\d{4}|[^\W\d].*\d:\d\d:\d\d")
_PIVOT = 69
"""The first two-digit year that is in the 1900s, as for `strptime`."""

_MONTH_FORMATS = ["%Y-%m", "%Y/%m", "%m/%Y", "%m-%Y", "%YM%m", "%Y-%b", "%Y %b"]
_MONTH_FORMATS += [f"%{name}{gap}%{year}" for name in "bB" for gap in "- /" for year in "yY"]


class Written(NamedTuple):
    """What a date's text can mean.

    Attributes
    ----------
    moments
        Its value under each of the `ORDERS` that gives a valid one. A date that names its month or begins
        with its full year has one value, under the key "". It is empty for a day that does not exist.
    short_year
        The year has two digits.
    """

    moments: dict[str, dt.datetime]
    short_year: bool


def parse(text: str) -> Written | None:
    """None if `text` does not have the shape of a date."""
    if len(text) > _LONGEST:
        return None
    if text.startswith("[") and text.endswith("]"):  # As web servers log it.
        text = text[1:-1]
    for spelling in _SPELLINGS:
        if match := spelling.fullmatch(text):
            parts = match.groupdict()
            if "name" not in parts or parts["name"].lower() in _MONTHS:
                return Written(_moments(parts), len(parts["year"]) == 2)
    return None


def _moments(parts: dict[str, str]) -> dict[str, dt.datetime]:
    year = parts["year"]
    if "first" in parts:
        first, middle = parts["first"], parts["middle"]
        readings = {"dmy": (year, middle, first), "mdy": (year, first, middle)}
        # 24-01-13 may be an ISO date cut short. With slashes or dots, a year comes first only if
        # no day could.
        if len(first) == len(year) and (parts["mark"] == "-" or int(first) > 31):
            readings["ymd"] = (first, middle, year)
    else:
        readings = {"": (year, parts.get("month") or str(_MONTHS[parts["name"].lower()]), parts["day"])}
    moments = {}
    for order, (year, month, day) in readings.items():
        century = 0 if len(year) == 4 else 1900 if int(year) >= _PIVOT else 2000
        try:
            moments[order] = _at_time(century + int(year), int(month), int(day), parts)
        except ValueError:
            continue
    return moments


def _at_time(year: int, month: int, day: int, parts: dict[str, str]) -> dt.datetime:
    if parts["hour"] is None:
        return dt.datetime(year, month, day, tzinfo=dt.UTC)
    hour, zone = int(parts["hour"]), dt.UTC
    if half := parts.get("half"):
        if hour > 12:
            raise ValueError(hour)
        hour = hour % 12 + 12 * (half in "pP")
    if offset := parts["offset"]:
        ahead = dt.timedelta(hours=int(offset[1:]), minutes=int(parts["minutes"] or 0))
        zone = dt.timezone(-ahead if offset[0] == "-" else ahead)
    elif parts["zone"]:
        zone = dt.timezone(dt.timedelta(hours=_ZONES[parts["zone"].lower()]))
    micro = int((parts["fraction"] or "").ljust(6, "0")[:6])
    return dt.datetime(
        year, month, day, hour, int(parts["minute"] or 0), int(parts["second"] or 0), micro, zone
    )


def narrowed(orders: Sequence[str], texts: Iterable[str]) -> list[str]:
    """Those of `orders` that fit the dates in `texts`. A date that fits none of them rules none out."""
    left = list(orders)
    for text in texts:
        if len(left) == 1:
            break
        if written := parse(text):
            left = [order for order in left if order in written.moments] or left
    return left


def resemble_dates(labels: Sequence[str]) -> bool:
    """Whether most of `labels` begin as a date does, though they may not be readable as one."""
    return 2 * sum(bool(_LIKE_A_DATE.match(label[:_LONGEST])) for label in labels) > len(labels)


def month_format(labels: Sequence[str]) -> str | None:
    """The `strptime` pattern of `labels`, if all are months of a year, such as 2024-01 or Jan-24."""
    if not labels or not all(len(label) < 16 and re.search(r"\d\d", label) for label in labels):
        return None
    for pattern in _MONTH_FORMATS:
        with contextlib.suppress(ValueError):
            for label in labels:
                dt.datetime.strptime(label, pattern)
            return pattern
    return None
