"""Limits on the parts of a workbook, applied as openpyxl opens them."""

from __future__ import annotations

import io
import re
import zipfile
from typing import IO, Any

from .._base import SourceError
from .._options import Options
from ._zip import check_member

_ROW_OR_STRING = re.compile(rb"[<:](?:row|si)[\s>]")

# Shares of `max_unpacked_bytes`, for what is held in memory and for what may swell without limit.
_TEXTS, _WHOLE, _SWOLLEN = 4, 128, 128


class GuardedArchive(zipfile.ZipFile):
    """A workbook's archive, whose parts refuse to be more than a real workbook's would."""

    def __init__(self, file: IO[bytes], name: str, options: Options) -> None:
        super().__init__(file)
        self._name, self._options = name, options

    def read(self, name: Any, pwd: bytes | None = None) -> bytes:
        """A part that is parsed whole, such as the styles."""
        member, limit = self.getinfo(name), self._options.max_unpacked_bytes // _WHOLE
        check_member(member, f"Part {name} of {self._name}", limit, limit)
        with super().open(member) as file:
            return file.read(limit)

    def open(self, name: Any, *arguments: Any, **settings: Any) -> Any:
        """A part that is parsed as a stream: a sheet, or the texts that the sheets share."""
        member, limit = self.getinfo(name), self._options.max_unpacked_bytes
        where = f"Part {name} of {self._name}"
        check_member(
            member, where, limit // _SWOLLEN, limit // _TEXTS if "strings" in name.lower() else limit
        )
        return _Part(super().open(member), where, self._options)


class _Part(io.RawIOBase):
    """XML of which no row and no text is too long, since the parser holds each whole."""

    def __init__(self, file: IO[bytes], where: str, options: Options) -> None:
        self._file, self._where = file, where
        self._limit, self._unbroken = 4 * options.max_line_bytes, 0

    def read(self, size: int = -1) -> bytes:
        data = self._file.read(size)
        if b"<!DOCTYPE" in data or b"<!ENTITY" in data:
            raise SourceError(f"{self._where} declares XML entities, which no spreadsheet does.")
        self._unbroken = 0 if _ROW_OR_STRING.search(data) else self._unbroken + len(data)
        if self._unbroken > self._limit:
            raise SourceError(
                f"{self._where} has a row or a text of over {self._limit:,} bytes. Raise that with "
                f"--max-line-bytes."
            )
        return data

    def close(self) -> None:
        self._file.close()
