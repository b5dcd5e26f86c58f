"""Protobuf messages as flat dicts, by descriptors from a schema registry. No code is generated."""

from __future__ import annotations

import base64
import datetime
from collections.abc import Callable
from decimal import Decimal
from typing import Any

import confluent_kafka.schema_registry.protobuf  # noqa: F401  It loads the types that a registry leaves out.
from google.protobuf import descriptor_pb2, descriptor_pool, message_factory
from google.protobuf.message import DecodeError

from .._options import Options
from .._text._json import MalformedError
from .._values._names import quote

_EPOCH = datetime.datetime(1970, 1, 1)
_WRAPPED = ("Double", "Float", "Int64", "UInt64", "Int32", "UInt32", "Bool", "String", "Bytes")
# The well-known messages that stand for one value.
_SINGLE: dict[str, Callable[[Any], Any]] = {
    **{f"google.protobuf.{kind}Value": lambda m: m.value for kind in _WRAPPED},
    "google.protobuf.Timestamp": lambda m: _EPOCH + datetime.timedelta(0, m.seconds, m.nanos // 1000),
    "google.protobuf.Duration": lambda m: m.seconds + m.nanos / 1e9,
    "google.type.Date": lambda m: datetime.date(m.year, m.month, m.day),
    "confluent.type.Decimal": lambda m: Decimal(f"{int.from_bytes(m.value, signed=True)}e{-m.scale}"),
}


class ProtobufRecords:
    """Reads the messages of one file, given as a descriptor in base 64, as are its `references` by name."""

    def __init__(self, text: str, references: dict[str, str], options: Options) -> None:
        self._options = options
        self._pool = descriptor_pool.DescriptorPool()
        self._added: set[str] = set()
        for name, encoded in [*references.items(), ("the message's schema", text)]:
            try:
                file = descriptor_pb2.FileDescriptorProto.FromString(base64.b64decode(encoded, validate=True))
            except (ValueError, DecodeError):
                raise MalformedError(
                    "the registry does not give it compiled, as format=serialized asks"
                ) from None
            file.name = name
            try:
                self._add(file)
            except (TypeError, KeyError) as error:
                raise MalformedError(
                    f"it is not a valid Protobuf schema ({quote(str(error), 200)})"
                ) from None
        self._file = file
        self._classes: dict[tuple[int, ...], Any] = {}

    def _add(self, file: Any) -> None:
        if file.name not in self._added:
            self._added.add(file.name)
            for name in file.dependency:
                if name not in self._added:
                    known = descriptor_pool.Default().FindFileByName(name).serialized_pb
                    self._add(descriptor_pb2.FileDescriptorProto.FromString(known))
            self._pool.Add(file)

    def read(self, path: tuple[int, ...], data: bytes) -> dict[str, Any]:
        """The fields of the message type at `path`: its index in the file, then in each type around it."""
        if path not in self._classes:
            self._classes[path] = self._class(path)
        record: dict[str, Any] = {}
        try:
            self._flatten(self._classes[path].FromString(data), "", record, 1)
        except (DecodeError, ValueError, OverflowError) as error:
            raise MalformedError(f"it does not fit its schema ({quote(str(error), 100)})") from None
        return record

    def _class(self, path: tuple[int, ...]) -> Any:
        names, types = [self._file.package], self._file.message_type
        for index in path:
            if not 0 <= index < len(types):
                raise MalformedError("it names a message type that its schema lacks")
            names.append(types[index].name)
            types = types[index].nested_type
        return message_factory.GetMessageClass(
            self._pool.FindMessageTypeByName(".".join(filter(None, names)))
        )

    def _flatten(self, message: Any, prefix: str, record: dict[str, Any], depth: int) -> None:
        """A field that is not sent is zero, unless the schema lets it be absent: then it is missing."""
        if depth > self._options.max_depth or len(record) > self._options.max_columns:
            raise MalformedError("it is past the limit that --max-depth or --max-columns raises")
        for field in message.DESCRIPTOR.fields:
            name, value = prefix + field.name, getattr(message, field.name)
            if field.has_presence and not field.has_default_value and not message.HasField(field.name):
                if field.message_type is None or field.message_type.full_name in _SINGLE:
                    record[name] = None
            elif field.message_type and field.message_type.GetOptions().map_entry:
                inner = field.message_type.fields_by_name["value"]
                for key in value:
                    self._put(inner, f"{name}.{key}", value[key], record, depth)
            elif hasattr(value, "extend") and not hasattr(value, "DESCRIPTOR"):
                record[name] = []  # A list is no value of a column, whatever it holds.
            else:
                self._put(field, name, value, record, depth)

    def _put(self, field: Any, name: str, value: Any, record: dict[str, Any], depth: int) -> None:
        if field.enum_type:
            named = field.enum_type.values_by_number.get(value)
            record[name] = str(value) if named is None else named.name
        elif field.message_type is None:
            record[name] = value
        elif single := _SINGLE.get(field.message_type.full_name):
            record[name] = single(value)
        else:
            self._flatten(value, f"{name}.", record, depth + 1)
