"""What the live page's server answers: a read-only WSGI application over the newest snapshot."""

from __future__ import annotations

import ipaddress
import json
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any
from urllib.parse import parse_qs, urlsplit

from streaminfer.inference._snapshot import Snapshot
from streaminfer.monitor._groups import Result, by_group
from streaminfer.monitor._history import History
from streaminfer.monitor._html import page
from streaminfer.monitor._metrics import exposition
from streaminfer.monitor._view import view

_JSON, _TEXT, _HTML = "application/json", "text/plain; charset=utf-8", "text/html; charset=utf-8"
_METRICS = "text/plain; version=0.0.4; charset=utf-8"
_RATE_SECONDS = 5.0
# Answers share the interpreter with the stream. One that took longer than `_CHEAP_SECONDS` to build is
# served again until `_REST` times as long has passed, which caps its share of the processor.
_CHEAP_SECONDS = 0.002
_REST = 100
_MOST_ANSWERS = 16


@dataclass(frozen=True)
class _Published:
    groups: dict[str | None, Snapshot]
    rate: float | None = None
    time: float | None = None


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
        self._published = _Published({})
        self._counts: deque[tuple[float, int]] = deque()
        self._answers: dict[tuple[str, str | None], _Answer] = {}
        self._building = threading.Lock()
        self._page = page(
            None, '<p>This page needs JavaScript. The numbers are at <a href="snapshot">snapshot</a>.</p>'
        )

    def publish(self, result: Result) -> None:
        groups = by_group(result)
        self.history.add(result)
        now, rows, counts = time.monotonic(), sum(one.n for one in groups.values()), self._counts
        while len(counts) > 1 and counts[1][0] < now - _RATE_SECONDS:
            counts.popleft()
        rate = (
            max(0.0, (rows - counts[0][1]) / (now - counts[0][0])) if counts and now > counts[0][0] else None
        )
        if not counts or now - counts[-1][0] > 0.1:
            counts.append((now, rows))
        self._published = _Published(groups, rate, time.time())

    def __call__(self, environ: dict[str, Any], start_response: Callable[..., Any]) -> Iterable[bytes]:
        status, kind, body = self._respond(environ)
        headers = {
            "Content-Type": kind,
            "Content-Length": str(len(body)),
            "Cache-Control": "no-store",
            "X-Content-Type-Options": "nosniff",
            "Allow": "GET, HEAD",
        }
        start_response(status, list(headers.items()))
        return [] if environ["REQUEST_METHOD"] == "HEAD" else [body]

    def _respond(self, environ: dict[str, Any]) -> tuple[str, str, bytes]:
        if not self._addressed_to_us(environ.get("HTTP_HOST", "localhost")):
            return "403 Forbidden", _TEXT, b"This page is local. Open it as localhost or 127.0.0.1.\n"
        if environ["REQUEST_METHOD"] not in ("GET", "HEAD"):
            return "405 Method Not Allowed", _TEXT, b"This page is read-only.\n"
        match environ["PATH_INFO"]:
            case "/":
                return "200 OK", _HTML, self._page
            case "/healthz":
                return "200 OK", _TEXT, b"ok\n"
            case "/metrics":
                return (
                    "200 OK",
                    _METRICS,
                    self._cached("metrics", None, lambda p: exposition(p.groups, p.rate, p.time)),
                )
            case "/snapshot" if self._published.time is None:
                return "503 Service Unavailable", _JSON, b'{"error": "No snapshot has been published yet."}\n'
            case "/snapshot":
                return "200 OK", _JSON, self._cached("snapshot", None, _snapshot)
            case "/view":
                group = parse_qs(environ.get("QUERY_STRING", ""), keep_blank_values=True).get(
                    "group", [None]
                )[0]
                if group not in self._published.groups:
                    group = next(iter(self._published.groups), None)
                return "200 OK", _JSON, self._cached("view", group, lambda p: self._view(p, group))
        return "404 Not Found", _TEXT, b"Not found. There are /, /snapshot, /metrics and /healthz.\n"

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

    def _cached(self, route: str, group: str | None, build: Callable[[_Published], bytes]) -> bytes:
        with self._building:
            published, answer = self._published, self._answers.pop((route, group), None)
            if answer is None or (answer.source is not published and time.monotonic() >= answer.good_until):
                started = time.thread_time()
                body = build(published)
                cost = time.thread_time() - started
                answer = _Answer(
                    published, body, time.monotonic() + (_REST * cost if cost > _CHEAP_SECONDS else 0)
                )
            self._answers[route, group] = answer
            if len(self._answers) > _MOST_ANSWERS:
                del self._answers[next(iter(self._answers))]
            return answer.body

    def _view(self, published: _Published, group: str | None) -> bytes:
        data = view(published.groups, self.history, [group]) | {
            "rate": published.rate,
            "time": published.time,
        }
        return json.dumps(data, allow_nan=False, separators=(",", ":")).encode()


def _snapshot(published: _Published) -> bytes:
    groups = published.groups
    if None in groups:
        data = groups[None].to_dict()
    else:
        entries = [{"group": name} | one.to_dict() for name, one in groups.items()]
        data = {"n": sum(one.n for one in groups.values()), "groups": entries}
    return json.dumps(data, allow_nan=False).encode() + b"\n"
