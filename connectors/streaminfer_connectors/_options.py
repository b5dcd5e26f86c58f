"""The settings of a source."""

from __future__ import annotations

import codecs
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from ._base import SourceError

FORMATS = ("csv", "tsv", "json", "jsonl", "logfmt", "xlsx", "parquet", "arrow", "avro")
_MOST_THREADS = 4
_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "comma": ",", "semicolon": ";", "pipe": "|", "space": " "}


@dataclass(frozen=True)
class Options:
    """The keyword arguments of `open_source`, which documents them."""

    columns: Sequence[str] | None = None
    text: Sequence[str] = ()
    numeric: Sequence[str] = ()
    verbatim: Sequence[str] = ()
    parts: Sequence[Sequence[str]] = ()
    target: str | None = None
    input_format: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header_line: int | None = None
    names: Sequence[str] = ()
    sheet: str | int | None = None
    date_format: str | None = None
    na_values: Sequence[str] = ()
    keep_values: Sequence[str] = ()
    on_error: str | None = None
    keep_malformed: bool = False
    follow: bool = False
    olddir: str | None = None
    s3_endpoint: str | None = field(default=None, repr=False)
    kafka_options: Mapping[str, object] = field(default_factory=dict, repr=False)
    schema_registry: str | None = field(default=None, repr=False)
    stop_at_end: bool = False
    threaded: bool = True
    threads: int | None = None
    max_line_bytes: int = 1 << 20
    max_columns: int = 10_000
    max_depth: int = 32
    max_unpacked_bytes: int = 1 << 30

    def __post_init__(self) -> None:
        names = self.names.split(",") if isinstance(self.names, str) else self.names
        object.__setattr__(self, "names", tuple(str(name).strip() for name in names))
        for name in ("columns", "text", "numeric", "verbatim", "na_values", "keep_values"):
            if isinstance(value := getattr(self, name), str):
                object.__setattr__(self, name, (value,))
        for name, allowed in (("input_format", FORMATS), ("decimal", ".,"), ("on_error", ("stop", "skip"))):
            if (value := getattr(self, name)) not in (None, *allowed):
                raise SourceError(
                    f"{_flag(name)} must be one of {', '.join(map(repr, allowed))}, not {value!r}."
                )
        for name in (
            "header_line",
            "threads",
            "max_line_bytes",
            "max_columns",
            "max_depth",
            "max_unpacked_bytes",
        ):
            if (value := getattr(self, name)) is not None and value < 1:
                raise SourceError(f"{_flag(name)} must be at least 1, not {value}.")
        if self.olddir is not None and not self.follow:
            raise SourceError("--olddir names where a followed file is rotated to, so it needs --follow.")
        if self.delimiter is not None:
            delimiter = _DELIMITER_NAMES.get(self.delimiter.lower(), self.delimiter)
            if len(delimiter) != 1 or not delimiter.isascii() or delimiter in '"\r\n\0':
                raise SourceError(
                    f"--delimiter must be one ASCII character, or 'tab', not {self.delimiter!r}."
                )
            object.__setattr__(self, "delimiter", delimiter)
        if self.encoding is not None:
            try:
                "a".encode(self.encoding)
            except (LookupError, ValueError):
                raise SourceError(f"--encoding {self.encoding!r} is not a known text encoding.") from None
            object.__setattr__(self, "encoding", codecs.lookup(self.encoding).name)

    def refuse_names(self, where: str, form: str) -> None:
        """Refuse `names` for a format that names its own columns."""
        if self.names:
            raise SourceError(
                f"--columns is for a table with no header, but {where} is {form}, which names its own."
            )

    def thread_count(self) -> int:
        """How many threads parse. With 1, all is done on the caller's."""
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
        return self.threads or min(cores, _MOST_THREADS)

    def skips(self, live: bool) -> bool:
        """Whether a malformed record is skipped, rather than an error."""
        return live if self.on_error is None else self.on_error == "skip"


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")
