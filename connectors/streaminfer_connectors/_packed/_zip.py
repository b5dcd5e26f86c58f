"""Zip archives: opening one, choosing its table, and the limits on what it may unpack to."""

from __future__ import annotations

import contextlib
import posixpath
import re
import tempfile
import zipfile
import zlib
from collections.abc import Generator, Sequence
from typing import IO

from .._base import SourceError
from .._bytes import _stream
from .._bytes._origin import Origin
from .._bytes._stream import Blocks, Stream
from .._options import Options
from .._values._names import quote

DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, UnicodeDecodeError)
"""What reading an archive raises."""
MOST_SWELLING = 100
"""Real tables shrink some 3 to 30 times. One that shrank more than this is nearly all repetition."""

# How an archive's last record begins, and its size with the longest comment.
_END, _LONGEST_END = b"PK\5\6", 22 + 0xFFFF
_NOTES = re.compile(r"read.?me|licen[cs]e|notice|metadata|datapackage|thumbs\.db|desktop\.ini", re.IGNORECASE)


def as_file(
    origin: Origin, stream: Stream, stack: contextlib.ExitStack, options: Options
) -> Generator[None, None, IO[bytes]]:
    """A file that can seek, for an archive keeps its index at its end.

    Yields while a stream is copied to one.
    """
    if origin.file is not None and stream.raw:
        return origin.file
    file = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
    for block in stream.blocks():
        file.write(block)
        if not stream.raw and file.tell() > options.max_unpacked_bytes:
            raise too_large(origin.name, file.tell(), options.max_unpacked_bytes)
        yield None
    return file


def open_archive(file: IO[bytes], name: str) -> zipfile.ZipFile:
    try:
        archive = zipfile.ZipFile(file)
        start = max(0, min((member.header_offset for member in archive.infolist()), default=0))
        file.seek(max(0, start - _LONGEST_END))
        before = file.read(min(start, _LONGEST_END))
    except (*DAMAGE, OSError, ValueError) as error:
        raise damaged(name, error) from None
    if _END in before:
        raise _stream.joined_files(name)
    return archive


def is_workbook(archive: zipfile.ZipFile, name: str) -> bool:
    members = set(archive.namelist())
    if "xl/workbook.bin" in members or {"mimetype", "content.xml"} <= members:
        raise SourceError(f"{name} is an .xlsb or OpenDocument file. Save the sheet as .xlsx or CSV.")
    return "[Content_Types].xml" in members


def table_in(
    archive: zipfile.ZipFile, name: str, patterns: Sequence[re.Pattern[str]]
) -> tuple[zipfile.ZipInfo, str]:
    """The archive's one table, and a list in words of the files left out that might be data too.

    Of several files, the table is the one named as data by the first of `patterns` that fits any.
    """
    files = [
        member
        for member in archive.infolist()
        if not member.is_dir() and not re.search(r"(^|/)(\.[^./]|__MACOSX)", member.filename)
    ]
    files = [file for file in files if not _NOTES.match(posixpath.basename(file.filename))] or files
    named = [
        [file for file in files if pattern.search(posixpath.basename(file.filename))] for pattern in patterns
    ]
    files = next(filter(None, named), files)
    if not files:
        raise SourceError(f"{name} is a zip archive with no file in it.")
    if len(files) > 1:
        raise SourceError(
            f"{name} holds more than one table: {_listing(files)}. Unzip it, and pass a file or the folder."
        )
    return files[0], _listing([file for group in named for file in group if file is not files[0]])


def _listing(files: list[zipfile.ZipInfo]) -> str:
    return ", ".join(quote(file.filename, 80) for file in files[:5]) + " and more" * (len(files) > 5)


def check_member(member: zipfile.ZipInfo, name: str, free: int, most: float = float("inf")) -> None:
    """Refuse what cannot be read, what unpacks to over `most` bytes, and what swells to over `free`.

    The index's sizes can be relied on, since `zipfile` unpacks no more than they say.
    """
    if member.flag_bits & 1:
        raise SourceError(f"{name} is protected by a password. Unzip it first.")
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise SourceError(f"{name} is packed by another method than zip's usual one. Unzip it first.")
    if member.file_size > most:
        raise too_large(name, member.file_size, int(most))
    if member.file_size > max(free, MOST_SWELLING * member.compress_size):
        raise too_large(name, member.file_size, free, f" for what shrank more than {MOST_SWELLING} times")


def member_blocks(archive: zipfile.ZipFile, member: zipfile.ZipInfo, name: str) -> Blocks:
    try:
        with archive.open(member) as file:
            while block := file.read(_stream.BLOCK):
                yield block
    except DAMAGE as error:
        raise damaged(name, error) from None


def damaged(name: str, error: Exception) -> SourceError:
    return SourceError(f"{name} is damaged or cut short: its zip data cannot be read ({error}).")


def too_large(name: str, size: int, limit: int, which: str = "") -> SourceError:
    return SourceError(
        f"{name} unpacks to {size:,} bytes, past the limit of {limit:,}{which}. Raise that with "
        f"--max-unpacked-bytes."
    )
