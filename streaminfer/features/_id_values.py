"""Ids, such as a user's, as 64-bit keys that need no table: the same in every process and from every source.

An id is known by how it is written, so 7, 7.0 and "7" are one id, and "007" is another. Text that a program
printed from a float, "7.0" or "1e+05", is that whole number. A date or time is known by its instant, whether
it comes as an object or as ISO 8601 text. No id passes through a float.
Among ten million ids, the chance that any two share a key is 3 in a million.
"""

from __future__ import annotations

import contextlib
import datetime
import functools
import numbers
import re
import struct
import uuid
from decimal import Decimal
from typing import Any

import numpy as np

from streaminfer._keyed._keys import WORD, mixed_one
from streaminfer_connectors._values._python import is_label

DIGITS = 18
"""Whole numbers from 0 with up to this many digits are hashed as numbers, and all others as their text."""
TEXT, INSTANT = 0x74657874_00000000, 0x74696D65_00000000
_ISO = re.compile(
    r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d{1,6}(\d{0,3}))?)?(?:Z|[+-][\d:]{2,5})?)?", re.A
)
_PRINTED_FLOAT = re.compile(r"-?(?:(?:0|[1-9]\d*)\.0|[1-9](?:\.\d+)?[eE]\+\d\d)", re.A)
_EPOCH = datetime.datetime(1970, 1, 1, tzinfo=datetime.UTC)


def key_of(value: Any) -> int:
    """The key of one id. A `ValueError` says what is wrong with it, after the words "Column 'name'"."""
    word = (
        word_of_text(value) if type(value) is str else _of_whole(value) if type(value) is int else _of(value)
    )
    return word - (word >> 63 << 64)


def _of(value: Any) -> int:
    if isinstance(value, str | bool | np.bool_ | uuid.UUID):
        return word_of_text(str.__str__(value) if isinstance(value, str) else str(value))
    if isinstance(value, bytes):
        return _of_bytes(value)
    if isinstance(value, np.datetime64):
        seconds = value.astype("datetime64[s]")
        rest = (value - seconds).astype("timedelta64[ns]")
        return _of_instant(int(seconds.astype(np.int64)) * 10**9 + int(rest.astype(np.int64)))
    if isinstance(value, datetime.date):
        return _of_instant(_nanoseconds(value) + getattr(value, "nanosecond", 0))
    if is_label(value):
        return word_of_text(str(value))
    if isinstance(value, numbers.Integral) and not isinstance(value, np.timedelta64):
        return _of_whole(int(value))
    if isinstance(value, Decimal) and value.is_finite():
        return _of_whole(int(value)) if value == int(value) else word_of_text(format(value, "f").rstrip("0"))
    if isinstance(value, float | np.floating):
        if not abs(float(value)) < 2.0 ** (np.finfo(type(value)).nmant + 1):
            raise _too_large(value, "read the column as text or as integers")
        return _of_whole(int(value)) if value == int(value) else word_of_text(str(value))
    raise ValueError(f"has a value of type {type(value).__name__}, but an id is text, a number or a date")


def _too_large(value: object, advice: str) -> ValueError:
    return ValueError(f"has the id {value}, a float too large to have kept its last digits: {advice}")


def _of_whole(number: int) -> int:
    return mixed_one(number) if 0 <= number < 10**DIGITS else _of_bytes(format(Decimal(number), "f").encode())


def _of_instant(nanoseconds: int) -> int:
    return mixed_one(mixed_one(nanoseconds & WORD) ^ INSTANT)


def _nanoseconds(day: datetime.date) -> int:
    """Since 1970, in UTC unless `day` says otherwise, to the whole microsecond."""
    moment = day if isinstance(day, datetime.datetime) else datetime.datetime.combine(day, datetime.time())
    span = (moment if moment.tzinfo else moment.replace(tzinfo=datetime.UTC)) - _EPOCH
    return ((span.days * 86_400 + span.seconds) * 10**6 + span.microseconds) * 1000


@functools.lru_cache(maxsize=2**14)
def word_of_text(text: str) -> int:
    if len(text) <= DIGITS and text.isascii() and text.isdigit() and (text[0] != "0" or text == "0"):
        return mixed_one(int(text))
    if _PRINTED_FLOAT.fullmatch(text) and (number := Decimal(text)) == int(number):
        if abs(number) >= 2**53 and "+" in text:
            raise _too_large(text, "export the column again, as text or as integers")
        return _of_whole(int(number))
    if match := _ISO.fullmatch(text):
        with contextlib.suppress(ValueError):
            finer = int((match[1] or "").ljust(3, "0"))
            return _of_instant(_nanoseconds(datetime.datetime.fromisoformat(text)) + finer)
    return _of_bytes(text.encode(errors="surrogatepass"))


def _of_bytes(data: bytes) -> int:
    word = mixed_one(len(data) ^ TEXT)
    for (part,) in struct.iter_unpack("<Q", data + bytes(-len(data) % 8)):
        word = mixed_one(word ^ part)
    return word
