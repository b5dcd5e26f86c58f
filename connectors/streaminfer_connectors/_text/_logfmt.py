"""logfmt: lines of `key=value` pairs, with quotes around a value that has blanks."""

from __future__ import annotations

import json
import re
from collections.abc import Callable, Sequence
from typing import Any

from .._bytes._encoding import STRAY, not_text
from .._options import Options
from .._values._names import SPACE, fold, quote
from ._json import MalformedError, check_fields
from ._jsonl import JsonLines
from ._lines import too_long

_TOKEN = re.compile(
    r'([^ \t="]++)(=)(?:"((?:[^"\\]++|\\.)*+)("?)|'
    r"'([^']*+)'(?![^ \t])|"  # As Python's programs write a value.
    r'([^ \t]*+))|("(?:[^"\\]++|\\.)*+"|[^ \t]++)'
)
_KEY = re.compile(r"[^\W\d][\w.@/-]*|@\w+")
_ESCAPES = re.compile(r'(?:\\u[0-9a-fA-F]{4}|\\["\\/bfnrt])+')


class Logfmt(JsonLines):
    """The `TextFormat` of one logfmt file. Its values are text, which may spell numbers or dates."""

    def fast_parser(self) -> Callable[[bytes, int], None]:
        return lambda data, count: None

    def record(self, line: bytes) -> dict[str, Any] | None:
        return parse_line(line, self._options)


def parse_line(line: bytes, options: Options) -> dict[str, Any] | None:
    """The pairs of a line; None if it is blank.

    Words before the first pair, such as a syslog prefix, are passed over. A key without a value is true.
    """
    if len(line) > options.max_line_bytes:
        raise MalformedError(too_long(options.max_line_bytes))
    text = line.decode("utf-8", "surrogateescape").strip(SPACE)
    if not text:
        return None
    if not text.isascii() and STRAY.search(text):
        raise MalformedError(not_text(text, options.encoding))
    record: dict[str, str] = {}
    for key, is_pair, quoted, closed, single, bare, word in _TOKEN.findall(text):
        if not is_pair:
            if record:
                record.setdefault(word, "true")
        elif quoted and not closed:
            raise MalformedError(f"the quote after {quote(key + '=')} is never closed.")
        else:
            record[key] = _ESCAPES.sub(_unescaped, quoted) if "\\" in quoted else quoted or single or bare
    if not record:
        raise MalformedError(f"it holds {quote(text)}, where key=value pairs are needed.")
    check_fields(record, options)
    return record


def _unescaped(match: re.Match[str]) -> str:
    return str(json.loads(f'"{match[0]}"'))


def is_logfmt(text: str, wanted: Sequence[str], enough: bool) -> bool:
    """Whether a file that begins with the lines `text` is logfmt.

    Without `enough` lines, only if it is plain.
    """
    lines = [line[:4096] for line in text[: 1 << 16].splitlines() if line.strip()][:20]
    keys = [[key for key, *_ in _TOKEN.findall(line) if _KEY.fullmatch(key)] for line in lines]
    if not any(keys):
        return False
    named = set(map(fold, wanted))
    if len(keys[0]) < 2 and not named.isdisjoint(map(fold, re.split(r'[,;|\t"]', lines[0]))):
        return False
    if named and named <= {fold(key) for found in keys for key in found}:
        return 2 * sum(map(bool, keys)) >= len(lines)
    pairs = [
        len(found) > 1 or (bool(found) and line.startswith(found[0]))
        for found, line in zip(keys, lines, strict=True)
    ]
    return (enough or len(lines) > 2) and pairs[0] and 2 * sum(pairs) > len(lines)
