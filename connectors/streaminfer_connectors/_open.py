"""Choose the source for what the user gave."""

from __future__ import annotations

import dataclasses
import os
import re
from collections.abc import AsyncIterable, Iterable, Mapping
from typing import Any

from ._base import Source, SourceError
from ._options import Options
from ._stores._choice import Stores
from ._stores._s3_settings import checked_address, is_s3
from ._stores._store import unreadable
from ._stores._tables import ICEBERG, ICEBERG_METADATA, Tables
from ._values._names import suggestion


def open_source(source: object, **options: Any) -> Source:
    """Open files, a pipe, a Kafka topic, a table or an iterable as a `Source`.

    Parameters
    ----------
    source : str, path, list, file, table or iterable
        A path, glob or folder, on disk or under `s3://`, or a list of them; a Delta or Iceberg table's
        folder; `"-"` or an open file; `"kafka://HOST:PORT/TOPIC"`; a
        data frame or anything with `__arrow_c_stream__`; or an iterable, plain or async, of dicts,
        `(x, y)` pairs, frames or Kafka-like messages. A `Source` is returned as it is.
    **options
        Any of the other parameters, by keyword. None stands for the default.

    Returns
    -------
    Source
        Iterate over it for Arrow record batches. Close it afterwards, or use it in a `with` statement.

    Other Parameters
    ----------------
    columns : sequence of str, optional
        The columns to yield, found in any letter case. By default, all.
    text, numeric : sequence of str, optional
        The columns that are categories whatever they hold, and those that must not be.
    parts : sequence of sequences of str, optional
        Sets of `columns` that may come in rows or files of their own, each led by the column that marks it.
        A file that has one part may lack another, whose cells are then null.
    verbatim : sequence of str, optional
        The columns whose text is passed on as it is written, with nothing read as a number or as missing.
    target : str, optional
        The name of the column for the `y` of `(x, y)` pairs.
    input_format : {"csv", "tsv", "json", "jsonl", "logfmt", "xlsx", "parquet", "arrow", "avro"}, optional
        By default, the content tells.
    delimiter, decimal, encoding : str, optional
        The character between cells, the decimal mark ("." or ",") and the text encoding. By default, each
        is detected.
    header_line : int, optional
        The line that holds the columns' names, from 1. By default, it is detected.
    names : sequence of str, optional
        The names of all the columns of a table that has no header. The command's flag is `--columns`.
    sheet : str or int, optional
        A workbook's sheet, by its name or its number from 1. By default, the first that has the `columns`.
    date_format : str, optional
        A `strptime` pattern, such as "%d/%m/%Y", for dates whose column does not show how to read them.
    na_values, keep_values : sequence of str, optional
        More spellings of a missing value, and usual ones that are not to count as such.
    on_error : {"stop", "skip"}, optional
        What to do at a malformed record. By default only a live source, one with no end, skips.
    keep_malformed : bool, default False
        In a text file or a pipe, yield a record that would be skipped, as nulls but for `verbatim` cells.
        A line whose cells are all empty is then a row too.
    follow : bool, default False
        Wait at the end of a file or Delta table for more. A pipe or an iterable then counts as live.
    olddir : str, optional
        With `follow`: the folder that rotated files go to, if it is far from the file's own.
    s3_endpoint : str, optional
        The S3 server, such as "http://localhost:9000". By default `AWS_ENDPOINT_URL`, or else Amazon's.
    kafka_options : mapping, optional
        Settings for confluent-kafka's consumer, and those that begin with `schema.registry.`, `basic.auth.`
        or `bearer.auth.` for its registry client.
    schema_registry : str, optional
        The address of the registry that has the schemas of a Kafka topic's messages.
    stop_at_end : bool, default False
        Stop where the Kafka topic ends now.
    threaded : bool, default True
        Read an iterator or a query on a thread, so that a slow one holds up no rows.
    threads : int, optional
        How many threads parse text: by default one for each core, up to 4. With 1, no file is read ahead.
    max_line_bytes, max_columns, max_depth : int, optional
        The limits on a line or message (1 MiB), on columns (10,000) and on JSON nesting (32).
    max_unpacked_bytes : int, optional
        The limit on what a workbook's sheet, or a zipped file that is nearly all repetition,
        unpacks to (1 GiB).

    Raises
    ------
    SourceError
        If an option is unknown or invalid, or `source` names nothing that can be read. Faults in the data
        are raised later, as it is read.

    Examples
    --------
    >>> import io
    >>> file = io.BytesIO(b"Sales\\n\\nPrice;Shop\\n1.234,5;North\\nn/a;South\\n")
    >>> with open_source(file, columns=["price", "shop"]) as source:
    ...     [row for batch in source for row in batch.to_pylist()]
    [{'price': 1234.5, 'shop': 'North'}, {'price': None, 'shop': 'South'}]
    """
    known = [field.name for field in dataclasses.fields(Options)]
    for name in options:
        if name not in known:
            raise SourceError(f"A source has no option {name!r}.{suggestion(name, known)}")
    settings = Options(**{name: value for name, value in options.items() if value is not None})
    if isinstance(source, Source):
        return source
    if isinstance(source, str | os.PathLike):
        return _named([os.fsdecode(source)], settings)
    if isinstance(source, list | tuple) and source and all(map(_is_name, source)):
        return _named(list(map(os.fsdecode, source)), settings)

    from ._files._pipe import PipeSource
    from ._objects._iterable import IterableSource
    from ._objects._table import TableSource, is_table

    if is_table(source):
        return TableSource(source, settings)
    if hasattr(source, "read"):
        return PipeSource(source, settings)
    if isinstance(source, Iterable | AsyncIterable) and not isinstance(source, Mapping | bytes):
        return IterableSource(source, settings)
    raise SourceError(
        f"A value of type {type(source).__name__} is not a source. "
        "Give a path, a Kafka address, a table or an iterable of rows."
    )


