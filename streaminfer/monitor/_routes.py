"""What the live page's server answers: a read-only WSGI application over the newest snapshot."""

from __future__ import annotations

import gzip
import hashlib
import ipaddress
import json
import re
import threading
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any
from urllib.parse import parse_qsl, urlsplit

from streaminfer.inference._snapshot import Snapshot
from streaminfer.monitor._groups import Grouping, Result, by_group, grouping_of
from streaminfer.monitor._history import History
from streaminfer.monitor._html import page
from streaminfer.monitor._liveness import Liveness, Pulse
from streaminfer.monitor._metrics import exposition, status_exposition
from streaminfer.monitor._overview import overview
from streaminfer.monitor._track import rows_read
from streaminfer.monitor._view import view

_JSON, _TEXT, _HTML = "application/json", "text/plain; charset=utf-8", "text/html; charset=utf-8"
_METRICS = "text/plain; version=0.0.4; charset=utf-8"
_PACKED_FROM = 1000
_TAKES_GZIP = re.compile(r"\bgzip\b(?!\s*;\s*q=0(\.0*)?\s*(,|$))")
# Answers share the interpreter with the stream. One that took longer than `_CHEAP_SECONDS` to build is
# served again until `_REST` times as long has passed, which caps its share of the processor.
_CHEAP_SECONDS = 0.002
_REST = 100
_MOST_ANSWERS = 16


@dataclass(frozen=True)
class _Published:
    groups: dict[str | None, Snapshot] = field(default_factory=dict)
    pulses: dict[str | None, Pulse] = field(default_factory=dict)
    grouping: Grouping = Grouping()  # noqa: RUF009


@dataclass(frozen=True)
class _Answer:
    source: _Published
    body: bytes
    good_until: float


