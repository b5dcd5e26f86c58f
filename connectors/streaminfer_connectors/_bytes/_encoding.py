"""The encoding of text that is not UTF-8."""

from __future__ import annotations

import codecs
import re

UNDECODABLE = b"\x81"
"""Stands for bytes that the named encoding has no letter for. It is neither UTF-8 nor Windows-1252."""

BOM = codecs.BOM_UTF8
STRAY = re.compile("[\udc80-\udcff]+")
"""Bytes that are not UTF-8, in text decoded with `surrogateescape`."""

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def stream_encoding(head: bytes, named: str | None) -> str | None:
    """The encoding to recode a whole stream from; None for UTF-8. A byte-order mark outranks `named`."""
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    if head.startswith(BOM) or named in ("utf-8", "utf-8-sig"):
        return None
    if named in (None, "utf-16"):
        even, odd = head[0:6:2], head[1:6:2]
        if odd == b"\0\0\0" and 0 not in even:
            return "utf-16-le"
        if even == b"\0\0\0" and 0 not in odd:
            return "utf-16-be"
    return named


def as_utf8(data: bytes, guess: bool) -> tuple[bytes, bool, bool]:
    """`data`, whether all of it is now UTF-8, and whether some had to be taken for Windows-1252.

    With `guess`, stray bytes that stand as accents do, alone or among Latin letters, are recoded. Longer
    runs are another script, which no guess would get right, and are left.
    """
    if data.isascii():
        return data, True, False
    try:
        data.decode()
    except UnicodeDecodeError:
        if not guess:
            return data, False, False
    else:
        return data, True, False
    text = STRAY.sub(_western, data.decode("utf-8", "surrogateescape"))
    recoded = text.encode("utf-8", "surrogateescape")
    return recoded, STRAY.search(text) is None, recoded != data


def _western(match: re.Match[str]) -> str:
    run, (start, end) = match[0], match.span()
    around = match.string[max(0, start - 1) : start] + match.string[end : end + 1]
    if len(run) == 1 or (len(run) <= 3 and any(char.isascii() and char.isalnum() for char in around)):
        return run.encode("utf-8", "surrogateescape").decode("cp1252", "surrogateescape")
    return run


def not_text(line: str, named: str | None) -> str:
    """Why a line with stray bytes cannot be read."""
    if named:
        return f"it is not {named} text. Check --encoding."
    data = line.encode("utf-8", "surrogateescape")
    return (
        f"it is not UTF-8 text (it holds {data[max(0, _first_stray(data) - 4) :][:16]!r}). "
        "Name its code page with --encoding, such as cp1250, cp1251, gbk or shift_jis."
    )


def _first_stray(data: bytes) -> int:
    try:
        data.decode()
    except UnicodeDecodeError as error:
        return error.start
    return 0
