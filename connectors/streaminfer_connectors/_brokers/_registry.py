"""Schemas from a Confluent schema registry, through confluent-kafka's own client."""

from __future__ import annotations

import functools
import threading
import time
import uuid
from collections.abc import Callable, Generator
from typing import Any, NamedTuple, TypeVar

from confluent_kafka.schema_registry import SchemaRegistryClient, SchemaRegistryError

from .._base import Notice, SourceError
from . import _kafka_settings
from ._kafka_settings import Settings, StoppedError

T = TypeVar("T")
Waiting = Generator[Notice, None, T]
"""A result that may take a while, with notices of the wait."""

# The client waits for ever by default, and sleeps between its retries. These are made here instead, where
# they can be told of and stopped.
_DEFAULTS = {"timeout": 5, "max.retries": 0}
_PASSING = (408, 429, 500, 502, 503, 504)
_NOT_FOUND = 40403
_RETRY_SECONDS = 0.5
_MOST_REFERENCES = 1000


class Schema(NamedTuple):
    """`kind` is AVRO, PROTOBUF or JSON. Each of the `references`, by name, follows those that it needs."""

    kind: str
    text: str
    references: dict[str, str]


class Registry:
    """A registry that has never answered, or that refuses, is an error. One that goes away is waited for."""

    def __init__(self, settings: Settings, topic: str, stop: threading.Event) -> None:
        assert settings.registry is not None
        self.name = f"schema registry at {settings.registry['url']}"
        self._describe, self._subject, self._stop = settings.describe, f"{topic}-value", stop
        self._answered = False
        try:
            # A client keeps one form of each schema, so Protobuf's compiled form needs a client of its own.
            self._clients: dict[str | None, Any] = {
                form: SchemaRegistryClient(_DEFAULTS | settings.registry) for form in (None, "serialized")
            }
        except (TypeError, ValueError, OSError) as error:
            raise SourceError(
                f"The registry's client refuses its settings: {self._describe(error)}."
            ) from None

    def schema(self, key: int | uuid.UUID) -> Waiting[Schema | None]:
        """The schema with this number or GUID, or None if the registry has none."""
        found = yield from self._ask(lambda: self._by_key(key, None))
        if found is None:
            return None
        kind, form = found.schema_type or "AVRO", None
        if kind == "PROTOBUF":
            form = "serialized"
            found = yield from self._ask(lambda: self._by_key(key, form))
        references: dict[str, str] = {}
        if kind != "JSON":
            yield from self._gather(found, form, references, set())
        return Schema(kind, found.schema_str, references)

    def _by_key(self, key: int | uuid.UUID, form: str | None) -> Any:
        client = self._clients[form]
        # Only with its subject is a schema found outside the default context, or with narrow rights.
        for subject in (None, self._subject):
            try:
                if isinstance(key, uuid.UUID):
                    return client.get_schema_by_guid(str(key), form)
                return client.get_schema(key, subject, form)
            except SchemaRegistryError as error:
                if error.error_code != _NOT_FOUND and (subject or error.http_status_code != 403):
                    raise
        return None

    def _gather(self, schema: Any, form: str | None, texts: dict[str, str], seen: set[str]) -> Waiting[None]:
        for reference in schema.references or ():
            if reference.name not in seen:
                seen.add(reference.name)
                if len(seen) > _MOST_REFERENCES:
                    raise SourceError(
                        f"A schema in the {self.name} has over {_MOST_REFERENCES:,} references."
                    )
                version = yield from self._ask(
                    functools.partial(
                        self._clients[form].get_version, reference.subject, reference.version, True, form
                    )
                )
                yield from self._gather(version.schema, form, texts, seen)
                texts[reference.name] = version.schema.schema_str

    def _ask(self, question: Callable[[], T]) -> Waiting[T]:
        patience, told = _kafka_settings.CONNECT_SECONDS, False
        deadline = time.monotonic() + patience
        while True:
            try:
                answer = question()
            except Exception as error:
                cause = self._passing_cause(error)
            else:
                self._answered = True
                if told:
                    yield Notice(f"The {self.name} is back.")
                return answer
            if not self._answered and time.monotonic() >= deadline:
                raise SourceError(f"The {self.name} did not answer within {patience:g} s: {cause}.")
            if self._answered and not told:
                told = True
                yield Notice(f"Waiting for the {self.name}: {cause}.")
            if self._stop.wait(_RETRY_SECONDS):
                raise StoppedError

    def _passing_cause(self, error: Exception) -> str:
        """Describe a failure that may pass, and raise for any other."""
        cause, status = self._describe(error), getattr(error, "http_status_code", None)
        # By name, since the client has moved from one HTTP library to another.
        if status in _PASSING or any(kind.__name__ == "TransportError" for kind in type(error).__mro__):
            return cause
        if status in (401, 403):
            raise SourceError(
                f"The {self.name} refused the login: {cause}. Give it as the Kafka setting "
                "basic.auth.user.info=USER:PASSWORD."
            ) from None
        raise SourceError(f"The {self.name} gave no schema: {cause}.") from None

    def close(self) -> None:
        for client in self._clients.values():
            client.__exit__(None, None, None)