class Routes:
    """The stream's thread calls `publish`, which takes no lock; the server's threads call the object."""

    def __init__(self, history: History, local_names: set[str] | None) -> None:
        self.history = history
        self._local_names = local_names
        self._published = _Published()
        self.liveness = Liveness()
        self._answers: dict[tuple[str | None, ...], _Answer] = {}
        self._building = threading.Lock()
        self._page = page(
            None, '<p>This page needs JavaScript. The numbers are at <a href="snapshot">snapshot</a>.</p>'
        )

    def publish(self, result: Result) -> None:
        groups, last = by_group(result), self._published.groups
        changed = groups.keys() != last.keys() or any(one is not last[name] for name, one in groups.items())
        if changed or grouping_of(result) != self._published.grouping:
            self.history.add(result)
            self._published = _Published(groups, self.liveness.hear(groups), grouping_of(result))
        self.liveness.published(sum(map(rows_read, groups.values())))

    def __call__(self, environ: dict[str, Any], start_response: Callable[..., Any]) -> Iterable[bytes]:
        status, kind, body = self._respond(environ)
        headers = {
            "Content-Type": kind,
            "Cache-Control": "no-store",
            "X-Content-Type-Options": "nosniff",
            "Allow": "GET, HEAD",
            "Vary": "Accept-Encoding",
        }
        if status == "200 OK" and environ["PATH_INFO"] in ("/view", "/overview"):
            headers["ETag"] = f'W/"{hashlib.sha256(body).hexdigest()[:20]}"'
            if environ.get("HTTP_IF_NONE_MATCH") == headers["ETag"]:
                start_response("304 Not Modified", list(headers.items()))
                return []
        if len(body) > _PACKED_FROM and _TAKES_GZIP.search(environ.get("HTTP_ACCEPT_ENCODING", "")):
            headers["Content-Encoding"], body = "gzip", gzip.compress(body, 2)
        start_response(status, [*headers.items(), ("Content-Length", str(len(body)))])
        return [] if environ["REQUEST_METHOD"] == "HEAD" else [body]

    def _respond(self, environ: dict[str, Any]) -> tuple[str, str, bytes]:
        if not self._addressed_to_us(environ.get("HTTP_HOST", "localhost")):
            return "403 Forbidden", _TEXT, b"This page is local. Open it as localhost or 127.0.0.1.\n"
        if environ["REQUEST_METHOD"] not in ("GET", "HEAD"):
            return "405 Method Not Allowed", _TEXT, b"This page is read-only.\n"
        query = dict(parse_qsl(environ.get("QUERY_STRING", ""), keep_blank_values=True))
        match environ["PATH_INFO"]:
            case "/":
                return "200 OK", _HTML, self._page
            case "/healthz":
                return "200 OK", _TEXT, b"ok\n"
            case "/status":
                return "200 OK", _JSON, _encoded(self.liveness.status()._asdict())
            case "/metrics":
                body = self._cached(("metrics",), lambda p: exposition(p.groups, p.pulses, p.grouping))
                return "200 OK", _METRICS, body + status_exposition(self.liveness.status())
            case "/snapshot" if self.liveness.updated is None:
                return "503 Service Unavailable", _JSON, b'{"error": "No snapshot has been published yet."}\n'
            case "/snapshot":
                return "200 OK", _JSON, self._cached(("snapshot",), _snapshot)
            case "/overview":
                term = query.get("term")
                return "200 OK", _JSON, self._cached(("overview", term), lambda p: _overview(p, term))
            case "/view":
                return "200 OK", _JSON, self._view(query.get("group"), "alone" in query)
        return "404 Not Found", _TEXT, b"Not found. There are /, /snapshot, /metrics, /status and /healthz.\n"

    def _addressed_to_us(self, host: str) -> bool:
        """On loopback, refuse other names: a web site could point its own name here and read the results."""
        if self._local_names is None:
            return True
        try:
            name = urlsplit(f"//{host}").hostname or ""
            return (
                name in self._local_names or name.endswith(".localhost") or bool(ipaddress.ip_address(name))
            )
        except ValueError:
            return False

    def _cached(self, key: tuple[str | None, ...], build: Callable[[_Published], bytes]) -> bytes:
        with self._building:
            published, answer = self._published, self._answers.pop(key, None)
            if answer is None or (answer.source is not published and time.monotonic() >= answer.good_until):
                started = time.thread_time()
                body = build(published)
                cost = time.thread_time() - started
                answer = _Answer(
                    published, body, time.monotonic() + (_REST * cost if cost > _CHEAP_SECONDS else 0)
                )
            self._answers[key] = answer
            if len(self._answers) > _MOST_ANSWERS:
                del self._answers[next(iter(self._answers))]
            return answer.body

    def _view(self, group: str | None, alone: bool) -> bytes:
        """The newest snapshots, with the charts of `group`. The page asks for that group `alone`."""
        if group not in self._published.groups:
            group = next(iter(self._published.groups), None)

        def build(published: _Published) -> bytes:
            groups = published.groups
            shown = {group: groups[group]} if alone and group in groups else groups
            return _encoded(view(shown, self.history, [group]))

        body, status = self._cached(("view", group, str(alone)), build), self.liveness.status()
        # The page has these from /status, so that its view changes only with the snapshot.
        return body if alone else body[:-1] + b"," + _encoded({"rate": status.rate, "time": status.time})[1:]


def _encoded(data: dict[str, Any]) -> bytes:
    return json.dumps(data, allow_nan=False, separators=(",", ":")).encode()


def _overview(published: _Published, term: str | None) -> bytes:
    return _encoded(overview(published.groups, published.grouping, term, published.pulses))


def _snapshot(published: _Published) -> bytes:
    groups = published.groups
    if None in groups:
        data = groups[None].to_dict()
    else:
        entries = [{"group": name} | one.to_dict() for name, one in groups.items()]
        data = {"n": sum(one.n for one in groups.values()), "groups": entries}
    return json.dumps(data, allow_nan=False).encode() + b"\n"
