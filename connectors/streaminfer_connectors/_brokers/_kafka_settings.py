"""The user's Kafka settings, sorted into the consumer's and the registry's, and kept out of messages."""

from __future__ import annotations

import base64
import logging
import re
from collections.abc import Mapping
from typing import Any
from urllib.parse import unquote

from .._base import SourceError
from .._options import Options
from .._values._names import suggestion

CONNECT_SECONDS = 8.0
"""How long a broker or a registry may take to answer for the first time."""

_DEFAULTS: dict[str, Any] = {
    "group.id": "streaminfer",
    "client.id": "streaminfer",
    "queued.max.messages.kbytes": 16384,
    "fetch.queue.backoff.ms": 10,
    "reconnect.backoff.max.ms": 2000,
    # The client's own log would go to standard error, settings and all.
    "logger": logging.Logger("streaminfer.kafka", logging.CRITICAL + 1),
}
_FIXED = {
    "enable.auto.commit": False,
    "enable.auto.offset.store": False,
    "auto.offset.reset": "error",
    "allow.auto.create.topics": False,
}
_RESETS = {
    **dict.fromkeys(("earliest", "smallest", "beginning"), "earliest"),
    **dict.fromkeys(("latest", "largest", "end"), "latest"),
    "error": "error",
}
_RESET = "auto.offset.reset"
_HARMLESS = re.compile(r"security\.protocol|sasl\.mechanisms?|url|.*\.(ms|bytes|kbytes|location|source)")
_OF_REGISTRY = re.compile(r"schema\.registry\.(.+)|((?:basic|bearer)\.auth\..+)")
_REGISTRY_NUMBERS = re.compile(r"timeout|max\.retries|.*\.(ms|sec|capacity)")
_LOGIN = "basic.auth.user.info"


class StoppedError(Exception):
    """The source was closed during a wait."""


class Settings:
    """Checked before any connection is made.

    Attributes
    ----------
    consumer, registry
        The configurations of the two clients. `registry` is None if there is none, and its `url` holds no
        password.
    reset
        What `auto.offset.reset` means: "earliest", "latest" or "error".
    """

    def __init__(self, servers: str, options: Options) -> None:
        given: dict[str, Any] = dict(options.kafka_options)
        if not all(re.fullmatch(r"[\w.]+", str(key)) for key in given):
            raise SourceError(
                "The name of a Kafka setting has other characters than letters, digits and dots, and is not "
                "shown in case it holds a password. Write each setting as KEY=VALUE, on one line."
            )
        if str(given.get("enable.auto.commit", "false")).strip().lower() not in ("false", "f", "0"):
            raise SourceError("enable.auto.commit must stay off: offsets are saved in the checkpoint.")
        self.reset = _take_reset(given)
        self.registry = _take_registry(given, options.schema_registry)
        self.consumer = _DEFAULTS | given | _FIXED | {"bootstrap.servers": servers}
        settings = [*given.items(), *(self.registry or {}).items()]
        self._secrets = {str(value) for key, value in settings if not _HARMLESS.fullmatch(key)}
        # The last line of a key in base 64 looks like a name with no value.
        self._secrets |= {key for key, value in settings if not str(value).strip("=") and "." not in key}
        if login := str((self.registry or {}).get(_LOGIN, "")):
            self._secrets |= {login.partition(":")[2], base64.b64encode(login.encode()).decode()}

    def describe(self, error: Any) -> str:
        """What a client says, without the value of any setting that may be a secret."""
        if isinstance(error, Exception) and error.args and hasattr(error.args[0], "str"):
            error = error.args[0]
        text = error.str() if hasattr(error, "str") else str(error) or type(error).__name__
        for value in sorted(filter(None, self._secrets), key=len, reverse=True):
            whole = re.escape(value) if len(value) > 5 else rf"(?<![\w.]){re.escape(value)}(?!\.?\w)"
            text = re.sub(whole, "***", text)
        text = " ".join(text.split())
        return re.sub(r" \(after \d+ms in state .*\)$", "", text)[:400].rstrip(".")


def _take_reset(given: dict[str, Any]) -> str:
    """librdkafka takes the setting under three names, and its value in any letter case."""
    places = [(given, _RESET), (given, f"topic.{_RESET}")]
    if "default.topic.config" in given:
        if not isinstance(given["default.topic.config"], Mapping):
            raise SourceError("default.topic.config must be a dict. Give its settings one by one instead.")
        given["default.topic.config"] = of_topic = dict(given["default.topic.config"])
        places.append((of_topic, _RESET))
    words = [str(place.pop(key)).strip().lower() for place, key in places if key in place]
    for word in words:
        if word not in _RESETS:
            raise SourceError(f"{_RESET} must be earliest, latest or error.{suggestion(word, list(_RESETS))}")
    if len({_RESETS[word] for word in words}) > 1:
        raise SourceError(f"{_RESET} is given twice, with different values.")
    return _RESETS[words[0]] if words else "earliest"


def _take_registry(given: dict[str, Any], url: str | None) -> dict[str, Any] | None:
    """The registry's settings, under the names that Confluent's properties files give them."""
    settings = {}
    for key in list(given):
        if match := _OF_REGISTRY.fullmatch(key):
            settings[match[1] or match[2]] = given.pop(key)
    if not (url := url or settings.get("url")):
        if settings:
            raise SourceError("There are settings for a schema registry, but no --schema-registry URL.")
        return None
    settings.pop("basic.auth.credentials.source", None)  # Java's client needs it, and Python's refuses it.
    addresses = []
    # A password may hold a comma, so only one that starts another address parts two.
    for address in re.split(r",\s*(?=https?://)", str(url).strip()):
        if not (match := re.fullmatch(r"(https?://)(?:(.*)@)?([\w.:\[\]-]+(?:/[^\s?#]*)?)", address)):
            raise SourceError("A schema registry's address is http://HOST:PORT or https://HOST:PORT.")
        if match[2] and settings.setdefault(_LOGIN, unquote(match[2])) != unquote(match[2]):
            raise SourceError(f"The schema registry has one login in its address and another in {_LOGIN}.")
        addresses.append(match[1] + match[3])
    for key, value in settings.items():
        if _REGISTRY_NUMBERS.fullmatch(key) and isinstance(value, str):
            try:
                settings[key] = float(value)
            except ValueError:
                raise SourceError(f"schema.registry.{key} must be a number.") from None
    return settings | {"url": ",".join(addresses)}
