"""Numbers that are written with a currency, a percent sign or a unit of measure."""

from __future__ import annotations

import re
from typing import NamedTuple

from . import _numbers

_SIGNS = "$\xa2-\xa5\u0e3f\u20a0-\u20c0\uffe5\u5143\u5186"
_CODES = (
    "USD|EUR|GBP|JPY|CHF|CAD|AUD|NZD|CNY|RMB|HKD|SGD|INR|KRW|SEK|NOK|DKK|PLN|CZK|HUF|RON|RUB|UAH|TRY|BRL|MXN|"
    "ARS|CLP|COP|ZAR|NGN|KES|EGP|AED|SAR|ILS|IDR|MYR|THB|PHP|VND|TWD|BTC"
)
_CURRENCY = rf"[A-Z]{{0,3}}[{_SIGNS}]|{_CODES}|(?:kr|Rs|Fr|Rp)\.?|z\u0142|K\u010d|Ft|lei"
# Letters that more often end a code than a quantity, as in seat 12A or a 4K screen, are left out.
_MEASURES = (
    r"[num\xb5\u03bc]?s|[nmck\xb5\u03bc]?m[23\xb2\xb3]?|[mk\xb5\u03bc]?g|[mcd]?[lL]|[kKMGTP]i?[Bb]|"
    r"[kKMG]?(?:bps|bit|Hz|Wh?)|[mk]?V|mAh?|[hkM]?Pa|[kM]J|kN|[\xb0\xba] ?[CF]?|h|"
    r"(?i:(?:msec|sec|second|min|minute|hr|hour|day|week|month|yr|year|byte|lb|kg|gram|ton|tonne|mile|meter|"
    r"metre|liter|litre|pt|point|unit|item|pc|degree)s?|mcg|oz|ft|feet|in|inch|inches|yd|mi|km|ha|sq ?ft|sqm|"
    r"gal|mph|kph|kmh|mpg|rpm|bpm|fps|ppm|ppb|psi|m?bar|mmhg|k?cal|dbm?|px|hp|cc|deg|[mu]?mol|iu)"
)
_SUFFIX = rf"[%\u2030\uff05]|(?:{_MEASURES})(?:/(?:{_MEASURES}))?"
_MINUS = "-\u2212\u2013"
_AMOUNT = re.compile(
    rf"(?P<open>\()?(?P<sign>[{_MINUS}+])?\s?(?:(?P<before>{_CURRENCY})\s*)?(?P<inner>\()?"
    rf"(?P<number>[{_MINUS}+]?[.,]?\d(?:[\d.,'\u2019\s]*\d)?(?:[eE][+-]?\d+)?)(?P<shut>\))?(?P<trailing>-)?"
    rf"\s*(?:(?P<scale>[kKMB]|bn|mn)?\s?(?P<after>{_CURRENCY})?|(?P<measure>{_SUFFIX}))(?P<close>\))?"
)
_LONGEST = 64
_PLAIN = re.compile(r"-?[0-9.]+")
_CONTINENTAL = re.compile(r"[\u20ac\u20ab\u20ba]|R\$|(?:kr|Rp)\.?|z\u0142|K\u010d|Ft|lei")
_IS_CURRENCY = re.compile(_CURRENCY)


class Amount(NamedTuple):
    """A cell taken apart: a plain `number`, in its own decimal mark, and a `unit`, which may be empty."""

    number: str
    unit: str


def amount(text: str) -> Amount | None:
    """The parts of `$1,200.50`, `12,5 %`, `15ms` or an accountant's negative `(9)`; else None."""
    match = _AMOUNT.fullmatch(text) if len(text) <= _LONGEST else None
    if match is None:
        return None
    number, currency = match["number"], match["before"] or match["after"]
    opened = bool(match["open"]) + bool(match["inner"])
    signs = opened + bool(match["sign"]) + bool(match["trailing"]) + (number[0] in _MINUS + "+")
    if opened != bool(match["shut"]) + bool(match["close"]) or signs > 1 or not _numbers.is_number(number):
        return None
    if match["scale"] and not currency:
        return None
    if opened or match["trailing"] or match["sign"] not in (None, "+"):
        number = "-" + number
    parts = (match["before"], match["scale"], match["after"], match["measure"])
    return Amount(number, " ".join(filter(None, parts)))


def bare(text: str) -> str:
    """`text` without its unit, if it has one."""
    if _PLAIN.fullmatch(text):
        return text
    return found.number if (found := amount(text)) else text


def is_currency(unit: str) -> bool:
    return _IS_CURRENCY.fullmatch(unit) is not None


def is_continental(text: str) -> bool:
    """Whether `text` is money in a currency of countries that write a thousand as `1.000`."""
    return (found := amount(text)) is not None and _CONTINENTAL.fullmatch(found.unit) is not None


def is_measure(text: str) -> bool:
    """Whether `text` is a quantity that could as well be a label, as a dose of `10mg` could."""
    found = amount(text)
    return found is not None and not _numbers.looks_numeric(text) and not is_currency(found.unit)


def is_quantity(text: str) -> bool:
    """Whether `text` is a number, with or without a unit."""
    return _numbers.looks_numeric(text) or amount(text) is not None
