"""A Kafka topic of JSON messages.

Partitions are assigned rather than subscribed to, and nothing is committed: the offsets are in the
position, so they are saved together with the rows that they stand for.
"""

from __future__ import annotations

import importlib.util
import re
import threading
from collections.abc import Generator, Iterator
from typing import Any

from .._base import Cursor, SourceError
from .._cursor_source import wrong_source_type
from .._objects._item_source import ItemSource
from .._objects._items import CAPACITY, Item, weight
from .._options import Options
from .._prefetch import prefetched

_ADDRESS = re.compile(r"kafka://([\w.:,\[\]-]+)/([\w.-]+)/?", re.ASCII | re.IGNORECASE)


class KafkaSource(ItemSource):
    """Every partition of one topic, from its earliest message or from the saved offsets."""

    source_type = "kafka"
    live = True

    def __init__(self, address: str, options: Options) -> None:
        match = _ADDRESS.fullmatch(address)
        if match is None:
            raise SourceError(
                "A Kafka address is kafka://HOST:PORT/TOPIC. Pass credentials with --kafka-option."
            )
        if importlib.util.find_spec("confluent_kafka") is None:
            raise SourceError('Reading Kafka needs the kafka extra: pip install "streaminfer[kafka]".')
        if str(options.kafka_options.get("enable.auto.commit", "false")).lower() not in ("false", "0"):
            raise SourceError("enable.auto.commit must stay off: offsets are saved in the checkpoint.")
        super().__init__(address, options)
        self._servers, self._topic = match.groups()

    def resume_from(self, saved: Cursor | None) -> Cursor:
        if saved is None:
            raise wrong_source_type(self.name)
        for partition in saved.get("offsets", {}):
            if (topic := partition.rpartition("[")[0]) != self._topic:
                raise SourceError(f"its offsets are of the topic {topic!r}, not {self._topic!r}.")
        return saved

    def item_groups(self, start: Cursor) -> Generator[list[Any], None, None]:
        from ._kafka_client import Client

        offsets = {int(key[len(self._topic) + 1 : -1]): at for key, at in start.get("offsets", {}).items()}

        def produce(stop: threading.Event) -> Iterator[Any]:
            return Client(self._servers, self._topic, self.options, offsets, stop).items()

        return prefetched(produce, CAPACITY, lambda item: weight(item) if isinstance(item, Item) else 0)
