"""What a kind of lake table has to offer."""

from __future__ import annotations

import contextlib
import os
import re
from collections.abc import Callable, Generator, Iterator
from typing import NamedTuple, Protocol

import pyarrow as pa

from .._base import SourceError
from .._stores._s3_settings import checked_address, detail, is_s3

Version = int | str


class DataFile(NamedTuple):
    """A file of rows.

    Attributes
    ----------
    read
        From the names of some of the table's columns, the rows that are not deleted: always in one order.
    has_deletions
        The log marks some of its rows as deleted.
    """

    path: str
    size: int
    read: Callable[[list[str]], Generator[pa.RecordBatch, None, None]]
    has_deletions: bool = False


class Files(NamedTuple):
    """Data files, oldest first, and the table's columns."""

    schema: pa.Schema
    files: list[DataFile]


class Table(Protocol):
    """A table's versions.

    Attributes
    ----------
    identity
        What tells it from another table that is later made in its place.
    version
        The one that was current when it was opened.
    """

    identity: str
    version: Version

    def whole(self, version: Version) -> Files:
        """All the rows of a version."""

    def appended(self, version: Version) -> Files:
        """The rows that a version added. Raises `rewritten` if it also took any away."""

    def after(self, version: Version) -> Version | None:
        """The next version, if there is one yet. Raises `SourceError` if `version` is not in the history."""


@contextlib.contextmanager
def library_errors(what: str) -> Iterator[None]:
    """The libraries raise errors of many kinds, and plain `Exception`, at a damaged table."""
    try:
        yield
    except SourceError:
        raise
    except Exception as error:
        raise SourceError(f"Cannot read {what}: {detail(error)}.") from None


def located(address: str, root: str) -> str:
    """The path of a file that a table names in full. A table does not lead the reader to another store."""
    path = re.sub(r"^file:(//)?", "", address)
    if re.match(r"s3[an]?://", path) and is_s3(root):
        return checked_address(path)
    if os.path.isabs(path) and not is_s3(root):
        return path
    raise SourceError(f"{root} has files in another store than its own, which cannot be read.")


def rewritten(name: str, version: Version, operation: object) -> SourceError:
    return SourceError(
        f"Version {version} of {name} ({operation or 'an unnamed operation'}) deleted or changed rows that "
        "were already learned, and a model cannot unlearn them. To fit the table as it is now, start again "
        "without the checkpoint."
    )


def history_gone(name: str, version: Version) -> SourceError:
    return SourceError(
        f"{name} was read up to version {version}, and its history no longer leads on from there: it has "
        "been cleaned up or rolled back. To fit the table as it is now, start again without the checkpoint."
    )


def remade(name: str) -> SourceError:
    return SourceError(f"{name} is another table than the one that was being read: its id differs.")