def _is_name(value: object) -> bool:
    return isinstance(value, os.PathLike) or (isinstance(value, str) and not value.lstrip().startswith("{"))


def _named(names: list[str], options: Options) -> Source:
    from ._files._local import FileSource
    from ._files._pipe import PipeSource

    names = [checked_address(name) if re.match("(?i)s3[an]?://", name) else name for name in names]
    for name in names:
        scheme = None if is_s3(name) else re.match(r"([A-Za-z][\w+]+)://", name)
        if scheme and scheme[1].lower() != "kafka":
            raise SourceError(
                f"Cannot read {scheme[0]} addresses. Pipe the data in, and give - as the source."
            )
        piped = name == "-" or (os.path.exists(name) and not os.path.isfile(name) and not os.path.isdir(name))
        if (scheme or piped) and len(names) > 1:
            raise SourceError("A pipe or a Kafka topic must be the only source.")
        if scheme:
            from ._brokers._kafka import KafkaSource

            return KafkaSource(name, options)
        if piped:
            return PipeSource(None if name == "-" else name, options)
    stores = Stores(options)
    if len(names) == 1 and (table := _lake_table(names[0], options, stores)):
        return table
    if options.follow and is_s3(names[0]):
        raise SourceError(f"In S3, --follow takes a Delta table, and {names[0]} is none.")
    files = FileSource(names, options, stores)
    if not options.follow:
        return files
    if len(files.paths) > 1 or os.path.isdir(names[0]):
        raise SourceError(f"--follow takes one file, not {files.name}.")
    from ._files._follow import FollowedFile

    return FollowedFile(files.paths[0], options)


def _lake_table(name: str, options: Options, stores: Stores) -> Source | None:
    if "\0" in name or (re.search(r"[*?\[]", name) and not os.path.exists(name)):
        return None
    name = name if os.path.lexists(name) else os.path.expanduser(name)
    store = stores(name)
    try:
        if ICEBERG_METADATA.fullmatch(os.path.basename(name)):
            return _lake(name, ICEBERG, options, stores)
        kind = Tables(stores).kind(store.absolute(name)) if store.is_folder(name) else None
    except OSError as error:
        raise unreadable(error, name) from None
    return _lake(name, kind, options, stores) if kind else None


def _lake(name: str, kind: str, options: Options, stores: Stores) -> Source:
    from ._lakes._source import LakeSource

    return LakeSource(name, kind, options, stores)
