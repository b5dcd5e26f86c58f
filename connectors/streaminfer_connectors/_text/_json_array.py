"""JSON whose objects are not one to a line. The stream is cut between them, and each becomes a line."""

from __future__ import annotations

import itertools
import re
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._base import SourceError
from .._options import Options
from ._format import Framing
from ._lines import Chunk, too_long

_STEPS = np.zeros(256, dtype=np.int8)
_STEPS[list(b"[{")], _STEPS[list(b"]}")] = 1, -1
_IS_MARK = bytes(code in b'[]{},"' for code in range(256))
_NO_LINE_ENDS = bytes.maketrans(b"\r\n", b"  ")
_OPENS_ROWS = re.compile(rb"\[\s*\{")
_KEY = re.compile(rb'"([^"]*)"\s*:\s*\Z')


class _Marks(NamedTuple):
    """The brackets and commas outside strings: their offsets, their bytes, and the depth after each."""

    offsets: NDArray[np.intp]
    codes: NDArray[np.uint8]
    depths: NDArray[np.int32]

    def of(self, mark: str, depth: int) -> NDArray[np.intp]:
        found: NDArray[np.intp] = self.offsets[(self.codes == ord(mark)) & (self.depths == depth)]
        return found


def _marks(data: bytes, depth: int) -> _Marks:
    """Those of `data`, which begins outside any string, at `depth`."""
    if b"\\" in data:
        data = data.replace(b"\\\\", b"__").replace(b'\\"', b"__")
    offsets = np.flatnonzero(np.frombuffer(data.translate(_IS_MARK), dtype=bool))
    codes = np.frombuffer(data, dtype=np.uint8)[offsets]
    quotes = codes == ord('"')
    outside = np.flatnonzero(~(quotes | np.logical_xor.accumulate(quotes)))
    codes = codes[outside]
    return _Marks(offsets[outside], codes, depth + np.cumsum(_STEPS[codes], dtype=np.int32))


def tables_in(data: bytes, depth: int = 0) -> dict[str, int]:
    """The fields of the JSON object in `data` that are arrays of objects, each with its bracket's offset."""
    marks = _marks(data, depth)
    end = min(marks.of("}", 0), default=len(data))
    return {
        key[1].decode("utf-8", "replace"): start
        for start in marks.of("[", 2).tolist()
        if start < end
        and _OPENS_ROWS.match(data, start)
        and (key := _KEY.search(data, max(0, start - 200), start))
    }


class _Values(Framing):
    unit = "item"
    by_lines = False

    def __init__(self, where: str, options: Options) -> None:
        self._where, self._options = where, options

    def _after_last(self, ends: NDArray[np.intp], marks: _Marks, size: int) -> tuple[int, bool]:
        """The boundary of `size` bytes. A value with no end in sight cannot be skipped, as a line could."""
        if len(ends):
            return int(ends[-1]) + 1, False
        options = self._options
        if size > options.max_line_bytes + 1:
            deep = f"it nests deeper than the limit of {options.max_depth}. Raise that with --max-depth."
            is_deep = marks.depths.max(initial=0) > options.max_depth + 1
            reason = deep if is_deep else too_long(options.max_line_bytes)
            raise SourceError(f"{self._where} has a JSON value that cannot be read: {reason}")
        return 0, False


class ArrayItems(_Values):
    """The items of an array whose bracket is at offset `start`. Every chunk begins between two of them.

    Arrays that follow one another, as `cat` joins them, are one table. One that is `wrapped` is a field
    of an object, as in `{"data": [...]}`, and what follows it is passed over.
    """

    def __init__(self, where: str, options: Options, start: int, wrapped: bool) -> None:
        super().__init__(where, options)
        self._start, self._wrapped = start, wrapped

    def body(self, head: bytes, header_lines: int) -> int:
        return self._start + 1

    def _separators(self, marks: _Marks) -> NDArray[np.intp]:
        if self._wrapped:
            commas, ends = marks.of(",", 1), marks.of("]", 0)
            return commas[commas < ends[0]] if len(ends) else commas
        return np.sort(np.concatenate([marks.of(",", 1), marks.of("[", 1)]))

    def boundary(self, data: bytes, idle: bool) -> tuple[int, bool]:
        # A byte is always left over, so that the stream's end comes as a chunk, which `check` sees.
        marks = _marks(data[:-1], 1)
        return self._after_last(self._separators(marks), marks, len(data))

    def as_lines(self, data: bytes) -> bytes:
        marks = _marks(data, 1)
        separators, ends = self._separators(marks), marks.of("]", 0)
        codes = np.frombuffer(bytearray(data.translate(_NO_LINE_ENDS)), dtype=np.uint8)
        codes[separators], codes[ends] = ord("\n"), ord(" ")
        text = codes[: ends[0] if self._wrapped and len(ends) else None].tobytes()
        return b"\n".join(map(bytes.strip, text.removesuffix(b"\n").split(b"\n"))) + b"\n"

    def starts(self, data: bytes) -> NDArray[np.intp]:
        return np.concatenate([[0], self._separators(_marks(data, 1)) + 1, [len(data)]])

    def check(self, chunk: Chunk) -> None:
        if not chunk.suspect:
            return
        marks = _marks(chunk.data, 1)
        if not len(marks.depths) or marks.depths[-1] > -self._wrapped:
            raise SourceError(f"{self._where} is cut short or damaged: its JSON array is never closed.")
        ends = marks.of("]", 0)
        if self._wrapped and len(ends):
            rest = chunk.data[ends[0] + 1 :]
            if others := list(tables_in(rest, 1)):
                raise several_tables(self._where, others[0])
            if after_object(b"{" + rest)[1].strip():
                raise SourceError(
                    f"{self._where} goes on after its JSON object. Put each in a file of its own."
                )


class Objects(_Values):
    """Objects that follow one another and may span lines, as `jq` prints them."""

    def boundary(self, data: bytes, idle: bool) -> tuple[int, bool]:
        marks = _marks(data, 0)
        return self._after_last(marks.of("}", 0), marks, len(data))

    def as_lines(self, data: bytes) -> bytes:
        text, starts = data.translate(_NO_LINE_ENDS), self.starts(data).tolist()
        return b"".join([text[start:end].strip() + b"\n" for start, end in itertools.pairwise(starts)])

    def starts(self, data: bytes) -> NDArray[np.intp]:
        return np.unique(np.concatenate([[0], _marks(data, 0).of("}", 0) + 1, [len(data)]]))


def after_object(data: bytes) -> tuple[bytes, bytes]:
    """`data`, cut at the end of the object with which it begins."""
    end = min(_marks(data, 0).of("}", 0), default=len(data)) + 1
    return data[:end], data[end:]


def several_tables(where: str, field: str) -> SourceError:
    return SourceError(
        f"{where} is a JSON object with more than one array of rows. "
        f"Pipe one of them in, as `jq -c '.{field[:40]}[]'` does."
    )
