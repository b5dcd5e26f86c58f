"""Messages into items: plain JSON as it is, and those framed for a schema registry by their schemas.

A frame is a zero and the schema's number in four bytes, or a one and its GUID in sixteen. It comes before the
value, or in a header. Protobuf's frame goes on with the place of the message's type in its schema.
"""

from __future__ import annotations

import io
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

from .._base import SourceError
from .._binary._varint import read_varint
from .._extras import require
from .._objects._items import BAD, DECODED, JSON, Item, message_of
from .._options import Options
from .._text._json import MalformedError
from ._kafka_settings import Settings

if TYPE_CHECKING:
    from ._registry import Schema, Waiting

_HEADER = "__value_schema_id"
_FRAME_BYTES = {b"\0": 5, b"\1": 17}
_FRAMED = "it looks like Avro or Protobuf from a schema registry. Name that with --schema-registry URL."
_MOST_SCHEMAS = 1000
_ASK_AGAIN_SECONDS = 10.0

_Reader = Callable[[io.BytesIO], tuple[str, Any]]
"""From the bytes after the schema's number, an item's form and value."""


class Decoder:
    """A stray message is malformed. But a topic none of which can be read is an error, even while live:
    skipping would move the checkpoint past rows that the right settings can read."""

    def __init__(self, topic: str, settings: Settings, options: Options, stop: threading.Event) -> None:
        self._options = options
        self._readers: dict[int | uuid.UUID, _Reader] = {}
        self._unknown: dict[int | uuid.UUID, float] = {}
        self._read_any = False
        self._registry = None
        if settings.registry:
            require("kafka", "A schema registry", "confluent_kafka.schema_registry")
            from ._registry import Registry

            self._registry = Registry(settings, topic, stop)

    def items(self, message: Any) -> Iterator[Any]:
        """The message's item, after any notices of a wait for the registry."""
        item, value = message_of(message), message.value()
        assert item is not None
        # Without a registry, JSON is read whatever frame it has.
        if value is not None and (self._registry or item.value[:1] != b"{"):
            header = next((data for name, data in message.headers() or () if name == _HEADER and data), b"")
            if header or (value[:1] in _FRAME_BYTES and not self._options.encoding):
                if self._registry:
                    item = yield from self._decoded(item, header + value)
                else:
                    item = self._unreadable(item, _FRAMED, stray=self._read_any)
        self._read_any = self._read_any or item.form in (JSON, DECODED)
        yield item

    def _decoded(self, item: Item, data: bytes) -> Waiting[Item]:
        assert self._registry is not None
        size = _FRAME_BYTES.get(data[:1])
        if size is None or len(data) < size:
            return item._replace(form=BAD, value="its schema's number is cut short.")
        if len(data) > (limit := self._options.max_line_bytes):
            return item._replace(
                form=BAD, value=f"it is over {limit:,} bytes. Raise that with --max-line-bytes."
            )
        key = int.from_bytes(data[1:5]) if size == 5 else uuid.UUID(bytes=data[1:size])
        if key not in self._readers:
            for kept in (self._readers, self._unknown):
                if len(kept) >= _MOST_SCHEMAS:
                    kept.clear()
            schema = None
            if time.monotonic() >= self._unknown.get(key, 0):
                schema = yield from self._registry.schema(key)
                self._unknown[key] = time.monotonic() + _ASK_AGAIN_SECONDS * (schema is None)
            if schema is None:
                reason = f"the {self._registry.name} does not have its schema, {key}."
                return self._unreadable(item, reason, stray=self._read_any)
            try:
                self._readers[key] = _reader(schema, self._options)
            except MalformedError as error:
                return self._unreadable(item, f"its schema, {key}, cannot be used: {error}.", stray=False)
        try:
            form, value = self._readers[key](io.BytesIO(data[size:]))
        except MalformedError as error:
            form, value = BAD, f"{error}."
        return Item(form, value, item.partition, item.offset, message=True)

    def _unreadable(self, item: Item, reason: str, stray: bool) -> Item:
        if stray or self._options.on_error == "skip":
            return item._replace(form=BAD, value=reason)
        raise SourceError(
            f"{item.partition}, offset {item.offset}: {reason} To skip such messages, pass --on-error skip."
        )

    def close(self) -> None:
        if self._registry:
            self._registry.close()


def _reader(schema: Schema, options: Options) -> _Reader:
    if schema.kind == "JSON":
        return lambda file: (JSON, file.read())
    if schema.kind == "AVRO":
        return _avro_reader(schema, options)
    if schema.kind != "PROTOBUF":
        raise MalformedError("it is neither Avro, Protobuf nor JSON Schema")
    require("kafka", "Reading Protobuf", "google.protobuf", "google.type")
    from ._protobuf import ProtobufRecords

    records = ProtobufRecords(schema.text, schema.references, options)

    def read(file: io.BytesIO) -> tuple[str, Any]:
        try:
            path = tuple(read_varint(file) for _ in range(read_varint(file)))
        except (EOFError, ValueError):
            raise MalformedError("it does not say which type of message it is") from None
        return DECODED, records.read(path or (0,), file.read())

    return read


def _avro_reader(schema: Schema, options: Options) -> _Reader:
    require("kafka", "Reading Avro", "fastavro")
    from .._binary._avro_records import AvroError, AvroRecords

    try:
        records = AvroRecords(schema.text, options, schema.references.values())
    except AvroError as error:
        raise MalformedError(str(error)) from None

    def read(file: io.BytesIO) -> tuple[str, Any]:
        try:
            record = records.read(file)
        except AvroError as error:
            raise MalformedError(str(error)) from None
        if file.read(1):
            raise MalformedError("it goes on after its schema has ended")
        return DECODED, record

    return read
