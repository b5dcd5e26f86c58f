"""Numbers as people write them, and which of `.` and `,` is the decimal mark."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Collection

_OTHER = {".": ",", ",": "."}
_PLAIN = str.maketrans(
    {0xFF10 + digit: str(digit) for digit in range(10)}
    | dict.fromkeys((0x2212, 0x2013, 0xFF0D), "-")
    | dict.fromkeys((0xA0, 0x2009, 0x202F), " ")
    | {0x2019: "'", 0xFF0E: ".", 0xFF0C: ",", 0xFF0B: "+"}
)
_INFINITY = re.compile(r"[+-]?inf(inity)?", re.IGNORECASE | re.ASCII)
_DECORATION = " ()%$\u20ac\xa3\xa5\u20b9+-"

# So many values with exactly three digits after the mark, beside some with no mark, are thousands.
_ENOUGH_GROUPS = 20


def _grammar(mark: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?P<group>[{_OTHER[mark]} '])\d{{3}}(?:(?P=group)\d{{3}})*"
    lakhs = r"|[1-9]\d?(?:,\d\d)+,\d{3}" if mark == "." else ""
    return re.compile(
        rf"[+-]?(?:(?:\d+|{grouped}{lakhs})(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+)?", re.ASCII
    )


_GRAMMARS = {mark: _grammar(mark) for mark in _OTHER}
_TO_FLOAT = {mark: str.maketrans(mark, ".", other + " '") for mark, other in _OTHER.items()}


def plain_pattern(mark: str | None) -> str:
    """A regular expression for the numbers that need no repair; whole ones only, if `mark` is not known."""
    return rf"^-?\d+([{mark}]\d*)?([eE][+-]?\d+)?$" if mark else r"^-?\d+$"


def parse(text: str, mark: str) -> float | None:
    """The value of `text` under a decimal mark, or None if it is no number."""
    if not text.isascii():
        text = text.translate(_PLAIN)
    if _GRAMMARS[mark].fullmatch(text):
        return float(text.translate(_TO_FLOAT[mark]))
    return float(text) if _INFINITY.fullmatch(text) else None


def is_number(text: str) -> bool:
    return parse(text, ".") is not None or parse(text, ",") is not None


def looks_numeric(text: str) -> bool:
    """Whether `text` is a number, perhaps with a currency sign, a percent sign or brackets."""
    return is_number(text.strip(_DECORATION))


def decimal_mark(texts: Collection[str], delimiter: str, elsewhere: str | None = None) -> str | None:
    """The decimal mark of a column with these distinct values; None if they leave it open.

    A value such as `12,5` or `0.125` settles it, while `1,234` does not. Then the mark that the file
    uses `elsewhere` decides, and last the habits that go with the delimiter.
    """
    votes: Counter[str] = Counter()
    unclear: Counter[str] = Counter()
    whole = False
    marks = {mark for mark in ".," if any(mark in text for text in texts)}
    for text in texts:
        if votes and len(marks) == 1 and not marks.isdisjoint(votes):
            return marks.pop()
        point, comma = parse(text, "."), parse(text, ",")
        if point == comma:
            whole = whole or bool(point)
        elif point is None or comma is None:
            votes["." if comma is None else ","] += 1
        else:
            unclear["," if "," in text else "."] += 1
    mark = max(".,", key=lambda mark: votes[mark])
    if votes[mark] and votes[mark] >= unclear[_OTHER[mark]]:
        return mark
    if not unclear:
        return None
    seen = max(".,", key=lambda mark: unclear[mark])
    if delimiter == "," and seen == ".":
        return "." if elsewhere != "," else "," if whole else None
    if delimiter == ",":
        return elsewhere or ("." if whole or votes["."] else None)
    if elsewhere:
        return elsewhere
    if whole and unclear[seen] >= _ENOUGH_GROUPS:
        return _OTHER[seen]
    return "." if seen == "." and delimiter != ";" else None
