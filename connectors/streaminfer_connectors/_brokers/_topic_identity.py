"""Know a topic again. One deleted and made anew has the same name, and offsets that mean other rows."""

from __future__ import annotations

from typing import Any

from confluent_kafka import KafkaException, TopicCollection
from confluent_kafka.admin import AdminClient

from .._base import SourceError
from ._kafka_settings import Settings


class TopicIdentity:
    """Holds a topic to the `cluster` and the `id` in `known`, and adds them there when first told.

    Brokers before Kafka 2.8 give a topic no id.
    """

    def __init__(self, topic: str, known: dict[str, str], settings: Settings) -> None:
        self._topic, self._known, self._settings = topic, known, settings
        self._admin: Any = None

    def check(self, metadata: Any, wait: float) -> None:
        """Raises `SourceError` for another topic, and `KafkaException` if a known id cannot be confirmed."""
        self._hold("cluster", metadata.cluster_id, "is on another cluster, whose id is")
        # The client sends its question to the controller, and would wait in vain if there is none.
        if "id" in self._known or metadata.controller_id in metadata.brokers:
            try:
                self._hold("id", self._id(wait), "has been deleted and made again: its id is")
            except KafkaException:
                if "id" in self._known:
                    raise

    def _id(self, wait: float) -> str | None:
        if self._admin is None:
            settings: dict[str, Any] = self._settings.consumer
            self._admin = AdminClient(settings)
        self._admin.poll(0)  # Serves its log, and any callback that fetches a token.
        answers = self._admin.describe_topics(TopicCollection([self._topic]), request_timeout=wait)
        found = answers[self._topic].result().topic_id
        if found is None or not (found.get_most_significant_bits() or found.get_least_significant_bits()):
            return None
        return str(found).replace("+", "-").replace("/", "_")  # As Kafka's own tools print it.

    def _hold(self, key: str, value: str | None, verdict: str) -> None:
        if value and (before := self._known.setdefault(key, value)) != value:
            raise SourceError(
                f"The topic {self._topic!r} has been replaced. It {verdict} {value}, not {before}, so the "
                "saved offsets mean other messages. Start again with a new checkpoint."
            )

    def close(self) -> None:
        self._admin = None
