"""The C module, if it is built, and its searches through bytes."""

from __future__ import annotations

import importlib
import zlib
from typing import Any

try:
    compiled: Any = importlib.import_module("streaminfer_connectors._scan._compiled")
except ImportError:
    compiled = None


def crc32(data: bytes | memoryview, crc: int = 0) -> int:
    """As `zlib.crc32`."""
    found: int | None = compiled and compiled.crc32(data, crc)
    return zlib.crc32(data, crc) if found is None else found


def contains(data: bytes, word: bytes) -> bool:
    """As `word in data`."""
    return bool(compiled.contains(data, word)) if compiled else word in data


def survey(data: bytes) -> int | None:
    """How many lines `data` has, if it is UTF-8 and the scanner is built."""
    lines, is_utf8 = compiled.survey(data) if compiled else (0, False)
    return lines if is_utf8 else None
